"""Runs the real command on small programs, as a user would."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import atomicinfer
from atomicinfer.tracefile import listing, reader
from atomicinfer.tracer.support import GIL_NOTICE

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "samples"
TIMEOUT = 60
COMMAND = [sys.executable, "-m", "atomicinfer"]


class Project:
    """A folder with programs in it."""

    def __init__(self, path):
        self.path = path
        self.trace = path / "out.trace"

    def write(self, name, source):
        file = self.path / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(source).lstrip("\n"), encoding="utf-8")
        return file

    def execute(self, *words, env=None, timeout=TIMEOUT, **options):
        done = subprocess.run(
            list(map(str, words)),
            cwd=self.path,
            env=os.environ | {"COLUMNS": "200"} | (env or {}),
            capture_output=True,
            text=True,
            timeout=timeout,
            **options,
        )
        # Each recording on a free-threaded build says this; tests/tracer/test_versions.py checks.
        done.mentions_gil = GIL_NOTICE in done.stderr
        done.stderr = done.stderr.replace(f"atomicinfer: {GIL_NOTICE}\n", "")
        return done

    def python(self, *words, **options):
        return self.execute(sys.executable, *words, **options)

    def command(self, *words, **options):
        return self.execute(*COMMAND, *words, **options)

    def record(self, program, *options):
        """Record a path, or source text as app.py, and require it to succeed."""
        script = program if isinstance(program, Path) else self.write("app.py", program)
        done = self.command("record", "-o", self.trace, *options, script)
        assert done.returncode == 0, done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    def events(self):
        """What `dump` would print, for every process."""
        files = reader.find_files([self.trace])
        return [event for path in files for event in listing.records(reader.Trace(path))]

    def analysis(self, rules="evidence"):
        return atomicinfer.analyze(self.trace, rules=rules)

    def analyze(self, program, *options, rules="evidence"):
        self.record(program, *options)
        return self.analysis(rules)


def attributes(fields):
    return {field.rpartition(".")[2] for field in fields}


def sets_of(analysis, owner):
    """The sets of one owner, each as the sorted attributes of its fields."""
    return sorted(sorted(attributes(s.fields)) for s in analysis.atomic_sets if s.owner == owner)


def alarms(analysis):
    return [finding for finding in analysis.findings if finding.severity != "note"]


def assert_one_message(done, status, *words):
    assert done.returncode == status
    (line,) = done.stderr.splitlines()
    assert line.startswith("atomicinfer: ")
    assert all(word in line for word in words), line


# A module for test programs.
DRIVER = """
import threading

def race(*bodies):
    def repeat(body):
        for _ in range(5):
            body()
    threads = [threading.Thread(target=repeat, args=(body,)) for body in bodies * 2]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
"""
