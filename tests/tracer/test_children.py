"""Each child process gets a file of its own."""

import pytest

PROGRAM = """
import multiprocessing, os, subprocess, sys, warnings

class Box: pass

def work(name): setattr(Box(), name, 1)
def after_fork(name="unseen"): setattr(Box(), name, 1)

if __name__ == "__main__" and sys.argv[1:]:
    work(sys.argv[1])
elif __name__ == "__main__":
    warnings.simplefilter("error")  # os.fork warns of any second thread
    work("before"); after_fork()
    os.register_at_fork(after_in_child=after_fork)
    if not os.fork():
        work("forked")
        after_fork("in_handler")
        os._exit(0)
    os.wait()
    if not os.fork():
        os.execv(sys.executable, [sys.executable, __file__, "replaced"])
    os.wait()
    for method in "fork", "spawn", "forkserver":
        child = multiprocessing.get_context(method).Process(target=work, args=(method,))
        child.start()
        child.join()
        assert child.exitcode == 0
    subprocess.run([sys.executable, __file__, "subprocess"], check=True)
    subprocess.run([sys.executable, "-c", "import json"], check=True)
    work("after")
"""
CHILDREN = ["forked", "replaced", "fork", "spawn", "forkserver", "subprocess"]


@pytest.fixture(scope="module")
def recording(record):
    return record(PROGRAM)


def writers(recording, field):
    return [
        process
        for process, events in enumerate(recording.processes)
        for event in events
        if event["event"] == "put" and event["field"] == field and event["label"] == "Box"
    ]


def test_each_process_has_a_file(recording):
    files = [writers(recording, field) for field in ["before", *CHILDREN]]
    assert all(len(found) == 1 for found in files), files
    assert len({found[0] for found in files}) == len(files)


def test_the_parent_goes_on_in_its_own_file(recording):
    assert writers(recording, "before") == writers(recording, "after")


def test_code_that_ran_during_the_fork_is_seen_afterwards(recording):
    assert writers(recording, "in_handler") == writers(recording, "forked")


def test_a_forked_child_names_its_thread(recording):
    assert recording.select("put", field="forked")[0]["thread_name"] == "MainThread"


def test_a_child_that_runs_no_traced_code_leaves_no_file(recording):
    assert all(any(e["event"] == "enter" for e in events) for events in recording.processes)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("[python, '-sI', '-c', '']", "started with -I"),
        ("[python, '-c', ''], env={}", "lacks ATOMICINFER_RECORD"),
        ("[python, '-c', ''], env=os.environ | {'PYTHONPATH': '.'}, close_fds=False", "PYTHONPATH"),
        ("[python, '-c', '', '-I']", None),
        ("['env', '-i', 'true'], env={}", None),
    ],
)
def test_a_python_child_that_goes_unrecorded_is_warned_of(project, arguments, cause):
    source = f"import os, subprocess, sys\npython = sys.executable\nsubprocess.run({arguments})"
    warnings = project.record(source).stderr.splitlines()[1:]
    caveats = project.analysis().recording.caveats
    assert [cause in each for each in (*warnings, *caveats)] == [True, True] * bool(cause)
