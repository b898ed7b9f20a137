#!/usr/bin/env python3
"""Measures the whole `pytest --atomicinfer-audit` beside the plain tests and `pytest --cov`."""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path
from statistics import median

import score
from speed import measure, show

CORPUS = Path(__file__).resolve().parent / "corpus"


def costs(path: Path, options: argparse.Namespace) -> dict[str, float]:
    case = score.load(path)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        runner = score.Runner(case, "requires", folder, options)
        runner.prepare(own_source=False)
        os.environ["PYTHONPATH"] = os.pathsep.join(map(str, runner.path))
        plugins = (re.match(r"pytest-(\w+)", each) for each in case["requires"])
        tests = [sys.executable, *runner.program(), *(f"-p{each[1]}" for each in plugins if each)]
        covered = ["-ppytest_cov", *(f"--cov={name}" for name in case["audit"])]
        audited = ["-patomicinfer"]
        audited += [f"--atomicinfer-{k}={n}" for k in ("audit", "shared") for n in case.get(k, [])]
        runs = [
            [measure(folder, *tests, *more, statuses=(0, 1)) for more in ([], audited, covered)]
            for _ in range(1 + options.repeats)  # the first writes the bytecode
        ]
        # Each round has its own ratios, since a machine's speed drifts.
        rounds = runs[1:]
        return {
            "plain, s": median(plain.wall for plain, _, _ in rounds),
            "`--cov` / plain": median(coverage.wall / plain.wall for plain, _, coverage in rounds),
            "audit / plain": median(audit.wall / plain.wall for plain, audit, _ in rounds),
            "the same, CPU": median(audit.cpu / plain.cpu for plain, audit, _ in rounds),
            "MB of trace": sum(p.stat().st_size for p in folder.glob("pytest.trace/*.atrace"))
            / 1e6,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    folders = [CORPUS / "current", CORPUS / "services"]
    parser.add_argument("folders", type=Path, nargs="*", default=folders)
    parser.add_argument("--repeats", type=int, default=3)
    parser.set_defaults(tool=str(Path(sys.executable).with_name("atomicinfer")), timeout=600)
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    # The plugins that happen to be installed would pad every run alike, and so flatter the ratios.
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    if "REDIS_URL" not in os.environ:  # for a service; one server, so that no run pays its start
        os.execv(score.WITH_SERVER, [score.WITH_SERVER, "redis", sys.executable, *sys.argv])
    for folder in options.folders:
        rows = {path.parent.name: costs(path, options) for path in score.find(folder)}
        labels = next(iter(rows.values()))
        show(rows | {"Median": {at: median(row[at] for row in rows.values()) for at in labels}})


if __name__ == "__main__":
    main()
