from collections.abc import Iterator

from atomicinfer.infer.model import Finding, Severity, short
from atomicinfer.infer.observations import Cycle, Nesting
from atomicinfer.infer.rules import hangs
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing

# Others may set the event or fill the queue, without the lock.
_SURE = ("", "end", "result", "room", "done")


class WaitUnderLock(Kind):
    name, title, precedence = "wait-under-lock", "Waiting under a lock", 81
    meaning = "A thread holds a lock while it waits for another, which needs that lock."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        for locks, cycles in hangs.cycles(sharing, of_locks=False):
            cycle, first = cycles[0], cycles[0].nestings[0]
            is_sure = first.awaits in _SURE and not any(n.is_timed for n in cycle.nestings)
            severity: Severity = "error" if is_sure or cycle.observed else "warning"
            fix = (
                f"Leave {short(first.held)} before waiting in {hangs.who(first.example)}: keep "
                "what to wait for in a variable, and wait after the `with`."
                if locks
                else "Let one of these threads go on without waiting for the other."
            )
            words = _message(cycle), fix
            yield hangs.of_cycles(self.name, severity, words, locks, cycles, sharing)


def _clause(nesting: Nesting) -> str:
    who, what = hangs.who(nesting.example), hangs.awaited(nesting.taken, nesting.awaits)
    if nesting.provides:
        return f"before that can come, {who} needs {what}"
    return f"{who} holds {short(nesting.held)} while it waits for {what}"


def _message(cycle: Cycle) -> str:
    end = "until the time-out" if any(each.is_timed for each in cycle.nestings) else "for ever"
    outcome = "They did deadlock." if cycle.observed else f"So both can wait {end}."
    return f"{'; '.join(map(_clause, cycle.nestings))}. {outcome}"
