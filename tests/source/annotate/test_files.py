"""What `annotate` does to files, and which files it refuses."""

import codecs
import os
import shutil
import subprocess
import sysconfig

import msgspec
import pytest
from click.testing import CliRunner

from atomicinfer.cli.main import main
from atomicinfer.errors import Error
from atomicinfer.infer.model import Source
from atomicinfer.source.annotate.project import Change, write
from support import SAMPLES, Project

TEXT = (SAMPLES / "unlocked" / "counter.py").read_text()
ACCENTED = TEXT.replace("WORKERS = 2", "WORKERS = 2  # café \f")
SPELLINGS = {
    "plain": TEXT.encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "mixed": TEXT.replace("\n", "\r\n", 12).encode(),
    "bom": codecs.BOM_UTF8 + ACCENTED.encode(),
    "bom-then-class": codecs.BOM_UTF8 + TEXT[TEXT.index("class") :].encode(),
    "latin-1": ("# coding: latin-1\n" + ACCENTED.replace("\n\n", "\n", 1)).encode("latin-1"),
    "tabs": TEXT.replace("    ", "\t").encode(),
    "unended": TEXT[: TEXT.index("\n\n\ndef work")].encode(),
}


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("counter"))
    project.command("record", "-o", project.trace, project.write("counter.py", TEXT))
    return project.analysis()


@pytest.fixture
def annotate(analysis, tmp_path, monkeypatch):
    """Runs the command as if the counter had been recorded at `path`."""
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")

    def run(path, *options, text=TEXT, at="analysis.json"):
        source = Source("counter.py", os.path.abspath(path), text)
        # Another text has other line numbers than the alarm.
        findings = analysis.findings if text == TEXT else ()
        moved = msgspec.structs.replace(analysis, sources=(source,), findings=findings)
        with open(at, "wb") as file:
            file.write(msgspec.json.encode(moved))
        apart = (
            {"mix_stderr": False} if hasattr(CliRunner(), "mix_stderr") else {}
        )  # before click 8.2
        return CliRunner(**apart).invoke(
            main, ["annotate", str(at), *options], catch_exceptions=False
        )

    return run


def put(path, content=TEXT):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("tool", [("git", "apply"), ("patch", "-p1")], ids=lambda tool: tool[0])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_patch_and_write_agree_and_only_add_lines(annotate, tmp_path, spelling, tool):
    if not shutil.which(tool[0]):
        pytest.skip(f"{tool[0]} is not installed")
    old = SPELLINGS[spelling]
    text = old.decode("latin-1" if spelling == "latin-1" else "utf-8-sig").replace("\r\n", "\n")
    path = put(tmp_path / "project" / "my código" / "counter.py", old)
    patch = annotate(path, text=text).stdout_bytes
    assert path.read_bytes() == old
    subprocess.run(tool, input=patch, check=True, capture_output=True)
    new = path.read_bytes()

    assert new.count(b"@unit_of_work") == 3
    remaining = iter(new.removeprefix(codecs.BOM_UTF8).splitlines(True))
    assert all(line in remaining for line in old.removeprefix(codecs.BOM_UTF8).splitlines(True))
    assert new.startswith(codecs.BOM_UTF8) == old.startswith(codecs.BOM_UTF8)
    assert spelling != "crlf" or new.count(b"\n") == new.count(b"\r\n")
    path.write_bytes(old)
    path.chmod(0o751)
    for message in ("annotated", "nothing to change"):
        assert message in annotate(path, "--write", text=text).stderr
        assert (path.read_bytes(), path.stat().st_mode & 0o777) == (new, 0o751)


def test_the_import_avoids_names_in_use(annotate, tmp_path):
    text = TEXT + "unit_of_work = unit_of_work_ = None\n"
    patch = annotate(put(tmp_path / "project" / "counter.py", text), text=text).stdout
    assert "import atomic_set, unit_of_work as unit_of_work__\n" in patch
    assert "+    @unit_of_work__\n" in patch


def test_a_changed_file_is_refused(annotate, tmp_path):
    path = put(tmp_path / "project" / "counter.py", TEXT + "# edited\n")
    done = annotate(path, "--write")
    assert (done.exit_code, path.read_text()) == (2, TEXT + "# edited\n")
    assert "has changed since it was recorded" in done.stderr


@pytest.mark.parametrize("name", ["../other/counter.py", "link.py", "folder/counter.py"])
def test_nothing_is_written_outside_the_project(annotate, tmp_path, name):
    victim = put(tmp_path / "other" / "counter.py")
    os.symlink(victim, "link.py")
    os.symlink(victim.parent, "folder")
    done = annotate(name, "--write")
    assert (done.exit_code, victim.read_text()) == (2, TEXT)
    assert "outside the project" in done.stderr


@pytest.mark.parametrize("name", ["notes.txt", ".git/hooks/counter.py", "nul\0.py", "gone.py"])
def test_only_python_source_is_written(annotate, tmp_path, name):
    victims = [put(tmp_path / "project" / each) for each in ("notes.txt", ".git/hooks/counter.py")]
    assert annotate(name, "--write").exit_code == 2
    assert [each.read_text() for each in victims] == [TEXT, TEXT]


def test_the_project_is_also_the_repository_and_the_home_of_the_analysis(annotate, tmp_path):
    elsewhere = put(tmp_path / "other" / "counter.py")
    (elsewhere.parent / "counter.trace").mkdir()
    at = elsewhere.parent / "counter.trace" / "analysis.json"
    assert annotate(elsewhere, "--write", at=at).exit_code == 0
    (tmp_path / ".git").mkdir()
    sibling = put(tmp_path / "src" / "counter.py")
    assert f"apply the patch in {sibling.parent}" in annotate(sibling).stderr
    assert annotate(sibling, "--write").exit_code == 0
    assert "@atomic_set" in elsewhere.read_text()
    assert "@atomic_set" in sibling.read_text()


def test_a_symbolic_link_stays_one(annotate, tmp_path):
    target = put(tmp_path / "project" / "src" / "counter.py")
    os.symlink(target, "link.py")
    assert annotate("link.py", "--write").exit_code == 0
    assert os.path.islink("link.py")
    assert "@atomic_set" in target.read_text()


@pytest.mark.parametrize(
    ("folder", "reason"),
    [
        ("venv/lib/site-packages", "in an installed package"),
        (sysconfig.get_path("stdlib"), "in the standard library"),
        ("analysis.json", "in an archive"),
    ],
)
def test_other_peoples_code_is_left(annotate, folder, reason):
    done = annotate(f"{folder}/counter.py")
    assert (done.exit_code, done.stdout) == (0, "")
    assert reason in done.stderr


def test_all_files_are_written_or_none(tmp_path, monkeypatch):
    first, second = put(tmp_path / "a.py", "a"), put(tmp_path / "b.py", "b")
    replace = os.replace

    def fail_second(source, target):
        if target == second:
            raise OSError(28, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_second)
    with pytest.raises(Error, match=r"b\.py: No space"):
        write([Change(first, b"a", b"A"), Change(second, b"b", b"B")])
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {
        "a.py": "a",
        "b.py": "b",
    }
