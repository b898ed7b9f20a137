"""What `confirm` does around its runs: files, gates, budgets and pytest."""

import json
import os
import shutil
import signal
from contextlib import closing

import pytest

from atomicinfer.confirm.runs import Runner
from atomicinfer.tracer.launching import launch
from atomicinfer.tracer.scheduling.plan import Plan
from support import ROOT, assert_one_message

RACY = """
    class Counter:
        value, lock = 0, threading.Lock()
        def add(self):
            self.value += 1
    counter = Counter()
    together(counter.add, counter.add)
    print(counter.value)
"""
LOCKED = RACY.replace("self.value += 1", "with self.lock:\n                self.value += 1")
UNSEEN = RACY.replace("print(counter.value)", "")


def test_the_outcome_is_in_every_output_and_failures_come_first(project, subject):
    program = subject(f"""
    calls = 0
    def count():
        global calls
        calls += len(str(calls)) * 0 + 1
    together(count, count)
    {RACY}""")
    assert [each["fields"] for each in program.alarms()] == [["app.calls"], ["app.Counter.value"]]
    done = program.confirm("--sarif", "out.sarif")
    assert done.returncode == 1
    assert done.stderr.startswith("atomicinfer: running app several times")
    assert done.stdout.startswith("1 made to fail, 1 reached")
    assert [outcome for _, outcome, _ in program.outcomes()] == ["failed", "reached"]
    assert '"Made to fail"' in (project.trace / "report.html").read_text()
    results = json.loads((project.path / "out.sarif").read_text())["runs"][0]["results"]
    assert results[0]["properties"]["confirmation"]["outcome"] == "failed"
    assert "Made to fail" in results[0]["message"]["text"]


def test_one_finding_is_a_regression_test_that_survives_edits(subject):
    program = subject(RACY)
    only = "--finding", program.alarms()[0]["id"]
    program.edit("    # moved\n\n" + RACY.replace("+= 1", "= self.value + 1"))
    assert program.confirm(*only).returncode == 1
    program.edit(LOCKED)
    assert program.confirm(*only).returncode == 0
    ((_, outcome, effect),) = program.outcomes()
    assert outcome == "not-reached"
    assert "the rival waits in Counter.add" in effect
    program.edit("")
    assert program.confirm(*only).returncode == 0
    assert program.outcomes()[0][2] == "Counter.add did not run"


@pytest.mark.parametrize(("source", "status"), [(RACY, 1), (UNSEEN, 0)])
def test_the_gate_fails_only_on_what_was_made_to_fail(project, subject, source, status):
    subject(source)
    done = project.command("run", "--no-jitter", "--fail-on", "confirmed", "app.py")
    assert done.returncode == status
    assert "error: lost update" in done.stdout


def test_bad_input_gets_one_message(project, subject):
    program = subject(RACY)
    before = (project.trace / "analysis.json").read_bytes()
    assert_one_message(program.confirm("--finding", "lost"), 2, "did you mean lost-update-")
    done = project.command("confirm", project.trace, "--finding", "lost", "app.py")
    assert_one_message(done, 2, "has no finding lost")
    assert_one_message(project.command("confirm", project.trace), 2, "no program")
    assert_one_message(project.command("confirm", project.trace, "-m", "absent"), 2, "absent")
    assert_one_message(project.command("confirm", "app.py", "app.py"), 2, "not a valid analysis")
    assert (project.trace / "analysis.json").read_bytes() == before
    done = project.command("analyze", "--fail-on", "confirmed", project.trace)
    assert_one_message(done, 2, "must run the program")


@pytest.mark.parametrize("wait", ["threading.Event().wait()", "os.read(os.pipe()[0], 1)"])
def test_a_program_that_never_ends_is_an_error(project, subject, wait):
    program = subject(RACY)
    before = (project.trace / "analysis.json").read_bytes()
    program.edit(f"{RACY}    {wait}")
    done = program.confirm("--budget", "40")
    assert done.returncode == 2
    assert "app had not ended after" in done.stderr
    assert (project.trace / "analysis.json").read_bytes() == before


def test_a_spent_budget_is_said(subject):
    program = subject(RACY)
    assert program.confirm("--budget", "0.001").returncode == 0
    assert program.outcomes() == [("lost-update", "not-tried", "the budget of 0.001 s ran out")]


def test_a_stored_schedule_is_followed_in_one_run(subject):
    program = subject(RACY)
    assert program.confirm().returncode == 1
    (finding,) = program.alarms()
    assert finding["proof"]["turns"][1] == "B runs Counter.add to its end"
    done = program.confirm("--finding", finding["id"])
    assert (done.returncode, program.alarms()) == (1, [finding])
    assert "done in 1 run\n" in done.stderr
    program.edit(LOCKED)
    assert program.confirm("--finding", finding["id"]).returncode == 0
    assert program.alarms()[0]["proof"] is None


def test_a_stored_schedule_that_is_damaged_is_searched_for_anew(project, subject):
    program = subject(RACY)
    program.confirm()
    path = project.trace / "analysis.json"
    path.write_text(path.read_text().replace('"Turn"', '"Other"'))
    assert program.confirm().returncode == 1


def test_the_first_fork_has_the_same_output_as_later_ones(project, monkeypatch):
    """Or the program would seem to print at random, and its output could prove nothing."""
    project.write(
        "app.py", "import time\nprint('before', flush=True)\ntime.sleep(0)\nprint('after')"
    )
    monkeypatch.chdir(project.path)
    with closing(Runner(launch.find_command(["app.py"]), [], project.path / "runs", 300)) as runner:
        assert [runner.run(Plan((), limit=60)).output for _ in range(2)] == ["after\n"] * 2


def test_further_runs_leave_the_reports_of_the_users_run_alone(project):
    source = """
        import threading
        class Till:
            total = 0
            def add(self): self.total += 1
        def test_together():
            till = Till()
            threads = [threading.Thread(target=till.add) for _ in range(2)]
            [thread.start() for thread in threads]
            [thread.join() for thread in threads]
            assert till.total == 2
        def test_broken(tmp_path):
            (tmp_path / "clue").touch()
            assert False
    """
    project.write("test_till.py", source)
    own = ["-m", "pytest", "--junitxml=out.xml", "--log-file=out.log", "--basetemp=temp"]
    project.python(*own, "--atomicinfer", "--atomicinfer-no-jitter")
    project.write("out.log", "of the user's run")

    def files():
        paths = (each for each in project.path.rglob("*") if each.is_file())
        return {
            p: p.read_bytes() for p in paths if not {"pytest.trace", "__pycache__"} & {*p.parts}
        }

    before = files()
    assert project.command("confirm", "pytest.trace", *own).returncode == 1
    assert files() == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_keeps_the_outcomes_so_far(project, subject, number):
    other = RACY.replace("Counter", "Other").replace("counter", "other")
    program = subject(RACY + other)
    # The program sends the signal itself, in a trial of the second finding.
    interrupt = f"os.kill(int(open('confirm.pid').read()), {number:d}); time.sleep(600)"
    program.edit(f"{RACY}{other}    if other.value == 1: {interrupt}")

    def prepare():
        signal.signal(number, signal.SIG_DFL)  # a background job ignores it
        (project.path / "confirm.pid").write_text(str(os.getpid()))

    assert project.command("confirm", project.trace, "app.py", preexec_fn=prepare).returncode == 1
    first, second = program.outcomes()
    assert first[1] == "failed"
    assert "confirm was interrupted" in second[2]


def test_an_analysis_of_version_1_is_not_tried(project):
    shutil.copy(ROOT / "tests/tracefile/version1/analysis.json", project.path)
    done = project.command("confirm", "analysis.json", project.write("app.py", "raise SystemExit"))
    assert done.returncode == 0
    assert "an older release wrote this analysis" in done.stdout


@pytest.mark.parametrize("workers", ["0", "1"])
def test_pytest_runs_only_the_tests_that_reached_the_finding(project, workers):
    project.write("shop.py", "class Till:\n    total = 0\n    def add(self): self.total += 1\n")
    project.write(
        "test_shop.py",
        """
        import threading, shop
        def test_alone():
            open("log", "a").write("alone ")
            shop.Till().add()
        def test_together():
            till = shop.Till()
            threads = [threading.Thread(target=till.add) for _ in range(2)]
            [thread.start() for thread in threads]
            [thread.join() for thread in threads]
            assert till.total == 2
        """,
    )
    options = "--atomicinfer-confirm", "--atomicinfer-no-jitter", "--atomicinfer-fail-on=confirmed"
    plugins = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": "-p xdist -p atomicinfer"}
    done = project.python("-m", "pytest", "-q", "-n", workers, *options, env=plugins)
    assert done.returncode == 1, done.stdout + done.stderr
    assert "Made to fail: test_shop.py::test_together fails" in done.stdout
    assert "2 passed" in done.stdout
    assert (project.path / "log").read_text() == "alone "
