"""The package as a user gets it: built from the source archive, and run far from the checkout."""

import json
import shutil
import subprocess
import sys

import pytest

from support import ROOT

DRIVER = """
    import queue, threading

    channel = queue.Queue()

    def consume():
        channel.get()
        channel.task_done()

    thread = threading.Thread(target=consume)
    thread.start()
    channel.put(1)
    channel.join()
    thread.join()
"""


@pytest.mark.skipif(sys.version_info[:2] != (3, 15), reason="one build from scratch is enough")
@pytest.mark.timeout(600)
def test_a_wheel_built_from_the_sdist_does_the_main_job(project):
    def run(*words):
        subprocess.run(words, cwd=project.path, check=True, timeout=500)

    leave = shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info", "__pycache__", "*.trace")
    shutil.copytree(ROOT, project.path / "source", ignore=leave)
    run(sys.executable, "-m", "build", "--outdir", "dist", "source")
    shutil.rmtree(project.path / "source")
    run(sys.executable, "-m", "venv", "elsewhere")
    run("elsewhere/bin/pip", "install", "-q", *project.path.glob("dist/*.whl"))
    project.write("driver.py", DRIVER)
    run("elsewhere/bin/atomicinfer", "record", "--include", "queue", "driver.py")
    run("elsewhere/bin/atomicinfer", "analyze", "driver.trace")
    analysis = json.loads((project.path / "driver.trace/analysis.json").read_text())
    members = [each["fields"] for each in analysis["atomic_sets"]]
    assert members == [["queue.Queue.queue", "queue.Queue.unfinished_tasks"]]
