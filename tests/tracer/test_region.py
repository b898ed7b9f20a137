"""`with atomicinfer.record(path):`"""

import pytest

from support import Project

PROGRAM = """
import os, queue, subprocess, sys, threading
import atomicinfer

class Box: pass
box, lock, orders, replies = Box(), threading.Lock(), queue.SimpleQueue(), queue.SimpleQueue()
release = lock.release

def touch(name): setattr(box, name, 1)
def serve():
    while True:
        replies.put(None)
        name = orders.get()
        setattr(box, name, 1)
def ask(name): orders.put(name); replies.get()
def steps():
    while True:
        yield
        box.stepped = 1

def main():
    threading.Thread(target=serve, daemon=True).start(); replies.get()
    environment, stepper = dict(os.environ), steps()
    touch("before"); next(stepper)
    with atomicinfer.record("first"):
        box.own_frame = 1
        touch("one"); ask("served_one"); next(stepper)
        lock.acquire(); release()
        try:
            with atomicinfer.record("first"): pass
        except atomicinfer.Error as error:
            print(error)
        subprocess.run([sys.executable, "child.py", "in_child"], check=True)
        if not os.fork():
            touch("in_fork")
            os._exit(0)
        os.wait()
    touch("between"); ask("served_between")
    subprocess.run([sys.executable, "child.py", "in_late_child"], check=True)
    try:
        with atomicinfer.record("second"):
            touch("two"); ask("served_two")
            raise KeyError
    except KeyError:
        touch("after")
    print(os.environ == environment, sys.gettrace())
main()
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("region"))
    project.write(
        "child.py",
        "import sys\nclass Box: pass\nsetattr(Box(), sys.argv[1], ('in_child', 'in_late_child'))",
    )
    project.done = project.python(project.write("app.py", PROGRAM))
    assert project.done.returncode == 0, project.done.stderr
    return project


@pytest.mark.parametrize(
    ("folder", "fields"),
    [
        ("first", {"own_frame", "one", "served_one", "stepped", "in_child", "in_fork"}),
        ("second", {"two", "served_two"}),
    ],
)
def test_a_region_holds_its_own_accesses_and_no_others(project, read, folder, fields):
    recording = read(project.path / folder)
    assert {event["field"] for event in recording.select("put", label="Box")} == fields
    assert recording.problems == []
    assert set(recording.open_scopes()) <= {"app.main", "app.serve"}


def test_older_locks_and_their_saved_methods_are_seen(project, read):
    story = read(project.path / "first").story("main", "acquire release")
    assert story.startswith("acquire lock, release lock")


def test_regions_cannot_be_nested(project):
    assert "cannot be nested" in project.done.stdout


def test_nothing_is_left_behind(project):
    assert project.done.stdout.splitlines()[-1] == "True None"
