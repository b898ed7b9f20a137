"""Sets and views under the recorder."""

from support import SAMPLES, alarms


def test_the_recorded_vector_gives_no_alarm(project):
    done = project.record(SAMPLES / "runtime/vector.py")
    assert done.stdout == "80 resizes lost no write\n"
    assert alarms(project.analysis()) == []
