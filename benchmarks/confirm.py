#!/usr/bin/env python3
"""What it costs to settle a finding, in recorded runs, and how often its proof repeats."""

import argparse
import json
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import score


class Row(NamedTuple):
    search: float
    """For the bug's alarm alone, from an analysis without its schedule."""
    shared: float
    """For each finding and suspect, when all are tried at once."""
    stored: float
    proofs: int
    repeats: int


def measure(path: Path, options: argparse.Namespace) -> Row | None:
    case = score.load(path)
    with tempfile.TemporaryDirectory() as folder:
        runner = score.Runner(case, "requires", Path(folder), options)
        runner.prepare(own_source=False)
        analysis, file = runner.analyze(), runner.folder / "analysis.json"
        found = score.alarms_on(case["racy"], analysis)
        if not found:
            return None
        fresh, only = file.read_bytes(), ("--finding", found[0]["id"])

        def confirm(*words: str) -> tuple[float, bool]:
            start = time.monotonic()
            runner.run(options.tool, "confirm", *words, file.name, *runner.program(), check=False)
            seconds = time.monotonic() - start
            return seconds, bool(score.failed(json.loads(file.read_text())["findings"]))

        recorded, searches, stored = [], [], []
        for seed in range(options.repeats):
            start = time.monotonic()
            runner.record(seed)
            recorded.append(time.monotonic() - start)
            file.write_bytes(fresh)
            searches.append(confirm(*only))
            stored.append(confirm(*only))
        file.write_bytes(fresh)
        shared = confirm()[0] / (len(analysis["findings"]) + len(analysis["suspects"]))
    search, again = (statistics.median(each[0] for each in runs) for runs in (searches, stored))
    costs = (seconds / statistics.median(recorded) for seconds in (search, shared, again))
    return Row(*costs, sum(each[1] for each in searches), sum(each[1] for each in stored))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="+", help="folders of bugs, or single ones")
    parser.add_argument("--tool", default="atomicinfer", help="in an environment that has pip")
    parser.add_argument("--repeats", type=int, default=10)
    parser.set_defaults(rules="evidence", seed=1, timeout=600, confirm=False)
    options = parser.parse_args()
    print(f"{'':30}", *(f"{name:>7}" for name in Row._fields))
    rows = []
    for path in (path for root in options.cases for path in score.find(root)):
        if row := measure(path, options):
            rows.append(row)
            name = path.parent.name if path.name == "case.json" else path.stem
            print(f"{name:30}", *(f"{each:7.3g}" for each in row), flush=True)
    print(f"{'median':30}", *(f"{statistics.median(e):7.3g}" for e in zip(*rows, strict=True)))


if __name__ == "__main__":
    main()
