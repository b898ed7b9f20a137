#!/usr/bin/env python3
"""Measures recording and analysis beside plain Python, coverage.py and DynaPyt, in one run."""

import argparse
import ctypes
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import tasks

HERE = Path(__file__).resolve().parent
TOOL = [sys.executable, "-m", "atomicinfer"]
DYNAPYT_SCALE = 0.05
ADOPT_ORPHANS = 36  # PR_SET_CHILD_SUBREAPER

# The same events as the probe's, only counted.
COUNTING_ANALYSIS = """
from dynapyt.analyses.BaseAnalysis import BaseAnalysis

class Count(BaseAnalysis):
    events = 0
    def read_attribute(self, *event): self.events += 1
    def read_subscript(self, *event): self.events += 1
    def write(self, *event): self.events += 1
    def function_enter(self, *event): self.events += 1
    def function_exit(self, *event): self.events += 1
"""


class Cost(NamedTuple):
    cpu: float
    wall: float
    megabytes: float


def measure(folder: Path, *words: object, repeats: int = 1, statuses: Sequence[int] = (0,)) -> Cost:
    """The least of each over `repeats` runs of a whole process: noise only ever adds."""
    ctypes.CDLL(None).prctl(ADOPT_ORPHANS, 1)  # so that the plugin's analysing process counts
    costs = []
    for _ in range(repeats):
        start = time.perf_counter()
        with tempfile.TemporaryFile() as output:
            child = subprocess.Popen(
                list(map(str, words)), cwd=folder, stdout=output, stderr=output
            )
            _, child.returncode, usage = os.wait4(child.pid, 0)
            if child.returncode not in statuses:
                output.seek(0)
                sys.exit(f"{words} failed:\n{output.read().decode()}")
        wall, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
        with suppress(ChildProcessError):
            while orphan := os.wait3(0)[2]:
                cpu += orphan.ru_utime + orphan.ru_stime
        costs.append(Cost(cpu, wall, usage.ru_maxrss / 1024))
    return Cost(*map(min, zip(*costs, strict=True)))


def dynapyt(folder: Path, script: Path) -> float:
    """Its CPU time over plain Python's, start-up taken off both."""
    (folder / "counting.py").write_text(COUNTING_ANALYSIS)
    costs = {}
    for scale in (0.0001, DYNAPYT_SCALE):
        copy = folder / f"dyna{len(costs)}.py"
        body, _ = script.read_text().split('if __name__ == "__main__":')
        copy.write_text(f"{body}\nmain({scale})\n")
        plain = measure(folder, sys.executable, copy, repeats=3)
        python, analysis = [sys.executable, "-m"], ["--analysis", "counting.Count"]
        measure(folder, *python, "dynapyt.instrument.instrument", "--files", copy, *analysis)
        traced = measure(folder, *python, "dynapyt.run_analysis", "--entry", copy.name, *analysis)
        costs[scale] = traced.cpu, plain.cpu
    (idle, plain_idle), (busy, plain_busy) = costs.values()
    return (busy - idle) / (plain_busy - plain_idle)


def record_and_analyze(
    folder: Path, program: Sequence[object], repeats: int = 1, options: Sequence[str] = ()
) -> tuple[Cost, Cost]:
    recording = measure(folder, *TOOL, "record", "-o", "t", *program, repeats=repeats)
    return recording, measure(folder, *TOOL, "analyze", "t", *options, repeats=repeats)


def trace_size(folder: Path) -> tuple[int, int]:
    events = json.loads((folder / "t/analysis.json").read_text())["events"]
    return events, sum(path.stat().st_size for path in folder.glob("t/*.atrace"))


def overhead(folder: Path, script: Path, options: argparse.Namespace) -> dict[str, float]:
    program, repeats = [script, options.scale], options.repeats
    plain = measure(folder, sys.executable, *program, repeats=repeats)
    quiet = measure(folder, *TOOL, "record", "-o", "t", "--no-jitter", *program, repeats=repeats)
    recording, analysis = record_and_analyze(folder, program, repeats)
    events, size = trace_size(folder)
    row = {
        "plain, s": plain.cpu,
        "`--no-jitter` / plain": quiet.cpu / plain.cpu,
        "`record` / `--no-jitter`": recording.cpu / quiet.cpu,
        "the same, wall": recording.wall / quiet.wall,
        "`analyze` / `record`": analysis.cpu / recording.cpu,
        "million events": events / 1e6,
        "bytes an event": size / events,
    }
    if not options.alone and find_spec("coverage"):
        covered = measure(
            folder, sys.executable, "-m", "coverage", "run", *program, repeats=repeats
        )
        row["coverage.py / plain"] = covered.cpu / plain.cpu
    if not options.alone and find_spec("dynapyt"):
        row["DynaPyt / plain"] = dynapyt(folder, script)
    return row


def growth(folder: Path, script: Path, scale: int, *options: str) -> dict[str, float]:
    """By what factors ten times the scale costs more."""
    small, large = (
        (measure(folder, sys.executable, *run), *record_and_analyze(folder, run, 1, options))
        for run in ([script, scale], [script, 10 * scale])
    )
    row = {}
    for name, before, after in zip(("plain", "`record`", "`analyze`"), small, large, strict=True):
        row[f"{name} time"] = after.cpu / before.cpu
        row[f"{name} memory"] = after.megabytes / before.megabytes
    return row | {"`analyze`, MB": large[-1].megabytes}


def growths(folder: Path, scripts: Sequence[Path]) -> dict[str, dict[str, float]]:
    rows = {each.stem: growth(folder, each, 1) for each in scripts}
    (folder / "tally.py").write_text(tasks.LIBRARY)
    for name, source in tasks.PROGRAMS.items():
        (script := folder / "app.py").write_text(tasks.PRELUDE + source)
        audit = ["--audit", "tally", "--shared", "tally.Tally"] * ("audit" in name)
        rows[name] = growth(folder, script, tasks.COUNT, *audit)
    return rows


def extremes(folder: Path, shape: str) -> dict[str, float]:
    recording, analysis = record_and_analyze(folder, [HERE / "extremes.py", shape])
    return {
        "`record`, s": recording.cpu,
        "`record`, MB": recording.megabytes,
        "`analyze`, s": analysis.cpu,
        "`analyze`, MB": analysis.megabytes,
    }


def show(rows: dict[str, dict[str, float]], *, mean: bool = False) -> None:
    labels = list(next(iter(rows.values())))
    if mean:
        means = {label: geometric_mean(row[label] for row in rows.values()) for label in labels}
        rows = rows | {"Geometric mean": means}
    print("| |", " | ".join(labels), "|")
    print("|---" * (len(labels) + 1) + "|")
    for name, row in rows.items():
        cells = (f"{value:.0f}" if value >= 100 else f"{value:.2f}" for value in row.values())
        print(f"| {name} |", " | ".join(cells), "|")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="overhead, growth or extremes; by default all")
    parser.add_argument("--scale", type=float, default=5)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="leave out coverage.py and DynaPyt")
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    tables = options.tables or ["overhead", "growth", "extremes"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        scripts = [Path(shutil.copy(path, folder)) for path in sorted(HERE.glob("workloads/*.py"))]
        (folder / "empty.py").touch()
        start = measure(folder, *TOOL, "record", "empty.py", repeats=10)
        print(f"Python {sys.version.split()[0]}; `record` starts in {start.cpu * 1000:.0f} ms\n")
        if "overhead" in tables:
            show({each.stem: overhead(folder, each, options) for each in scripts}, mean=True)
        if "growth" in tables:
            show(growths(folder, scripts))
        if "extremes" in tables:
            shapes = ("threads", "short_threads", "linked_list", "big_dict", "cycles", "recursion")
            show({shape: extremes(folder, shape) for shape in shapes})


if __name__ == "__main__":
    main()
