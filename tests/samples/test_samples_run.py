"""The samples work on their own, without the recorder."""

import subprocess
import sys
from pathlib import Path

import pytest

SAMPLES = Path(__file__).resolve().parents[2] / "samples"

LINES = {
    "collections_fuzzer": "540 operations kept 3 collections intact",
    "crawler": "mirrored 20 pages, 1403 characters",
    "downloads": "72 URLs, each downloaded once",
    "elevator": "3 lifts delivered 60 people",
    "tsp": "the shortest tour of 7 cities has length 199",
    "windows": "36 lines drawn in 2 windows, none torn",
}

# For each sample, something that only its workers call.
WORKER_STEPS = {
    "collections_fuzzer": "fuzz_map",
    "crawler": "Spider.download",
    "downloads": "DownloadManager.download_next",
    "elevator": "Lift.deliver",
    "tsp": "extend",
    "windows": "Screen.refresh",
}

# Only the first call fails, so the other workers live on and must not wait for the dead one.
FAIL_ONCE = """
import threading
import {name} as sample

original, first = sample.{step}, threading.Lock()

def fail_once(*args):
    if first.acquire(blocking=False):
        raise RuntimeError("injected failure")
    return original(*args)

sample.{step} = fail_once
sample.main()
"""


def run_python(*args: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [sys.executable, "-B", *args], cwd=SAMPLES, capture_output=True, text=True, timeout=30
    )


@pytest.mark.parametrize("name", LINES)
def test_sample_prints_its_line(name: str) -> None:
    result = run_python(f"{name}.py")
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == f"{name}: {LINES[name]}\n"


@pytest.mark.parametrize(("name", "step"), WORKER_STEPS.items())
def test_failing_worker_fails_the_program(name: str, step: str) -> None:
    result = run_python("-c", FAIL_ONCE.format(name=name, step=step))
    assert (result.returncode, result.stdout) == (1, "")
    assert "RuntimeError: injected failure" in result.stderr
