"""Files as people really save them give the same result as clean ones."""

import compileall
import json
import zipfile

import pytest

from support import alarms

PROGRAM = """\
import threading


class Zähler:
    def __init__(self):
        self.größe = 0  # café
        self.total = 0

    def add(self):
        self.größe += len("é")
        self.total += 2


shared = Zähler()
threads = [threading.Thread(target=lambda: shared.add()) for _ in range(2)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
"""
SPELLINGS = {
    "clean": PROGRAM.encode(),
    "bom": PROGRAM.encode("utf-8-sig"),
    "crlf": PROGRAM.replace("\n", "\r\n").encode(),
    "tabs": PROGRAM.replace("    ", "\t").encode(),
    "legacy": ("# coding: latin-1\n" + PROGRAM).encode("latin-1"),
    "no-final-newline": PROGRAM.rstrip().encode(),
}
FIELDS = ("app.Zähler.größe", "app.Zähler.total")


def assert_the_usual_result(analysis):
    assert [each.fields for each in analysis.atomic_sets] == [FIELDS]
    assert [(each.kind, each.fields) for each in alarms(analysis)] == [("lost-update", FIELDS)]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_record_analyze_annotate_and_lint(project, spelling):
    script = project.path / "my prögram" / "app.py"
    script.parent.mkdir()
    script.write_bytes(SPELLINGS[spelling])
    analysis = project.analyze(script)
    assert_the_usual_result(analysis)
    assert "self.größe = 0  # café\n" in analysis.sources[0].text

    assert project.command("analyze", project.trace, "--json", "a.json").returncode == 0
    assert project.command("annotate", "a.json", "--write").returncode == 0
    assert set(SPELLINGS[spelling].splitlines(True)) < set(script.read_bytes().splitlines(True))
    assert project.command("lint", script.parent).returncode == 0
    assert project.analyze(script).findings == ()


def test_a_symlinked_script(project):
    project.write("elsewhere/app.py", PROGRAM)
    (project.path / "app.py").symlink_to("elsewhere/app.py")
    analysis = project.analyze(project.path / "app.py")
    assert_the_usual_result(analysis)
    assert [source.path for source in analysis.sources] == ["elsewhere/app.py"]


def test_a_zipped_package(project):
    with zipfile.ZipFile(project.path / "bundle.zip", "w") as archive:
        archive.writestr("app/__init__.py", PROGRAM)
    main = project.write("main.py", "import sys; sys.path.insert(0, 'bundle.zip'); import app")
    analysis = project.analyze(main)
    assert_the_usual_result(analysis)
    assert [source.text for source in analysis.sources if "zip" in source.path] == [PROGRAM]


def test_a_module_without_source(project):
    source = project.write("app.py", PROGRAM)
    compileall.compile_file(source, legacy=True, quiet=2)
    source.unlink()
    assert_the_usual_result(project.analyze(project.write("main.py", "import app")))
    assert project.command("analyze", project.trace).returncode == 0
    done = project.command("annotate", project.trace / "analysis.json")
    assert (done.returncode, done.stdout) == (0, "")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_configuration_from_windows(project, encoding):
    text = '[tool.atomicinfer]\r\n\tjson = "my dätä.json"\r\n\tignore = ["*.größe"]\r\n'
    (project.path / "pyproject.toml").write_bytes(text.encode(encoding))
    assert project.command("run", project.write("app.py", PROGRAM)).returncode == 0
    assert len(json.loads((project.path / "my dätä.json").read_text())["suppressed"]) == 1
