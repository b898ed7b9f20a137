"""What the kinds of hang share: their words, their steps, and which waits are worth telling of."""

from collections import defaultdict
from collections.abc import Iterator

from msgspec.structs import replace

from atomicinfer.infer.model import Finding, Severity, Step, owner_of, short
from atomicinfer.infer.observations import Cycle, Example, Nesting, Stall
from atomicinfer.infer.rules.doubts import BY_TESTS, is_test
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import finding

_AWAITED = {
    "": "{}",
    "end": "the end of {}",
    "result": "the result of {}",
    "event": "{} to be set",
    "room": "room in {}",
    "item": "an item from {}",
    "done": "all items of {} to be done",
    "notice": "a notify on {}",
    "permit": "a permit of {}",
    "change": "a change of {}",
}


def awaited(name: str, sort: str) -> str:
    """One that nothing holds goes by its class."""
    last = name.rpartition(".")[2]
    what = f"a {last.strip('<>')}" if last.startswith("<") else short(name)
    is_all = sort == "end" and last == "<object>"
    return "the threads that are no daemons" if is_all else _AWAITED[sort].format(what)


def who(example: Example) -> str:
    known = [each for each in example.stack if each.line]
    return short(known[0].function) if known else example.thread


def _is_doubted(cycle: Cycle) -> bool:
    """As for a race: it did not happen, and a test takes one of its locks."""
    return not cycle.observed and any(is_test(n.held_at) for n in cycle.nestings if not n.provides)


def cycles(sharing: Sharing, *, of_locks: bool) -> Iterator[tuple[set[str], list[Cycle]]]:
    """The names of some locks, and the cycles through just those, the most telling first."""
    by_locks: dict[frozenset[str], list[Cycle]] = defaultdict(list)
    for cycle in sharing.evidence.cycles:
        if of_locks != any(nesting.awaits for nesting in cycle.nestings):
            by_locks[frozenset(n.held for n in cycle.nestings if not n.provides)].append(cycle)
    for locks, found in by_locks.items():
        found.sort(
            key=lambda each: (not each.observed, _is_doubted(each), len(each.nestings), each)
        )
        # Mending the shorter cycle comes first.
        if found[0].observed or not any(o < locks and len(o) > of_locks for o in by_locks):
            yield set(locks), found


def _fields(sharing: Sharing, locks: set[str], cycle: Cycle) -> tuple[str, ...]:
    """With their other names in the classes of the cycle."""
    names = {name for lock in locks for name in sharing.all_names(lock)}
    lines = (line for n in cycle.nestings for line in (n.held_at, n.example.stack[0]))
    classes = {owner_of(line.function) for line in lines}
    return tuple(sorted(locks | {name for name in names if owner_of(name) in classes}))


def _opening(party: int, nesting: Nesting) -> Step:
    held, locks = nesting.held, nesting.locks
    if nesting.provides:
        action = f"is to bring about {awaited(held, nesting.provides)}"
        return Step(party, action, nesting.held_at, (), "provide")
    before = locks[: locks.index(held)] if held in locks else ()
    return Step(party, f"takes {short(held)}", nesting.held_at, before, "request")


def _steps(cycle: Cycle) -> tuple[Step, ...]:
    waits = (
        Step(
            party,
            f"waits for {awaited(each.taken, each.awaits)}",
            each.example.stack[0],
            each.locks,
            "block" if each.awaits else "request",
        )
        for party, each in enumerate(cycle.nestings)
    )
    return *(_opening(party, each) for party, each in enumerate(cycle.nestings)), *waits


def of_cycles(
    kind: str,
    severity: Severity,
    words: tuple[str, str],
    locks: set[str],
    found: list[Cycle],
    sharing: Sharing,
) -> Finding:
    cycle, *others = found
    parties = [nesting.example.party(nesting.locks) for nesting in cycle.nestings]
    functions = {n.example.stack[0].function for each in found for n in each.nestings}
    if _is_doubted(cycle):
        severity, words = "warning", (f"{words[0]} {BY_TESTS.reason}", words[1])
    return replace(
        finding(kind, severity, locks, words, parties, _steps(cycle), cycle.observed),
        fields=_fields(sharing, locks, cycle),
        functions=tuple(sorted(functions)),
        other_steps=tuple(map(_steps, others)),
        created_at=next(iter(cycle.created_at), None),
    )


def stalls_on(sharing: Sharing, lock: str, ending: str) -> list[Stall]:
    """Those whose last thread waits for this lock, which it or an ended thread holds."""
    ends = (each for each in sharing.evidence.stalls if each.ending == ending)
    return sorted(each for each in ends if each.links[-1].name == lock)
