import json
import textwrap

import pytest

# The threads run one after the other unless they are held: each job is far shorter than a slice.
PRELUDE = """\
import collections, contextlib, functools, os, sys, threading, time
def together(*jobs):
    threads = [threading.Thread(target=job) for job in jobs]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
"""


class Subject:
    """A program that has been recorded and analysed."""

    def __init__(self, project, source):
        self.project = project
        self.edit(source)
        # With no jitter, so that the recording does not fail; even if it does, the trace is whole.
        project.command("record", "-o", project.trace, "--no-jitter", "app.py")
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
