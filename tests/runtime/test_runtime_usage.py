"""The runtime as a user meets it: the manual, the sample and a type checker."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/runtime.md").read_text(), re.DOTALL)

TYPED = """
from typing import assert_type
from runtime import atomic_set, holding, unit_for, unit_of_work

@atomic_set("n")
class C:
    @unit_of_work
    def bare(self, x: int) -> str:
        return ""

    @unit_of_work("n")
    @unit_for("other")
    def named(self, other: "C") -> int:
        with holding((self, "n"), (other, "n")):
            return 1

assert_type(C().bare(x=1), str)
assert_type(C().named(other=C()), int)
C().named(1)  # type: ignore[arg-type]
"""


def python(*args):
    done = subprocess.run([sys.executable, *args], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_manuals_examples_run(example):
    python("-c", example)


def test_the_vector_sample_runs():
    assert python(ROOT / "samples/runtime/vector.py") == "80 resizes lost no write\n"


def test_checkers_see_the_users_signatures(tmp_path, monkeypatch):
    pytest.importorskip("mypy")
    (tmp_path / "runtime").symlink_to(ROOT / "runtime")
    (tmp_path / "user.py").write_text(TYPED)
    monkeypatch.chdir(tmp_path)
    python("-m", "mypy", "--strict", "--follow-imports=silent", "--cache-dir=/dev/null", "user.py")


def test_the_recorded_vector_gives_no_alarm(tmp_path):
    command = Path(sys.executable).with_name("atomicinfer")
    sample = ROOT / "samples/runtime/vector.py"
    python(command, "run", "--fail-on", "warning", "-o", tmp_path / "vector.trace", sample)
