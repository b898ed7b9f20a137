"""Lines for the names in an analysis, which itself places only owners and accesses."""

from collections import defaultdict
from functools import cache
from operator import attrgetter
from pathlib import PureWindowsPath
from typing import NamedTuple

from atomicinfer.infer.model import Analysis, OwnerKind, Position, owner_of
from atomicinfer.infer.reading.extents import Extent, extents


def _definitions(text: str) -> dict[str, Extent]:
    return {each.name: each for each in extents(text.removeprefix("\ufeff"))}


class Place(NamedTuple):
    """A line of a file, or the whole file if `line` is 0."""

    file: str
    line: int

    @classmethod
    def of(cls, position: Position) -> "Place":
        return cls(position.file, position.line)

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file


class Locator:
    """Finds owners, fields and functions. It reads a source only when asked about it."""

    def __init__(self, analysis: Analysis) -> None:
        self._owners = {owner.name: owner for owner in analysis.owners}
        self._texts = {source.path: source.text for source in analysis.sources}
        self._extents = cache(lambda path: _definitions(self._texts[path]))
        self._modules: dict[str, list[str]] = defaultdict(list)
        for path in self._texts:
            self._modules[_module_parts(path)[-1]].append(path)
        # The first access of each, so later lines come first and are overwritten.
        accesses = sorted(
            analysis.accesses, key=attrgetter("position.file", "position.line"), reverse=True
        )
        fields = {each.field: each.position for each in accesses}
        functions = {each.function: each.position for each in analysis.guards}
        functions |= {each.name: each.position for each in analysis.functions}
        functions |= {each.position.function: each.position for each in accesses}
        self._fields = {name: Place.of(position) for name, position in fields.items()}
        self._functions = {name: Place.of(position) for name, position in functions.items()}

    def owner(self, name: str) -> Place | None:
        owner = self._owners.get(name)
        return Place(owner.file, owner.line) if owner and owner.file else None

    def field(self, name: str) -> Place | None:
        """A field's first access, or failing that its owner."""
        return self._fields.get(name) or self.owner(owner_of(name))

    def function(self, name: str) -> Place | None:
        """A function's header, or failing that its first access, or its owner."""
        if found := self.definition(name):
            return Place(found[0], found[1].header)
        return self._functions.get(name) or self.owner(owner_of(name))

    def definition(self, name: str) -> tuple[str, Extent] | None:
        """The file and lines that define a class or function."""
        known = self._functions.get(name) or self.owner(name) or self.owner(owner_of(name))
        parts = name.split(".")
        # A name does not say where its module ends, so try each dot.
        for cut in range(1, len(parts)):
            paths = self._modules.get(parts[cut - 1], [])
            if known:
                paths = [path for path in paths if path == known.file]
            elif len(paths) > 1:
                paths = [path for path in paths if _module_parts(path)[-cut:] == parts[:cut]]
            for path in paths:
                if extent := self._extents(path).get(".".join(parts[cut:])):
                    return path, extent
        return None

    def kind_of_owner(self, position: Position) -> OwnerKind:
        """What holds the function at `position`, for owners that the analysis does not list."""
        scope = position.function.rpartition(".")[0]
        if scope.endswith(".<locals>"):
            return "function"
        is_file = "." not in scope or scope.rpartition(".")[2] == _module_parts(position.file)[-1]
        return "module" if is_file and not self.definition(scope) else "class"


def _module_parts(path: str) -> list[str]:
    # The Windows flavour splits at both kinds of slash, wherever the trace was recorded.
    file = PureWindowsPath(path)
    if file.stem == "__init__" and file.parent.parts:
        return list(file.parent.parts)
    return [*file.parent.parts, file.stem]
