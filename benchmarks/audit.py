"""The CPU time of an audit against that of an ordinary analysis, on the corpus's audit cases."""

import argparse
import resource
import statistics
import sys
import tempfile
from pathlib import Path

import score

REPEATS = 3


def seconds(runner: score.Runner, *options: str) -> float:
    times = []
    for _ in range(REPEATS):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        runner.run(runner.options.tool, "analyze", "t", *options)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        times.append(sum(after[:2]) - sum(before[:2]))
    return min(times)


def main() -> None:
    tool = str(Path(sys.executable).with_name("atomicinfer"))
    options, ratios = argparse.Namespace(tool=tool, timeout=600), []
    print("| Case | Ordinary | Audit | Ratio |\n|---|---|---|---|")
    for path in score.find(Path(__file__).parent / "corpus/audits"):
        case = score.load(path)
        asked = [f"--{key}={name}" for key in ("audit", "shared") for name in case.get(key, [])]
        with tempfile.TemporaryDirectory() as folder:
            runner = score.Runner(case, "requires", Path(folder), options)
            runner.prepare(own_source=False)
            runner.record(1)
            plain, audit = seconds(runner), seconds(runner, *asked)
        ratios.append(audit / plain)
        print(f"| {path.parent.name} | {plain:.2f} s | {audit:.2f} s | {ratios[-1]:.2f} |")
    print(f"| Geometric mean | | | {statistics.geometric_mean(ratios):.2f} |")


if __name__ == "__main__":
    main()
