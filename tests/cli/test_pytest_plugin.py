import re

import pytest

from atomicinfer.infer.formats import storage
from support import alarms

TESTS = """
    import threading

    import pytest

    class Counter:
        value = 0
        def bump(self):
            self.value += 1

    @pytest.mark.parametrize("count", [2, 3])
    def test_bumps(count):
        counter = Counter()
        threads = [threading.Thread(target=counter.bump) for _ in range(count)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert counter.value
"""


@pytest.mark.parametrize("workers", [[], ["-n", "2"]], ids=["alone", "xdist"])
def test_it_records_the_tests_and_prints_the_summary(project, workers):
    project.write("test_counter.py", TESTS)
    options = ["--atomicinfer", "--atomicinfer-output", "out.trace", *workers]
    done = project.python("-m", "pytest", *options)
    assert done.returncode == 0, done.stdout
    assert "2 passed" in done.stdout
    assert "test_counter.py:8" in done.stdout
    assert "out.trace/report.html" in done.stdout
    analysis = project.analysis()
    assert analysis.complete
    assert [finding.fields for finding in alarms(analysis)] == [("test_counter.Counter.value",)]


def test_it_loads_nothing_unless_asked(project):
    project.write(
        "test_modules.py",
        """
        import sys

        def test_modules():
            ours = {name[12:] for name in sys.modules if name.startswith("atomicinfer.")}
            assert ours == {"errors", "cli", "cli.pytest_plugin"}
        """,
    )
    done = project.python("-m", "pytest")
    assert done.returncode == 0, done.stdout
    assert not list(project.path.glob("*.trace"))


def test_a_fake_file_system_is_left_alone(project):
    project.write("helper.py", "def touch(box): box.x = 1")
    source = """
        import os, helper
        def test_first_call(fs):
            fs.create_file("/data")
            descriptor = os.open("/data", os.O_RDONLY)
            helper.touch(test_first_call)
            assert os.read(descriptor, 1) == b""
    """
    project.write("test_fake.py", source)
    done = project.python("-m", "pytest", "--atomicinfer", "--atomicinfer-fail-on", "error")
    assert done.returncode == 0, done.stdout
    assert b"def touch(box)" in next(project.path.glob("pytest.trace/*.atrace")).read_bytes()


def test_an_incomplete_trace_names_a_flag_that_pytest_takes(project):
    source = """
        import os
        def crash(): os.abort()
        def test_crash():
            os.waitpid(os.fork() or crash(), 0)
    """
    project.write("test_crash.py", source)
    gate = ["-m", "pytest", "-p", "no:faulthandler", "--atomicinfer", "--atomicinfer-fail-on=error"]
    done = project.python(*gate)
    assert done.returncode == 1
    assert "--atomicinfer-allow-incomplete" in done.stdout
    assert project.python(*gate, "--atomicinfer-allow-incomplete").returncode == 0


LIBRARY = """
    class Ids:
        def __init__(self):
            self.last = 0
        def next(self):
            self.last += 1
    next_id = Ids().next
    def unused(): pass
"""


@pytest.mark.parametrize(
    ("importer", "options"),
    [
        ("conftest.py", []),
        ("conftest.py", ["-n", "1"]),
        ("early.py", ["-p", "early"]),
        ("early.py", ["-p", "early", "-n", "1"]),
    ],
)
def test_it_sees_an_import_that_comes_before_the_session(project, importer, options):
    project.write("lib.py", LIBRARY)
    project.write("test_lib.py", "import lib\ndef test_it(): lib.next_id()")
    project.write(importer, "import lib")
    done = project.python("-m", "pytest", "--atomicinfer-audit", "lib", *options)
    assert done.returncode == 0, done.stdout
    analysis = storage.load_analysis(project.path / "pytest.trace")
    assert analysis.complete
    assert [finding.fields for finding in alarms(analysis)] == [("lib.Ids.last",)]
    assert list(analysis.audit.unreached) == ["lib.unused"]


def test_it_names_an_import_that_it_cannot_see(project):
    project.write("lib.py", LIBRARY)
    project.write("test_lib.py", "import lib\ndef test_it(): lib.next_id()")
    project.write("runner.py", "import lib, pytest\npytest.main(['--atomicinfer-audit', 'lib'])")
    assert "lib was imported before the recording began" in project.python("runner.py").stdout


def test_its_advice_names_its_own_options(project):
    project.write("test_alone.py", "def test_it(): assert False")
    said = project.python("-m", "pytest", "--atomicinfer").stdout.partition("= atomicinfer =")[2]
    named = set(re.findall(r"--[a-z-]+", said))
    assert {"--atomicinfer-audit", "--atomicinfer-no-jitter"} <= named
    assert named <= set(
        re.findall(r"--atomicinfer[a-z-]*", project.python("-m", "pytest", "-h").stdout)
    )


FIND_ANALYST = """
    import contextlib, os, pathlib, signal

    def analysts():
        for path in pathlib.Path("/proc").glob("[0-9]*/cmdline"):
            with contextlib.suppress(OSError):
                words = path.read_bytes().decode(errors="replace").split("\\0")
                if "atomicinfer.cli.analyst" in words and os.path.abspath("pytest.trace") in words:
                    yield int(path.parent.name)
"""


@pytest.mark.parametrize(
    "deed",
    [
        "with pytest.raises(ChildProcessError): os.waitpid(-1, os.WNOHANG)",
        "os.kill(analyst, signal.SIGKILL)",
    ],
    ids=["it-is-no-child-of-the-tests", "the-work-is-done-without-it"],
)
def test_the_process_that_analyses(project, deed):
    test = f"""
    def test_analyst():
        (analyst,) = analysts()
        {deed}
    """
    project.write("test_counter.py", TESTS + FIND_ANALYST + test)
    done = project.python("-m", "pytest", "--atomicinfer", "--atomicinfer-fail-on", "warning")
    assert (done.returncode, done.stderr) == (1, "")
    assert "3 passed" in done.stdout
    assert "test_counter.py:8: warning" in done.stdout


def test_it_ends_with_a_session_that_is_killed(project):
    """It has our pipe for its standard error, so the call would not return while it lived."""
    test = """
    def test_killed():
        assert list(analysts())
        os.kill(os.getpid(), signal.SIGKILL)
    """
    project.write("test_killed.py", FIND_ANALYST + test)
    done = project.python("-m", "pytest", "--atomicinfer")
    assert (done.returncode, done.stderr) == (-9, "")


def test_several_traces_are_replayed_side_by_side(project):
    project.write("test_counter.py", TESTS)
    project.write("pyproject.toml", "[tool.atomicinfer]\njobs = 2")
    done = project.python("-m", "pytest", "--atomicinfer", "-n", "2")
    assert (done.returncode, done.stderr) == (0, "")
    assert "test_counter.py:8: warning" in done.stdout
