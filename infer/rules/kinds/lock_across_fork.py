from collections.abc import Iterator

from atomicinfer.infer.model import Finding, Severity, Step, short
from atomicinfer.infer.rules import hangs
from atomicinfer.infer.rules.doubts import is_test
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import finding


class LockAcrossFork(Kind):
    name, title, precedence = "lock-across-fork", "Lock across a fork", 84
    meaning = "A child inherits a lock that another thread may hold, but not that thread."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        holds = sorted(sharing.evidence.holds, reverse=True)
        taken = {(h.lock, h.label): h.parties[0] for h in holds if h.sort == "inherited"}
        exposed = (h for h in holds if h.sort == "exposed" and (h.lock, h.label) in taken)
        for lock, hold in {each.lock: each for each in exposed}.items():
            (fork, holder), child, name = hold.parties, taken[lock, hold.label], short(lock)
            observed = bool(hangs.stalls_on(sharing, lock, "nobody"))
            message = (
                f"{hangs.who(fork)} forks while another thread may hold {name}, as in "
                f"{hangs.who(holder)}. The child takes it in {hangs.who(child)}, and "
                f"{'waited' if observed else 'would wait'} for ever."
            )
            fix = (
                f"Start the child with spawn or forkserver, or give it a new {name} with "
                "os.register_at_fork(after_in_child=...)."
            )
            steps = [
                Step(1, f"takes {name}", holder.stack[0], ()),
                Step(0, "forks", fork.stack[0], ()),
                Step(2, f"in the child, waits for {name}", child.stack[0], ()),
            ]
            severity: Severity = "error" if observed or not is_test(fork.stack[0]) else "warning"
            parties = [each.party(()) for each in (fork, holder, child)]
            yield finding(self.name, severity, [lock], (message, fix), parties, steps, observed)
