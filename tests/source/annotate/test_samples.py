"""From a race to its cure: record, annotate, and the failure is gone."""

import shutil
from pathlib import Path

import pytest

from support import SAMPLES, alarms

FORCED = Path(__file__).with_name("forced.py")
RACES = {
    "counter": ("self.value = value + 1", "an increment was lost"),
    "transfers": ("self.balance = left", "the total changed"),
    "downloads": ("self.urls.remove(0)", "a URL was downloaded twice"),
}

IN_PARALLEL = """
import threading
import crawler

both, do_get = threading.Barrier(2, timeout=20), crawler.SiteHandler.do_GET

def meet(self):
    if self.path in ("/1", "/2"):
        both.wait()
    do_get(self)

crawler.SiteHandler.do_GET = meet
crawler.main()
"""


@pytest.mark.parametrize("name", RACES)
def test_annotating_removes_the_race(project, name):
    line, failure = RACES[name]
    program = Path(shutil.copy(SAMPLES / "unlocked" / f"{name}.py", project.path))
    assert f"AssertionError: {failure}" in project.python(FORCED, program, line, 30).stderr

    # With so long an interval, a worker that never waits is never interrupted.
    lucky = f"import sys, {name}\nsys.setswitchinterval(100)\n{name}.main()\n"
    assert alarms(project.analyze(lucky, "--no-jitter"))
    assert project.command("analyze", project.trace).returncode == 0
    done = project.command("annotate", project.trace, "--write")
    assert (done.returncode, done.stderr) == (0, f"atomicinfer: annotated {name}.py\n")

    forced = project.python(FORCED, program, line, 0.2)
    assert (forced.returncode, forced.stderr) == (0, "")
    assert project.command("lint", program).returncode == 0
    again = project.command("run", "-o", project.trace, "--fail-on", "warning", program)
    assert again.returncode == 0, again.stdout + again.stderr
    assert project.command("annotate", project.trace).stdout == ""


def test_the_annotated_crawler_downloads_in_parallel(project):
    program = Path(shutil.copy(SAMPLES / "crawler.py", project.path))
    assert project.command("run", program).returncode == 0
    done = project.command("annotate", "crawler.trace", "--write")
    assert "DownloadQueue.take blocks" in done.stderr
    assert "@unit_of_work\n    def save" in program.read_text()

    crawl = project.python(project.write("parallel.py", IN_PARALLEL))
    assert (crawl.returncode, crawl.stderr) == (0, "")
    assert project.command("lint", program).returncode == 0


def test_existing_locks_stay_and_gain_no_cycle(project):
    program = Path(shutil.copy(SAMPLES / "downloads.py", project.path))
    locked = program.read_text().count("self.lock")
    assert project.command("run", program).returncode == 0
    done = project.command("annotate", "downloads.trace", "--write")
    assert done.stderr == "atomicinfer: annotated downloads.py\n"
    assert program.read_text().count("self.lock") == locked
    assert alarms(project.analyze(program)) == []
