#!/usr/bin/env python3
"""Measures recording and analysis of real programs, with every library that they need traced."""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from statistics import median

import score
from speed import TOOL, measure, show, trace_size

CORPUS = Path(__file__).resolve().parent / "corpus"
CASES = [*sorted(CORPUS.glob("apps/*")), CORPUS / "races/sqlalchemy-alias-columns"]
EVERYTHING = CORPUS / "apps/shop-waitress"  # is also run with the standard library traced


def libraries(folder: Path) -> list[str]:
    importable = (*folder.glob("*.py"), *(init.parent for init in folder.glob("*/__init__.py")))
    return sorted(path.stem for path in importable)


def costs(case: Path, options: argparse.Namespace, *more: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        runner = score.Runner(score.load(case / "case.json"), "requires", folder, options)
        runner.prepare(own_source=False)
        os.environ["PYTHONPATH"] = os.pathsep.join(map(str, runner.path))
        program, traced = runner.program(), libraries(runner.path[-1])
        if "sdist" not in runner.case:
            program = [Path(program[0]).name]
            (folder / program[0]).write_text(runner.case["program"].read_text())
        includes = [f"--include={name}" for name in (*traced, *more)]
        covered = ",".join([".", *traced])
        (folder / ".coveragerc").write_text(
            f"[run]\nsource={covered}\npatch=subprocess,_exit\nsigterm=true\n"
        )
        commands = {
            "plain": [sys.executable, *program],
            "coverage.py": [sys.executable, "-m", "coverage", "run", *program],
            "`record`": [*TOOL, "record", "-o", "t", *includes, *program],
            "`analyze`": [*TOOL, "analyze", "t"],
        }
        # The first round writes the bytecode. Each has its own ratios: a machine's speed drifts.
        _, *rounds = (
            {name: measure(folder, *words).cpu for name, words in commands.items()}
            for _ in range(1 + options.repeats)
        )
        return {
            "plain, s": median(each["plain"] for each in rounds),
            **{
                f"{name} / plain": median(each[name] / each["plain"] for each in rounds)
                for name in commands
                if name != "plain"
            },
            "MB of trace": trace_size(folder)[1] / 1e6,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="*", default=CASES)
    parser.add_argument("--repeats", type=int, default=3)
    parser.set_defaults(tool=str(Path(sys.executable).with_name("atomicinfer")), timeout=600)
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    print(f"Python {sys.version.split()[0]}\n")
    rows = {case.name: costs(case.resolve(), options) for case in options.cases}
    if EVERYTHING in options.cases:
        rows[f"{EVERYTHING.name}, with `'*'`"] = costs(EVERYTHING, options, "*")
    show(rows, mean=True)


if __name__ == "__main__":
    main()
