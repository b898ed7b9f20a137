import json
import struct

import msgspec
import pytest

from atomicinfer.infer.model import Analysis
from atomicinfer.tracefile.events import MAGIC
from support import SAMPLES, alarms, assert_one_message

COUNTER = """
    import threading

    class Counter:
        def __init__(self):
            self.value = 0
        def bump(self):
            self.value += 1

    counter = Counter()
    threads = [threading.Thread(target=counter.bump) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
"""


def test_run_records_analyses_and_names_the_report(project):
    project.write("app.py", COUNTER)
    done = project.command("run", "app.py")
    assert done.returncode == 0
    assert "app.trace/report.html" in done.stdout
    assert "lost update" in done.stdout.lower()
    assert "app.py:7" in done.stdout
    assert "Counter" in (project.path / "app.trace/report.html").read_text()


def test_the_python_interface_gives_what_the_json_holds(project):
    project.record(COUNTER)
    assert project.command("analyze", project.trace, "--json", "a.json").returncode == 0
    written = msgspec.json.decode((project.path / "a.json").read_bytes(), type=Analysis)
    assert written == project.analysis()
    assert not (project.trace / "report.html").exists()


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_the_samples_have_sets_and_no_alarms(project, sample):
    analysis = project.analyze(sample)
    assert analysis.complete
    assert any(each.guarded_by for each in analysis.atomic_sets)
    assert alarms(analysis) == []


def test_dump_prints_json_lines(project):
    project.record(COUNTER)
    events = [
        json.loads(line) for line in project.command("dump", project.trace).stdout.splitlines()
    ]
    puts = [e for e in events if e["event"] == "put" and e["field"] == "value"]
    assert [e["function"] for e in puts] == ["app.Counter.__init__", *["app.Counter.bump"] * 2]
    assert len({e["thread"] for e in puts}) == 3
    assert len(events) == project.analysis().events


def test_run_passes_the_programs_failure_on_and_still_reports(project):
    project.write("app.py", "raise SystemExit(7)")
    assert project.command("run", "app.py").returncode == 7
    assert (project.path / "app.trace/report.html").exists()


def test_what_follows_the_program_is_the_programs(project):
    project.write("app.py", "import sys; print(sys.argv[1:])")
    for program in (["app.py"], ["-m", "app"]):
        done = project.command("record", *program, "--runs", "x", "--", "-h")
        assert done.stdout == "['--runs', 'x', '--', '-h']\n"


def test_recording_again_replaces_only_the_tools_files(project):
    project.record("pass", "--runs", "2")
    project.write("out.trace/notes.txt", "mine")
    project.write("out.trace/run9-mine.atrace", "also mine")
    project.record("pass")
    assert len(list(project.trace.iterdir())) == 3
    assert (project.trace / "notes.txt").read_text() == "mine"


def test_nothing_shared_says_what_to_try(project):
    project.write("app.py", "print('alone')")
    done = project.command("run", "app.py")
    assert done.returncode == 0
    assert "--include" in done.stdout
    assert "shared" in done.stdout


@pytest.mark.parametrize("command", ["record", "run"])
def test_a_missing_program(project, command):
    assert_one_message(project.command(command, "absent.py"), 2, "absent.py", "cannot find")
    assert_one_message(project.command(command, "-m", "absent"), 2, "absent", "cannot find")
    assert_one_message(project.command(command), 2, "no program")
    assert list(project.path.iterdir()) == []


def test_an_include_that_names_nothing_is_pointed_out(project):
    done = project.record("pass", "--include", "quue", "--include", "queue", "--include", "x*")
    assert [line for line in done.stderr.splitlines() if "warning" in line] == [
        "atomicinfer: warning: --include quue names no module that can be imported from here"
    ]


def test_a_syntax_error_loses_no_earlier_trace(project):
    project.record("pass")
    before = list(project.trace.iterdir())
    project.write("app.py", "x = 1\ndef broken(:")
    done = project.command("record", "-o", project.trace, "app.py")
    assert_one_message(done, 1, "app.py:2", "syntax error")
    assert list(project.trace.iterdir()) == before


@pytest.mark.parametrize("command", ["analyze", "dump"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"GIF89a and so on", "not an atomicinfer trace"),
        (MAGIC + struct.pack("<I", 99), "upgrade"),
    ],
)
def test_an_unusable_trace(project, command, content, cause):
    (project.path / "bad.atrace").write_bytes(content)
    assert_one_message(project.command(command, "bad.atrace"), 2, "bad.atrace", cause)


def test_a_missing_or_empty_folder(project):
    assert_one_message(project.command("analyze", "absent"), 2, "absent", "does not exist")
    assert_one_message(project.command("analyze", "."), 2, "no trace files")


def test_an_output_that_cannot_be_written(project):
    project.record("pass")
    done = project.command("analyze", project.trace, "--json", "app.py/a.json")
    assert_one_message(done, 2, "a.json", "cannot write")


def test_a_default_overwrites_only_our_own_files(project):
    project.write("app.py", "pass")
    theirs = [project.write(f"site/{name}", "mine") for name in ("report.html", "analysis.json")]
    for _ in range(2):
        done = project.command("run", "-o", "site", "app.py")
        assert "report.html was not written by atomicinfer" in done.stderr
    assert [each.read_text() for each in theirs] == ["mine", "mine"]
    written = {each.name for each in (project.path / "site").glob("*atomicinfer*")}
    assert written == {"report-atomicinfer.html", "analysis-atomicinfer.json"}
    project.command("analyze", "site", "--html", theirs[0])
    assert theirs[0].read_text() != "mine"


def test_a_failure_under_jitter_says_how_to_turn_it_off(project):
    project.write("app.py", "raise SystemExit(3)")
    assert "--no-jitter" in project.command("run", "app.py").stderr
    assert "jitter" not in project.command("run", "--no-jitter", "app.py").stderr


def test_analyze_names_the_command_that_has_an_option(project):
    project.record("pass")
    said = project.command("analyze", project.trace).stdout
    assert "`--audit PACKAGE`" in said
    assert "`atomicinfer record --include NAME`" in said
