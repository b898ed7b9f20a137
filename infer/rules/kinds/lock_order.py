from collections import defaultdict
from collections.abc import Iterator

from atomicinfer.infer.model import Finding, Step, fingerprint, owner_of, short
from atomicinfer.infer.observations import Cycle
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing


class LockOrder(Kind):
    name, title, precedence = "lock-order", "Lock-order cycle", 80
    meaning = "Threads take the same locks in different orders, and can deadlock."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        by_locks: dict[frozenset[str], list[Cycle]] = defaultdict(list)
        for cycle in sharing.evidence.cycles:
            by_locks[frozenset(nesting.held for nesting in cycle.nestings)].append(cycle)
        for locks, cycles in by_locks.items():
            if any(other < locks and len(other) > 1 for other in by_locks):
                continue  # mending the shorter cycle comes first
            cycle = min(cycles, key=lambda each: (not each.observed, len(each.nestings), each))
            names = {name for lock in locks for name in sharing.all_names(lock)}
            lines = (line for n in cycle.nestings for line in (n.held_at, n.example.stack[0]))
            classes = {owner_of(line.function) for line in lines}
            functions = {n.example.stack[0].function for c in cycles for n in c.nestings}
            yield Finding(
                id=fingerprint(self.name, locks),
                kind=self.name,
                severity="error",
                observed=cycle.observed,
                fields=tuple(sorted(locks | {name for name in names if owner_of(name) in classes})),
                functions=tuple(sorted(functions)),
                message=_message(cycle),
                fix=_fix(cycle),
                position=cycle.nestings[0].example.stack[0],
                threads=tuple(nesting.example.party(nesting.locks) for nesting in cycle.nestings),
                steps=_steps(cycle),
                other_steps=tuple(_steps(each) for each in sorted(cycles) if each != cycle),
                created_at=next(iter(cycle.created_at), None),
            )


def _steps(cycle: Cycle) -> tuple[Step, ...]:
    takes, waits = [], []
    for party, each in enumerate(cycle.nestings):
        before = each.locks[: each.locks.index(each.held)]
        takes.append(Step(party, f"takes {short(each.held)}", each.held_at, before, "request"))
        action = f"waits for {short(each.taken)}"
        waits.append(Step(party, action, each.example.stack[0], each.locks, "request"))
    return *takes, *waits


def _message(cycle: Cycle) -> str:
    orders = dict.fromkeys(
        f"{short(n.example.stack[0].function)} takes "
        + (
            f"one {short(n.taken)} while it holds another"
            if n.taken == n.held
            else f"{short(n.taken)} while it holds {short(n.held)}"
        )
        for n in cycle.nestings
    )
    outcome = "They did deadlock." if cycle.observed else "Threads that do so at once can deadlock."
    return f"{'; '.join(orders)}. {outcome}"


def _fix(cycle: Cycle) -> str:
    first = cycle.nestings[0]
    if first.held == first.taken:
        return "Take these locks in one order everywhere, for example sorted by a fixed key."
    return (
        f"Take {short(first.taken)} before {short(first.held)} in "
        f"{short(first.held_at.function)}, as the other path does, or release the one before "
        "taking the other."
    )
