#!/usr/bin/env python3
"""What it costs to try all of an audit's findings, over what the audit itself costs."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import score


def measure(path: Path, options: argparse.Namespace) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        runner = score.Runner(score.load(path), "requires", Path(folder), options)
        runner.prepare(own_source=False)
        start = time.monotonic()
        runner.analyze()
        middle = time.monotonic()
        runner.drive("confirm", "analysis.json", check=False)
        return middle - start, time.monotonic() - middle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="+", help="folders of audits, or single ones")
    parser.add_argument("--tool", default="atomicinfer", help="in an environment that has pip")
    parser.set_defaults(rules="evidence", seed=1, timeout=600, confirm=False)
    options, ratios = parser.parse_args(), []
    for path in (path for root in options.cases for path in score.find(root)):
        audit, proving = measure(path, options)
        ratios.append(proving / audit)
        print(
            f"{path.parent.name:30} {audit:6.1f} s {proving:6.1f} s {ratios[-1]:5.1f}", flush=True
        )
    print(f"median {statistics.median(ratios):.1f}")


if __name__ == "__main__":
    main()
