"""Numbers the names of fields, and keeps those that may be the program's data out of the trace.

It runs in the middle of the program, under the same rules as describer.py.
"""

from collections.abc import Callable
from itertools import count
from sys import intern
from types import CodeType

_HIDDEN = "<computed>"
_LONGEST = 200  # of a name; hashing docstrings takes long


class Names:
    def __init__(self, note: Callable[[str, dict[str, object]], None]) -> None:
        self.ids: dict[str, int] = {}
        self._note = note
        self._numbers = count(1)
        self._written = {"views"}  # what the runtime calls the lock of an object's views
        self._hidden: set[str] = set()

    def number(self, name: str) -> int:
        """A name that is in no traced code and no class gets a number of its own, but no text."""
        if name not in self.ids:
            number = next(self._numbers)
            is_written = name in self._written or name.strip("<>") in self._written
            self._note("name", {"id": number, "text": name if is_written else _HIDDEN})
            self.ids.setdefault(intern(name), number)
            if not is_written:
                self._hidden.add(name)
        return self.ids[name]

    def learn(self, names: list[str]) -> None:
        self._written.update(names)
        for name in self._hidden.intersection(names):
            self._note("name", {"id": self.ids[name], "text": name})
            self._hidden.discard(name)

    def learn_code(self, code: CodeType) -> None:
        found = [*code.co_names, *code.co_varnames, *code.co_cellvars, *code.co_freevars]
        constants = list(code.co_consts)
        while constants:
            constant = constants.pop()
            if type(constant) is str and len(constant) <= _LONGEST:
                found.append(constant)
            elif type(constant) is tuple or type(constant) is frozenset:
                constants += constant
        self.learn(found)
