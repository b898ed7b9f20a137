"""Attributes as a user meets them: the manual, the sample and a type checker."""

import re

import pytest

from support import ROOT, SAMPLES, alarms

EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/attributes.md").read_text(), re.DOTALL)

TYPED = """
from typing import assert_type
from atomicinfer.runtime import circular, collection, inherited, memoised

class C:
    @property
    @memoised
    def size(self) -> int:
        return 1

    @circular(frozenset())
    def first(self, depth: int) -> frozenset[str]:
        return self.first(depth)

    @inherited("parent", "scope_for")
    def scope(self, name: str) -> "C | None":
        return None

    @collection("children", "own")
    def names(self, found: list[str], prefix: str) -> tuple[str, ...]:
        return tuple(found)

assert_type(C().size, int)
assert_type(C().first(depth=1), frozenset[str])
assert_type(C().scope("x"), C | None)
assert_type(C().names(prefix="x"), tuple[str, ...])
C().first("deep")  # type: ignore[arg-type]
C().names(1)  # type: ignore[arg-type]
"""


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_manuals_examples_run(example):
    exec(example, {"__name__": "example"})


def test_the_recorded_grammar_gives_no_alarm(project):
    done = project.record(SAMPLES / "runtime/grammar.py")
    assert done.stdout == "4 threads agree that 4 of 7 nonterminals are nullable\n"
    assert alarms(project.analysis()) == []


def test_checkers_see_the_users_signatures(project):
    pytest.importorskip("mypy")
    project.write("atomicinfer/__init__.py", "")
    (project.path / "atomicinfer/runtime").symlink_to(ROOT / "runtime")
    project.write("user.py", TYPED)
    options = ("--strict", "--follow-imports=silent", "--cache-dir=/dev/null")
    done = project.python("-m", "mypy", *options, "user.py")
    assert done.returncode == 0, done.stdout
