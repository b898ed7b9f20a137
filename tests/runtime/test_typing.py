"""A type checker sees the user's own signatures through the decorators."""

import pytest

from support import ROOT

UNITS = """
from typing import assert_type
from atomicinfer.runtime import atomic_set, holding, unit_for, unit_of_work

@atomic_set("n")
class C:
    @unit_of_work
    def bare(self, x: int) -> str:
        return ""

    @unit_of_work("n")
    @unit_for("other")
    def named(self, other: "C") -> int:
        with holding((self, "n"), (other, "n")):
            return 1

assert_type(C().bare(x=1), str)
assert_type(C().named(other=C()), int)
C().named(1)  # type: ignore[arg-type]
"""

GUARDS = """
from typing import assert_type
from atomicinfer.runtime import event, guard, guarded, super_guard

@guard("get", (lambda self: self.ready) & super_guard)
class C:
    @guarded(~event("get") | (lambda self: self.ready), timeout=1)
    def get(self, x: int) -> str:
        return ""

assert_type(C().get(x=1), str)
C().get("")  # type: ignore[arg-type]
"""

ATTRIBUTES = """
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


def test_checkers_see_the_users_signatures(project):
    pytest.importorskip("mypy")
    project.write("atomicinfer/__init__.py", "")
    (project.path / "atomicinfer/runtime").symlink_to(ROOT / "runtime")
    programs = {"units.py": UNITS, "guards.py": GUARDS, "attributes.py": ATTRIBUTES}
    for name, text in programs.items():
        project.write(name, text)
    options = "--strict", "--follow-imports=silent", "--cache-dir=/dev/null"
    done = project.python("-m", "mypy", *options, *programs)
    assert done.returncode == 0, done.stdout
