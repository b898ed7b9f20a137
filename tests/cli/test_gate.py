"""--fail-on, check, SARIF, suppression and configuration."""

import json

import pytest

from support import Project, alarms, assert_one_message

SHOP = """
    import sys, threading

    class Cart:
        def __init__(self):
            self.lock = threading.Lock()
            self.items, self.total, self.visits = [], 0, 0
        def add(self):
            with self.lock:
                self.items.append(1)
                self.total += 1
        def visit(self):
            self.visits += 1
        def peek(self):
            return self.total
        def revisit(self):
            self.visits += 2

    cart = Cart()
    threads = [threading.Thread(target=getattr(cart, name)) for name in sys.argv[1:] * 2]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
"""


def record(project, *methods, source=SHOP):
    project.write("app.py", source)
    assert project.command("record", "-o", project.trace, "app.py", *methods).returncode == 0


def check(project):
    return project.command("check", project.trace, "--against", "accepted.json")


@pytest.fixture
def accepted(project):
    record(project, "add", "visit")
    assert project.command("analyze", project.trace, "--json", "accepted.json").returncode == 0
    return project


def test_fail_on(accepted):
    assert accepted.command("analyze", accepted.trace, "--fail-on", "error").returncode == 1
    assert accepted.command("run", "--fail-on", "warning", "app.py", "add").returncode == 0


def test_moved_lines_and_less_code_pass(accepted):
    record(accepted, "add", "visit", source="    # moved\n" * 5 + SHOP)
    assert check(accepted).returncode == 0
    record(accepted, "visit")
    assert check(accepted).returncode == 0


def test_a_new_alarm_fails_even_on_a_field_that_had_one(accepted):
    record(accepted, "add", "revisit")
    done = check(accepted)
    assert done.returncode == 1
    assert "app.py:16" in done.stdout


def test_an_access_without_the_accepted_guard_fails(accepted):
    record(accepted, "add", "peek")
    assert alarms(accepted.analysis()) == []
    done = check(accepted)
    assert done.returncode == 1
    assert "app.Cart.peek uses app.Cart.total without lock" in done.stdout


def test_an_incomplete_trace_passes_no_gate_unless_allowed(accepted):
    record(accepted, "add")
    (file,) = accepted.trace.glob("*.atrace")
    file.write_bytes(file.read_bytes()[:-3])
    assert_one_message(check(accepted), 2, "incomplete", "--allow-incomplete")
    gate = ["analyze", accepted.trace, "--fail-on", "error"]
    assert accepted.command(*gate).returncode == 2
    assert accepted.command(*gate, "--allow-incomplete").returncode == 0


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("{", "not a valid analysis"),
        ('{"name": "other"}', "not an atomicinfer analysis"),
        ('{"format": "atomicinfer-analysis", "version": 9}', "upgrade"),
    ],
)
def test_an_unusable_accepted_analysis(project, content, cause):
    project.write("accepted.json", content)
    assert_one_message(check(project), 2, "accepted.json", cause)


def test_sarif_fingerprints_survive_moved_lines(project):
    def result(source):
        record(project, "visit", source=source)
        project.command("analyze", project.trace, "--sarif", "out.sarif")
        log = json.loads((project.path / "out.sarif").read_text())
        assert log["version"] == "2.1.0"
        (run,) = log["runs"]
        (found,) = run["results"]
        assert run["tool"]["driver"]["rules"][found["ruleIndex"]]["id"] == found["ruleId"]
        return found

    before, after = result(SHOP), result("    # moved\n" + SHOP)
    assert (before["ruleId"], before["level"]) == ("lost-update", "error")
    assert before["partialFingerprints"] == after["partialFingerprints"]
    place = before["locations"][0]["physicalLocation"]
    assert (place["artifactLocation"]["uri"], place["region"]["startLine"]) == ("app.py", 12)
    assert len(before["codeFlows"][0]["threadFlows"]) == 2


@pytest.mark.parametrize(
    ("comment", "silenced"),
    [
        ("# atomicinfer: ignore", True),
        ("# atomicinfer: ignore[lock-order, lost-update] only a statistic", True),
        ("# atomicinfer: ignore[lock-order]", False),
    ],
)
def test_a_comment_suppresses_even_if_added_after_recording(accepted, comment, silenced):
    accepted.write("app.py", SHOP.replace("self.visits += 1", f"self.visits += 1  {comment}"))
    analysis = accepted.analysis()
    assert (len(analysis.findings), len(analysis.suppressed)) == (not silenced, silenced)


@pytest.mark.parametrize(
    ("pattern", "status"),
    [("lost-update", 0), ("*.visits", 0), ("lost-update:app.Cart.visit", 0), ("lock-order:*", 1)],
)
def test_the_configuration_suppresses_and_gives_defaults(accepted, pattern, status):
    accepted.write(
        "pyproject.toml", f'[tool.atomicinfer]\nfail-on = "error"\nignore = ["{pattern}"]'
    )
    assert accepted.command("analyze", accepted.trace).returncode == status


def test_the_command_line_wins_over_the_configuration(project):
    project.write("pyproject.toml", '[tool.atomicinfer]\nruns = 2\noutput = "set.trace"')
    project.write("app.py", "print('ran')")
    assert project.command("record", "app.py").stdout == "ran\n" * 2
    assert project.command("record", "--runs", "1", "app.py").stdout == "ran\n"
    assert (project.path / "set.trace").is_dir()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('fail_no = "error"', ["'fail_no'", "did you mean 'fail-on'"]),
        ('runs = "two"', ["runs", "whole number"]),
        ("runs = ", ["not valid TOML", "line 2"]),
    ],
)
def test_a_wrong_configuration(project, line, words):
    project.write("pyproject.toml", f"[tool.atomicinfer]\n{line}\n")
    assert_one_message(project.command("analyze", "x"), 2, "pyproject.toml", *words)


def test_open_gives_the_report_to_the_browser(accepted):
    browser = accepted.write("browser", '#!/bin/sh\necho "$1" > opened')
    browser.chmod(0o755)
    accepted.command("analyze", accepted.trace, "--open", env={"BROWSER": str(browser)})
    assert (accepted.path / "opened").read_text().strip().endswith("out.trace/report.html")


def test_no_color(accepted):
    def output(**variables):
        return accepted.command(
            "analyze", accepted.trace, env={"FORCE_COLOR": "1", "TERM": "xterm"} | variables
        )

    assert "31m" in output().stdout
    assert "31m" not in output(NO_COLOR="1").stdout
    assert output().stderr == ""  # no progress bar off a terminal


def test_sarif_is_as_github_reads_it(project):
    (project.path / ".git").mkdir()
    inner = Project(project.path / "services/shop")
    record(inner, "visit", source=SHOP)

    def run(*options):
        inner.command("analyze", inner.trace, "--sarif", "out.sarif", *options)
        return json.loads((inner.path / "out.sarif").read_text())["runs"][0]

    place = run()["results"][0]["locations"][0]["physicalLocation"]
    assert place["artifactLocation"]["uri"] == "services/shop/app.py"
    region, lines = place["region"], (inner.path / "app.py").read_text().split("\n")
    line = lines[region["startLine"] - 1]
    assert line[region["startColumn"] - 1 : region["endColumn"] - 1] == line.strip()
    silenced = run("--ignore", "lost-update")
    assert silenced["results"] == []
    assert all(rule["help"]["text"] for rule in silenced["tool"]["driver"]["rules"])
