"""The examples in the docs run, and do what the docs say."""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest

from atomicinfer.cli import configuration
from atomicinfer.cli.main import main
from atomicinfer.infer.formats import storage
from atomicinfer.infer.rules.kinds import KINDS
from support import ROOT

PAGES = sorted([ROOT / "README.md", ROOT / "samples/README.md", *ROOT.glob("docs/*.md")])

# The two take turns through a pipe, which the recorder takes for no order.
TWO_THREADS = """
import os, threading

reader, writer = os.pipe()
jobs_in_turn = [lambda: (first(), os.write(writer, b".")), lambda: (os.read(reader, 1), second())]
threads = [threading.Thread(target=job) for job in jobs_in_turn]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
"""


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), flags=re.M | re.S)


def examples(language, *, leave=()):
    return [
        pytest.param(text, id=f"{page.stem}-{index}")
        for page in PAGES
        for index, (kind, text) in enumerate(blocks(page))
        if kind == language and page.stem not in leave
    ]


@pytest.mark.parametrize("source", examples("python", leave=("tutorial", "findings")))
def test_a_python_example_runs(project, source):
    done = project.python(project.write("example.py", source))
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("text", examples("toml"))
def test_a_configuration_example_loads(project, text):
    project.write("pyproject.toml", text)
    assert configuration.load(project.path)


def test_every_key_of_the_configuration_is_documented():
    page = (ROOT / "docs/commands.md").read_text()
    assert [key for key in configuration.KEYS if f"`{key}`" not in page] == []


def test_the_command_lines_parse():
    lines = [
        line
        for page in PAGES
        for kind, text in blocks(page)
        if kind == "sh"
        for line in text.split("\n")
    ]
    commands = [re.split(r"[|>]", line)[0] for line in lines if line.startswith("atomicinfer ")]
    assert commands
    for line in commands:
        _, name, *words = shlex.split(line, comments=True)
        main.commands[name].make_context(name, words)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_finding_has_an_example_of_it(project, kind):
    page = (ROOT / "docs/findings.md").read_text()
    source = re.search(rf"^## {kind}$.*?^```python\n(.*?)^```", page, flags=re.M | re.S)[1]
    options, threads = [], TWO_THREADS
    if kind.endswith("-violation"):  # nothing may keep `confirm` from changing their order
        options, threads = ["--confirm", "--no-jitter"], threads.replace("os.read(reader, 1)", "0")
    project.command("run", "-o", project.trace, *options, project.write("app.py", source + threads))
    assert [finding.kind for finding in storage.load_analysis(project.trace).findings] == [kind]


def test_the_tutorial(project):
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    output = ""
    for kind, text in blocks(ROOT / "docs/tutorial.md"):
        if kind == "python":
            project.write(text.split("\n")[0].removeprefix("# "), text)
        elif kind == "sh":
            done = project.execute("sh", "-ec", text, env=path)
            assert done.returncode == 0, done.stdout + done.stderr
            output = " ".join(done.stdout.split())
        else:
            assert " ".join(text.split()) in output


def anchors(page):
    text = re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.M | re.S)
    headings = re.findall(r"^#+ (.*)$", text, flags=re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```$|`[^`\n]*`", "", page.read_text(), flags=re.M | re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
