"""`annotate --verify` keeps the parts of a patch that pass on a copy."""

import pytest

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
    done = project.command("annotate", project.trace, "--verify", *options, "--", program)
    assert not (project.path / "made").exists()
    assert ((project.path / "app.py").read_text() == before) == ("--write" not in options)
    return done


def test_a_patch_that_passes_is_whole(project):
    done = verify(project, "pass", "--style", "locks", "--write")
    assert done.returncode == 0, done.stderr
    assert "verified" in done.stderr
    assert (project.path / "app.py").read_text().count("with _") == 2


def test_a_part_that_breaks_the_program_is_left_out_with_the_reason(project):
    done = verify(project, "sys.exit(3)", "--style", "locks")
    assert "with _hits_lock" in done.stdout
    assert "_misses_lock" not in done.stdout
    assert "it did not pass --verify: with it the program exits with 3, not 0" in done.stderr


def test_a_program_that_never_comes_near_proves_nothing(project):
    project.write("other.py", "print()")
    done = verify(project, "pass", "--style", "locks", program="other.py")
    assert done.stdout == ""
    assert "the program does not reach app.hits" in done.stderr


@pytest.mark.parametrize("words", [["--verify"], ["--", "app.py"]])
def test_the_flag_and_the_program_go_together(project, words):
    done = project.command("annotate", "analysis.json", *words)
    assert done.returncode == 2
    assert "--verify -- PROGRAM" in done.stderr
