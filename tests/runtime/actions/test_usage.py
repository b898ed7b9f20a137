import pytest

from support import ROOT, SAMPLES, alarms

pytest.importorskip("greenlet")


WITHOUT_GREENLET = """
import sys
from atomicinfer.runtime import Workers

assert "greenlet" not in sys.modules
sys.modules["greenlet"] = None
Workers()
"""


@pytest.mark.parametrize("name", ["doubler", "priority_queue", "leaf_tree", "map_reduce"])
def test_a_sample_is_right_under_jitter_and_gives_no_alarm(project, name):
    assert alarms(project.analyze(SAMPLES / "runtime" / f"{name}.py")) == []


def test_greenlet_is_needed_only_for_a_pool(project):
    error = project.python("-c", WITHOUT_GREENLET).stderr.splitlines()[-1]
    assert error.startswith("ImportError")
    assert "atomicinfer[actions]" in error


def test_the_benchmark_runs(project):
    done = project.python(ROOT / "benchmarks/actions.py", "--objects", 20)
    assert done.stdout.count("MiB") == 2, done.stderr
