import json
import textwrap

import pytest

# While it is recorded, each thread ends before the next starts, so that the race does not happen
# by itself. Watching /proc is nothing that the analysis takes for an order.
PRELUDE = """\
import collections, contextlib, functools, os, sys, threading, time
def if_recorded_wait_until(condition):
    while "IS_RECORDED" in os.environ and not condition():
        time.sleep(0.001)
def has_ended(thread):
    return not os.path.exists(f"/proc/self/task/{thread.native_id}")
def together(*jobs, in_turn=True):
    threads = [threading.Thread(target=job) for job in jobs]
    for thread in threads:
        thread.start()
        if_recorded_wait_until(lambda: not in_turn or has_ended(thread))
    [thread.join() for thread in threads]
"""


class Subject:
    """A program that has been recorded and analysed."""

    def __init__(self, project, source):
        self.project = project
        self.edit(source)
        words = "record", "-o", project.trace, "--no-jitter", "app.py"
        project.command(*words, env={"IS_RECORDED": "1"})
        assert project.command("analyze", project.trace).returncode == 0

    def edit(self, source):
        self.project.write("app.py", PRELUDE + textwrap.dedent(source))

    def confirm(self, *options):
        return self.project.command("confirm", *options, self.project.trace, "app.py")

    def alarms(self):
        findings = json.loads((self.project.trace / "analysis.json").read_text())["findings"]
        return [each for each in findings if each["severity"] != "note"]

    def outcomes(self):
        return [(each["kind"], *each["confirmation"].values()) for each in self.alarms()]


@pytest.fixture
def subject(project):
    return lambda source: Subject(project, source)
