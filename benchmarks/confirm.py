#!/usr/bin/env python3
"""What it costs to confirm one finding, and how often runs that force nothing fail as well."""

import argparse
import json
import statistics
import tempfile
import time
from pathlib import Path

import score


def measure(path: Path, options: argparse.Namespace) -> tuple[float, int, int, int] | None:
    """The cost in recorded runs, and the failures of confirm, of plain runs and of jitter."""
    case = score.load(path)
    with tempfile.TemporaryDirectory() as folder:
        runner = score.Runner(case, "requires", Path(folder), options)
        runner.prepare(own_source=False)
        found = score.alarms_on(case["racy"], runner.analyze())
        if not found:
            return None
        costs, forced, plain, jittered = [], 0, 0, 0
        for seed in range(options.repeats):
            plain += not runner.run(runner.python, *runner.program()).startswith("0 problems")
            start = time.monotonic()
            jittered += not runner.record(seed).startswith("0 problems")
            middle = time.monotonic()
            words = "--finding", found[0]["id"], "analysis.json", *runner.program()
            runner.run(options.tool, "confirm", *words, check=False)
            costs.append((time.monotonic() - middle) / (middle - start))
            findings = json.loads((runner.folder / "analysis.json").read_text())["findings"]
            forced += bool(score.failed(findings))
    return statistics.median(costs), forced, plain, jittered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="+", help="folders of bugs, or single ones")
    parser.add_argument("--tool", default="atomicinfer", help="in an environment that has pip")
    parser.add_argument("--repeats", type=int, default=10)
    parser.set_defaults(rules="evidence", seed=1, timeout=600, confirm=False)
    options = parser.parse_args()
    print(f"{'failures in ' + str(options.repeats):30} cost confirm plain jitter")
    costs = []
    for path in (path for root in options.cases for path in score.find(root)):
        if row := measure(path, options):
            costs.append(row[0])
            print("{:30} {:4.1f} {:7} {:5} {:6}".format(path.parent.name, *row), flush=True)
    print(f"median cost: {statistics.median(costs):.1f} recorded runs")


if __name__ == "__main__":
    main()
