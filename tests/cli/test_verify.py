"""`annotate --verify` keeps the parts of a patch that pass on a copy."""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from atomicinfer.cli.copying import Copy
from atomicinfer.source.annotate.project import Change

# One command runs the program a dozen times, and its trials too.
PATIENCE = 300
pytestmark = pytest.mark.timeout(3 * PATIENCE)

PROGRAM = """
    import inspect, pathlib, sys, threading

    hits = misses = 0
    def hit():
        global hits
        hits += 1
    def miss():
        global misses
        misses += 1
    def work():
        for _ in range(5):
            hit()
            miss()

    threads = [threading.Thread(target=work) for _ in range(2)]
    for thread in threads: thread.start()
    for thread in threads: thread.join()
    pathlib.Path("made").touch()
    if "with" in inspect.getsource(miss):
        {}
"""


def verify(project, ending, *options, program="app.py"):
    project.record(PROGRAM.format(ending))
    assert project.command("analyze", project.trace).returncode == 0
    (project.path / "made").unlink()
    before = (project.path / "app.py").read_text()
    done = project.command(
        "annotate", project.trace, "--verify", *options, "--", program, timeout=PATIENCE
    )
    assert not (project.path / "made").exists()
    assert ((project.path / "app.py").read_text() == before) == ("--write" not in options)
    return done


def test_a_patch_that_passes_is_whole(project):
    done = verify(project, "pass", "--style", "locks", "--write")
    assert done.returncode == 0, done.stderr
    assert "verified: the trials that failed now hold" in done.stderr
    assert (project.path / "app.py").read_text().count("with _") == 2


def test_a_part_that_breaks_the_program_is_left_out_with_the_reason(project):
    done = verify(project, "sys.exit(3)", "--style", "locks")
    assert "with _hits_lock" in done.stdout
    assert "_misses_lock" not in done.stdout
    assert "it did not pass --verify: with it the program exits with 3, not 0" in done.stderr


def test_nor_is_one_kept_that_changes_the_output(project):
    done = verify(project, "print('changed')", "--style", "locks")
    assert "_misses_lock" not in done.stdout or "not proved to help" in done.stderr
    assert "output differs in 'changed'" in done.stderr


def test_an_audit_is_verified_by_its_tests_and_one_that_breaks_stops_the_patch(project):
    project.write(
        "lib.py", "serial = 0\ndef take():\n    global serial\n    serial += 1\n    return serial"
    )
    tests = """
        import inspect, lib
        def test_take(): assert lib.take()
        def test_fails_anyway(): assert False
        def test_source(): assert {!r} not in inspect.getsource(lib.take)
    """
    project.write("test_lib.py", tests.format("nothing"))
    program = "-m", "pytest", "-q", "-p", "no:cacheprovider", "test_lib.py"
    project.command("record", "-o", "t.trace", *program)
    project.command("analyze", "t.trace", "--audit", "lib", "--json", "a.json")
    words = "annotate", "a.json", "--style", "locks", "--verify", "--", *program
    done = project.command(*words, timeout=PATIENCE)
    assert "verified: " in done.stderr, done.stderr
    project.write("test_lib.py", tests.format("with"))
    done = project.command(*words, timeout=PATIENCE)
    assert done.stdout == ""
    assert "test_lib.test_source no longer passes" in done.stderr


def test_no_path_leads_back_to_the_original_and_nothing_is_left_running(project):
    (project.path / "link").symlink_to(project.path)
    child = "import subprocess; pid = subprocess.Popen(['sleep', '987']).pid"
    child += "; print(pid, file=open(sys.argv[2], 'a'))"
    ending = f"open('link/made', 'w'); open(sys.argv[1], 'w'); {child}"
    project.record(PROGRAM.format(ending))
    project.command("analyze", project.trace)
    (project.path / "made").unlink()
    with tempfile.NamedTemporaryFile("r") as outside:
        program = "app.py", project.path / "made", outside.name
        done = project.command(
            "annotate", project.trace, "--style=locks", "--verify", "--", *program, timeout=PATIENCE
        )
        children = list(map(int, outside))
    assert "with _misses_lock" in done.stdout, done.stderr
    assert not (project.path / "made").exists()
    assert children
    for each in children:
        with suppress(OSError):  # a zombie has no command line, and the number may be used again
            assert Path(f"/proc/{each}/cmdline").read_text() != "sleep\x00987\x00"


def test_a_program_that_never_comes_near_proves_nothing(project):
    project.write("other.py", "print()")
    done = verify(project, "pass", "--style", "locks", program="other.py")
    assert done.stdout == ""
    assert "the program does not reach app.hits" in done.stderr


def test_the_copy_leaves_out_what_the_program_does_not_need(project, copy, monkeypatch):
    for name in ".git/HEAD", ".mypy_cache/a", "env/pyvenv.cfg", "data/a":
        project.write(name, "")
    monkeypatch.setenv("DATA", str(project.path / "data"))
    copy.make([], is_patched=False)
    with copy.entered():
        assert sorted(os.listdir()) == ["app.py", "data", "env"]
        assert Path("env").resolve() == project.path / "env"
        assert Path(os.environ["DATA"]) == Path.cwd() / "data"


@pytest.fixture
def copy(project, tmp_path_factory, monkeypatch):
    analysis = project.analyze("pass")
    monkeypatch.chdir(project.path)
    return Copy(tmp_path_factory.mktemp("copy"), analysis)


def root_of(copy, changes=()):
    copy.make(changes, is_patched=True)
    with copy.entered():
        return Path.cwd()


def test_a_path_is_turned_to_the_copy_wherever_it_stands(project, copy):
    root = root_of(copy)
    for text in "sqlite:///{}/db", "file://{}/db", '["{0}","{0}/a"]', "{0},{0};{0}:{0}", "-a={}":
        assert copy.moved(text.format(project.path)) == text.format(root)
    for text in "{}2/db", "/backup{}/db":
        assert copy.moved(text.format(project.path)) == text.format(project.path)


def test_and_also_by_way_of_a_link_from_outside(project, copy, tmp_path_factory):
    (link := tmp_path_factory.mktemp("outside") / "current").symlink_to(project.path)
    assert copy.word(f"{link}/log") == f"{root_of(copy)}/log"


def test_and_also_if_the_working_directory_is_an_environment(project, copy):
    project.write("pyvenv.cfg", "")
    assert copy.word(f"{project.path}/log") == f"{root_of(copy)}/log"


def test_an_editable_package_is_imported_from_the_copy_though_unchanged(project, copy, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path, str(project.path / "src")])
    root = root_of(copy)
    with copy.entered():
        assert str(root / "src") in os.environ["PYTHONPATH"].split(os.pathsep)


def test_a_patched_script_can_still_be_run(project, copy):
    (script := project.path / "app.py").chmod(0o755)
    assert os.access(root_of(copy, [Change(script, b"", b"")]) / "app.py", os.X_OK)


@pytest.mark.parametrize("words", [["--verify"], ["--", "app.py"]])
def test_the_flag_and_the_program_go_together(project, words):
    done = project.command("annotate", "analysis.json", *words)
    assert done.returncode == 2
    assert "--verify -- PROGRAM" in done.stderr
