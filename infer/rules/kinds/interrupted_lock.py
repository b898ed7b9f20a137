from collections.abc import Iterator

from atomicinfer.infer.model import Finding, Severity, Step, short
from atomicinfer.infer.rules import hangs
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import finding

_SORTS = {"finaliser": "a finaliser", "signal": "a signal handler"}


class InterruptedLock(Kind):
    name, title, precedence = "interrupted-lock", "Lock taken in an interruption", 82
    meaning = "A finaliser or signal handler takes a plain lock that the interrupted code may hold."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        holds = sorted((h for h in sharing.evidence.holds if h.sort in _SORTS), reverse=True)
        for lock, hold in {each.lock: each for each in holds}.items():
            stalls = hangs.stalls_on(sharing, lock, "itself")
            link = stalls[0].links[-1] if stalls else None
            inner, outer = (link.example, link.holders[0]) if link else hold.parties
            what, name = _SORTS[hold.sort], short(lock)
            message = (
                f"{hangs.who(inner)} takes {name} in {what}, which can run in a thread that holds "
                f"it, as in {hangs.who(outer)}. That thread then waits for itself."
            )
            fix = f"Make {name} an RLock, or let {what} only leave its work in a SimpleQueue."
            steps = [
                Step(1, f"takes {name}", outer.stack[0], ()),
                Step(0, f"interrupts it as {what}, and waits for {name}", inner.stack[0], (lock,)),
            ]
            # The collector runs a finaliser only if its object hangs from a cycle.
            severity: Severity = "error" if link or hold.sort == "signal" else "warning"
            words = message + " It did." * bool(link), fix
            parties = inner.party((lock,)), outer.party(())
            yield finding(self.name, severity, [lock], words, parties, steps, bool(link))
