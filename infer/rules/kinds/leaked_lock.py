from collections.abc import Iterator

from atomicinfer.infer.model import Finding, Severity, Step, short
from atomicinfer.infer.rules import hangs
from atomicinfer.infer.rules.doubts import is_test
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import finding


class LeakedLock(Kind):
    name, title, precedence = "leaked-lock", "Lock left held", 83
    meaning = "A lock is never released, so whoever wants it next waits for ever."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        evidence = sharing.evidence
        leaks = {h.lock: h.parties[0] for h in sorted(evidence.holds) if h.sort == "leak"}
        ends = (each.links[-1] for each in sorted(evidence.stalls) if each.ending == "ended")
        takers = {link.name: link.holders[0] for link in ends if not link.awaits} | leaks
        for lock, taker in takers.items():
            stalls = hangs.stalls_on(sharing, lock, "ended")
            stalls += hangs.stalls_on(sharing, lock, "itself")
            waiters = [each.links[-1].example for each in stalls[:1]]
            name, who = short(lock), hangs.who(taker)
            how = "an exception skips its release" if lock in leaks else "its thread ends with it"
            waited = (f"{hangs.who(each)} waited for it" for each in waiters)
            fate = next(waited, "Whoever wants it next waits")
            message = f"{who} takes {name}, and {how}. {fate} for ever."
            steps = [Step(0, f"takes {name}, and never releases it", taker.stack[0], ())]
            steps += [Step(1, f"waits for {name}", each.stack[0], ()) for each in waiters]
            severity: Severity = "error" if waiters or not is_test(taker.stack[0]) else "warning"
            fix = f"Take {name} in a `with` statement in {who}, or release it in `finally`."
            parties, words = [each.party(()) for each in (taker, *waiters)], (message, fix)
            yield finding(self.name, severity, [lock], words, parties, steps, bool(waiters))
