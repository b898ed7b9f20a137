"""A lock that a patch may use, and how each function would write it."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass

from atomicinfer.infer.model import attribute_of
from atomicinfer.infer.reading.syntax import last_name
from atomicinfer.source.annotate.locks.placing import reached_from
from atomicinfer.source.program.entities import Class, Function, Module


@dataclass(frozen=True)
class Lock:
    names: frozenset[str]
    """As the analysis knows it. A wrapper may hold several locks."""
    text: str
    """How it is written; after `self.` or `cls.` if it has an owner. But a new lock with an owner
    is a function that gives each instance's."""
    module: Module
    owner: Class | None
    is_reentrant: bool
    is_new: bool = False
    is_for_tasks: bool = False
    is_of_class: bool = False
    """All instances of the owner share it."""

    @property
    def is_per_instance(self) -> bool:
        """A new lock for each instance of the owner."""
        return self.is_new and self.owner is not None

    def spelled_in(self, function: Function) -> str | None:
        """None if the function cannot get at it."""
        owner, receiver = self.owner, function.receiver
        is_method = function.owner is not None and owner in function.owner.lineage
        if self.is_new:
            name = reached_from(function.module, self.module, self.text)
            if name and owner:
                return f"{name}({receiver})" if is_method and receiver else None
            return name
        if owner is None:
            return self.text if function.module is self.module else None
        if function.owner is None or not is_method:
            is_visible = function.module is self.module and "." not in owner.qualname
            return f"{owner.qualname}.{self.text}" if is_visible and self.is_of_class else None
        if self.text.startswith("__") and function.owner is not owner:
            return None  # it would be mangled with another class's name
        if receiver:
            return f"{receiver}.{self.text}"
        given = None if "staticmethod" in function.decorators else function.first_parameter
        start = given or function.owner.qualname
        return f"{start}.{self.text}" if self.is_of_class and "<" not in start else None

    def is_taken_by(self, function: Function, node: ast.AST) -> bool:
        """A `with` of it, or its `acquire()`."""
        if isinstance(node, ast.With | ast.AsyncWith):
            taken = [item.context_expr for item in node.items]
        elif isinstance(node, ast.Attribute) and node.attr == "acquire":
            taken = [node.value]
        else:
            return False
        found = (last_name(each.func if isinstance(each, ast.Call) else each) for each in taken)
        return any(self.is_called(each) or self.is_called(function.mangle(each)) for each in found)

    def is_among(self, held: Iterable[str] | None) -> bool:
        return not self.names.isdisjoint(held or ())

    def is_called(self, word: str) -> bool:
        return word in {*map(attribute_of, self.names), attribute_of(self.text.removesuffix("()"))}


def table_of(function: str) -> str:
    """The name of the global in which `_lock_of` keeps the instances' locks."""
    return function.replace("_lock_of", "_instance_locks")
