"""Deadlocks, predicted or seen: threads in a cycle, each waiting for what the next one has."""

from collections import defaultdict
from collections.abc import Iterator

from msgspec.structs import replace

from atomicinfer.infer.model import Finding, Severity, Step, owner_of, short
from atomicinfer.infer.observations import Cycle, Nesting
from atomicinfer.infer.rules.doubts import BY_TESTS, is_test
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import awaited, finding, who

# The waits that only the next thread can end. Others may set an event or fill a queue.
_SURE = ("", "end", "result", "room", "done")
_SEEN = "They did deadlock."


def _is_doubted(cycle: Cycle) -> bool:
    """As for a race: it did not happen, and a test takes one of its locks."""
    return not cycle.observed and any(is_test(n.held_at) for n in cycle.nestings if not n.provides)


def _cycles(sharing: Sharing, *, of_locks: bool) -> Iterator[tuple[set[str], list[Cycle]]]:
    """The names of some locks, and the cycles through just those, the most telling first."""
    by_locks: dict[frozenset[str], list[Cycle]] = defaultdict(list)
    for cycle in sharing.evidence.cycles:
        if of_locks != any(nesting.awaits for nesting in cycle.nestings):
            by_locks[frozenset(n.held for n in cycle.nestings if not n.provides)].append(cycle)
    for locks, found in by_locks.items():
        found.sort(key=lambda c: (not c.observed, _is_doubted(c), len(c.nestings), c))
        # Mending the shorter cycle comes first.
        if found[0].observed or not any(o < locks and len(o) > of_locks for o in by_locks):
            yield set(locks), found


def _steps(cycle: Cycle) -> tuple[Step, ...]:
    """Each party takes its lock, or sets out to provide something; then each waits."""
    openings, waits = [], []
    for party, each in enumerate(cycle.nestings):
        if each.provides:
            action = f"is to bring about {awaited(each.held, each.provides)}"
            openings.append(Step(party, action, each.held_at, (), "provide"))
        else:
            outer = each.locks[: each.locks.index(each.held)] if each.held in each.locks else ()
            action = f"takes {short(each.held)}"
            openings.append(Step(party, action, each.held_at, outer, "request"))
        action = f"waits for {awaited(each.taken, each.awaits)}"
        event = "block" if each.awaits else "request"
        waits.append(Step(party, action, each.example.stack[0], each.locks, event))
    return *openings, *waits


def _finding(
    kind: str,
    severity: Severity,
    words: tuple[str, str],
    locks: set[str],
    cycles: list[Cycle],
    sharing: Sharing,
) -> Finding:
    cycle, *others = cycles
    if _is_doubted(cycle):
        severity, words = "warning", (f"{words[0]} {BY_TESTS.reason}", words[1])
    parties = [each.example.party(each.locks) for each in cycle.nestings]
    # The locks also go by their other names in the classes of the cycle.
    lines = (line for n in cycle.nestings for line in (n.held_at, n.example.stack[0]))
    classes = {owner_of(line.function) for line in lines}
    names = {n for lock in locks for n in sharing.all_names(lock) if owner_of(n) in classes}
    return replace(
        finding(kind, severity, locks, words, parties, _steps(cycle), cycle.observed),
        fields=tuple(sorted(locks | names)),
        functions=tuple(sorted({n.example.stack[0].function for c in cycles for n in c.nestings})),
        other_steps=tuple(map(_steps, others)),
        created_at=next(iter(cycle.created_at), None),
    )


class LockOrder(Kind):
    name, title, precedence = "lock-order", "Lock-order cycle", 80
    meaning = "Threads take the same locks in different orders, and can deadlock."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        for locks, cycles in _cycles(sharing, of_locks=True):
            first, orders = cycles[0].nestings[0], dict.fromkeys(map(_order, cycles[0].nestings))
            outcome = "Threads that do so at once can deadlock."
            message = f"{'; '.join(orders)}. {_SEEN if cycles[0].observed else outcome}"
            fix = "Take these locks in one order everywhere, for example sorted by a fixed key."
            if first.held != first.taken:
                fix = (
                    f"Take {short(first.taken)} before {short(first.held)} in "
                    f"{short(first.held_at.function)}, as the other path does, or release the one "
                    "before taking the other."
                )
            yield _finding(self.name, "error", (message, fix), locks, cycles, sharing)


def _order(nesting: Nesting) -> str:
    function, taken = short(nesting.example.stack[0].function), short(nesting.taken)
    if nesting.taken == nesting.held:
        return f"{function} takes one {taken} while it holds another"
    return f"{function} takes {taken} while it holds {short(nesting.held)}"


class WaitUnderLock(Kind):
    name, title, precedence = "wait-under-lock", "Waiting under a lock", 81
    meaning = "A thread holds a lock while it waits for another, which needs that lock."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        for locks, cycles in _cycles(sharing, of_locks=False):
            cycle, first = cycles[0], cycles[0].nestings[0]
            is_timed = any(each.is_timed for each in cycle.nestings)
            is_sure = cycle.observed or (first.awaits in _SURE and not is_timed)
            outcome = f"So both can wait {'until the time-out' if is_timed else 'for ever'}."
            waits = "; ".join(map(_wait, cycle.nestings))
            fix = "Let one of these threads go on without waiting for the other."
            if locks:
                fix = (
                    f"Leave {short(first.held)} before waiting in {who(first.example)}: keep what "
                    "to wait for in a variable, and wait after the `with`."
                )
            words = f"{waits}. {_SEEN if cycle.observed else outcome}", fix
            severity: Severity = "error" if is_sure else "warning"
            yield _finding(self.name, severity, words, locks, cycles, sharing)


def _wait(nesting: Nesting) -> str:
    waiter, what = who(nesting.example), awaited(nesting.taken, nesting.awaits)
    if nesting.provides:
        return f"before that can come, {waiter} needs {what}"
    return f"{waiter} holds {short(nesting.held)} while it waits for {what}"
