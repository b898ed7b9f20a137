from collections.abc import Iterator

from atomicinfer.infer.model import Finding, short
from atomicinfer.infer.observations import Cycle
from atomicinfer.infer.rules import hangs
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing


class LockOrder(Kind):
    name, title, precedence = "lock-order", "Lock-order cycle", 80
    meaning = "Threads take the same locks in different orders, and can deadlock."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        for locks, cycles in hangs.cycles(sharing, of_locks=True):
            words = _message(cycles[0]), _fix(cycles[0])
            yield hangs.of_cycles(self.name, "error", words, locks, cycles, sharing)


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
