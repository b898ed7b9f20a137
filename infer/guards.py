"""Infers method guards, in the sense of "Jeeg: Temporal Constraints for the Synchronization of
Concurrent Objects": read off wait loops, or suggested by the order in which methods ran."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from atomicinfer.infer.evidence import waits
from atomicinfer.infer.evidence.sharing import Sharing
from atomicinfer.infer.functions import Functions
from atomicinfer.infer.model import Guard, attribute_of

MIN_SUPPORT = 10  # calls that all came after the same method


def _waited_for(sharing: Sharing, functions: Functions) -> Iterator[Guard]:
    for wait in sharing.waits():
        if not wait.condition:
            continue
        function = wait.position.function
        fields = sharing.fields_tested(wait)
        for helper, edges in functions.callers.items():
            is_called = any(edge.caller == function for edge in edges)
            if is_called and f".{attribute_of(helper)}" in wait.condition:
                fields |= functions.reads.get(helper, set())
        declaration = waits.declaration(wait.condition)
        yield Guard(
            function, wait.condition, tuple(sorted(fields)), wait.position, False, declaration
        )


def _always_after(sharing: Sharing, functions: Functions) -> Iterator[Guard]:
    """A method that never ran before another had, where that other runs once to an object."""
    calls: Counter[str] = Counter()
    before: dict[str, list[set[str]]] = defaultdict(list)
    for (function, history), count in sharing.evidence.calling.histories.items():
        calls[function] += count
        before[function].append(set(history))
    for function, histories in before.items():
        name = attribute_of(function)
        if (
            calls[function] < MIN_SUPPORT
            or not name.isidentifier()
            or function not in functions.units_of_work
        ):
            continue
        for earlier in set.intersection(*histories):
            is_once = earlier in before and not any(earlier in each for each in before[earlier])
            if is_once and calls[earlier] < calls[function]:
                yield Guard(
                    function,
                    f"only ever after {attribute_of(earlier)}",
                    (),
                    functions.places[function],
                    True,
                    f"@guarded(sometime(event({attribute_of(earlier)!r})))",
                )


def infer(sharing: Sharing, functions: Functions) -> list[Guard]:
    return sorted({*_waited_for(sharing, functions), *_always_after(sharing, functions)})
