"""Infers method guards, in the sense of "Jeeg: Temporal Constraints for the Synchronization of
Concurrent Objects": read off wait loops, or suggested by the order in which methods ran."""

import ast
import builtins
from collections import Counter, defaultdict
from collections.abc import Iterator

from atomicinfer.infer.model import Guard, attribute_of
from atomicinfer.infer.rules.functions import Functions
from atomicinfer.infer.rules.sharing import Sharing

MIN_SUPPORT = 10  # calls that all came after the same method


def declaration(condition: str) -> str:
    """The guard that can replace a wait, if its condition needs nothing but `self`."""
    try:
        tree = ast.parse(condition, mode="eval")
    except (SyntaxError, ValueError, RecursionError):
        return ""
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    others = {name for name in names if not name[0].isupper() and not hasattr(builtins, name)}
    return f"@guarded(lambda self: {condition})" if others == {"self"} else ""


def _waited_for(sharing: Sharing, functions: Functions) -> Iterator[Guard]:
    for wait in sharing.waits:
        if not wait.condition:
            continue
        function = wait.position.function
        fields = sharing.fields_tested(wait)
        for edge in sharing.evidence.calling.edges:  # the condition may call a helper
            if edge.caller == function and f".{attribute_of(edge.callee)}" in wait.condition:
                fields |= functions.reads[edge.callee]
        declared = declaration(wait.condition)
        yield Guard(function, wait.condition, tuple(sorted(fields)), wait.position, False, declared)


def _always_after(sharing: Sharing, functions: Functions) -> Iterator[Guard]:
    """A method that never ran before another had, where that other runs once to an object."""
    calls: Counter[str] = Counter()
    before: dict[str, list[set[str]]] = defaultdict(list)
    for (function, history), count in sharing.evidence.calling.histories.items():
        calls[function] += count
        before[function].append(set(history))
    for function, histories in before.items():
        is_method = attribute_of(function).isidentifier() and function in functions.units_of_work
        if calls[function] < MIN_SUPPORT or not is_method:
            continue
        for earlier in set.intersection(*histories):
            is_once = earlier in before and not any(earlier in each for each in before[earlier])
            if is_once and calls[earlier] < calls[function]:
                name, place = attribute_of(earlier), functions.positions[function]
                declared = f"@guarded(sometime(event({name!r})))"
                yield Guard(function, f"only ever after {name}", (), place, True, declared)


def infer(sharing: Sharing, functions: Functions) -> list[Guard]:
    return sorted({*_waited_for(sharing, functions), *_always_after(sharing, functions)})
