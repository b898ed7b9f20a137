"""Hangs with no cycle of threads: a wait that nobody can end, or that was seen not to end."""

from collections.abc import Iterator

from atomicinfer.infer.model import Finding, Severity, Step, short
from atomicinfer.infer.observations import Link, Stall
from atomicinfer.infer.rules.doubts import is_test
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import awaited, finding, who

_SORTS = {"finaliser": "a finaliser", "signal": "a signal handler"}
_ENDINGS = {
    "itself": "It holds that lock itself, and it is not re-entrant.",
    "nobody": "No thread was seen to be about to provide that.",
    "running": "That thread was still busy when the program was stopped.",
}


def _stalls_on(sharing: Sharing, lock: str, ending: str) -> list[Stall]:
    """Those whose last thread waits for this lock, which it or an ended thread holds."""
    ends = (each for each in sharing.evidence.stalls if each.ending == ending)
    return sorted(each for each in ends if each.links[-1].name == lock)


class InterruptedLock(Kind):
    name, title, precedence = "interrupted-lock", "Lock taken in an interruption", 82
    meaning = "A finaliser or signal handler takes a plain lock that the interrupted code may hold."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        holds = sorted((h for h in sharing.evidence.holds if h.sort in _SORTS), reverse=True)
        for lock, hold in {each.lock: each for each in holds}.items():
            stalls = _stalls_on(sharing, lock, "itself")
            link = stalls[0].links[-1] if stalls else None
            inner, outer = (link.example, link.holders[0]) if link else hold.parties
            what, name = _SORTS[hold.sort], short(lock)
            message = (
                f"{who(inner)} takes {name} in {what}, which can run in a thread that holds "
                f"it, as in {who(outer)}. That thread then waits for itself."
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


class LeakedLock(Kind):
    name, title, precedence = "leaked-lock", "Lock left held", 83
    meaning = "A lock is never released, so whoever wants it next waits for ever."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        evidence = sharing.evidence
        leaks = {h.lock: h.parties[0] for h in sorted(evidence.holds) if h.sort == "leak"}
        ends = (each.links[-1] for each in sorted(evidence.stalls) if each.ending == "ended")
        takers = {link.name: link.holders[0] for link in ends if not link.awaits} | leaks
        for lock, taker in takers.items():
            stalls = _stalls_on(sharing, lock, "ended")
            stalls += _stalls_on(sharing, lock, "itself")
            waiters = [each.links[-1].example for each in stalls[:1]]
            name, holder = short(lock), who(taker)
            how = "an exception skips its release" if lock in leaks else "its thread ends with it"
            waited = (f"{who(each)} waited for it" for each in waiters)
            fate = next(waited, "Whoever wants it next waits")
            message = f"{holder} takes {name}, and {how}. {fate} for ever."
            steps = [Step(0, f"takes {name}, and never releases it", taker.stack[0], ())]
            steps += [Step(1, f"waits for {name}", each.stack[0], ()) for each in waiters]
            severity: Severity = "error" if waiters or not is_test(taker.stack[0]) else "warning"
            fix = f"Take {name} in a `with` statement in {holder}, or release it in `finally`."
            parties, words = [each.party(()) for each in (taker, *waiters)], (message, fix)
            yield finding(self.name, severity, [lock], words, parties, steps, bool(waiters))


class LockAcrossFork(Kind):
    name, title, precedence = "lock-across-fork", "Lock across a fork", 84
    meaning = "A child inherits a lock that another thread may hold, but not that thread."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        holds = sorted(sharing.evidence.holds, reverse=True)
        taken = {(h.lock, h.label): h.parties[0] for h in holds if h.sort == "inherited"}
        exposed = (h for h in holds if h.sort == "exposed" and (h.lock, h.label) in taken)
        for lock, hold in {each.lock: each for each in exposed}.items():
            (fork, holder), child, name = hold.parties, taken[lock, hold.label], short(lock)
            observed = bool(_stalls_on(sharing, lock, "nobody"))
            message = (
                f"{who(fork)} forks while another thread may hold {name}, as in "
                f"{who(holder)}. The child takes it in {who(child)}, and "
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


def _is_stuck(stall: Stall) -> bool:
    """A worker that waits for work is idle, unless a lock's waiter or the main thread needs it."""
    first, last = stall.links[0], stall.links[-1]
    wants_lock = any(not each.awaits for each in stall.links)
    is_main = first.example.thread == "MainThread"
    if not any(each.line for link in stall.links for each in link.example.stack):
        return False
    if stall.ending == "itself":
        return bool(last.example.stack[0].line)
    if stall.ending == "running":
        return wants_lock and stall.stop != "stopped"
    is_done = last.awaits == "end"  # the threads that it waited for were not stuck
    has_served = is_done or (len(stall.links) == 1 and stall.stop != "timed out")  # until Ctrl-C
    is_over = stall.is_total or stall.stop == "timed out"
    return stall.ending == "nobody" and (wants_lock or (is_main and is_over and not has_served))


def _clause(link: Link) -> str:
    where = f" in {who(link.example)}" * bool(link.example.stack[0].line)
    clause = f"{link.example.thread} waits{where} for {awaited(link.name, link.awaits)}"
    for holder in link.holders if not link.awaits else ():
        clause += f", which {holder.thread} took in {who(holder)}"
    return clause


class Hang(Kind):
    name, title, precedence = "hang", "Hang", 86
    meaning = "A thread was still waiting, with no time-out, when the program was stopped."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        told = {each.lock for each in sharing.evidence.holds if each.sort != "inherited"}
        causes: dict[tuple[str, str], Stall] = {}
        stuck = filter(_is_stuck, sharing.evidence.stalls)
        for stall in sorted(stuck, key=lambda each: (len(each.links), each)):
            last = stall.links[-1]
            if last.awaits or stall.ending == "running" or last.name not in told:
                causes[last.name, last.example.stack[0].function] = stall
        return map(self._finding, causes.values())

    def _finding(self, stall: Stall) -> Finding:
        links, last = stall.links, stall.links[-1]
        parties = [each.example.party(each.locks) for each in links]
        parties += [each.party(()) for each in last.holders if stall.ending == "running"]
        steps: list[Step] = []
        for at, link in enumerate(links):
            for holder in link.holders if not link.awaits else ():
                party = min(at + 1, len(parties) - 1)
                steps.insert(0, Step(party, f"takes {short(link.name)}", holder.stack[0], ()))
            action = f"waits for {awaited(link.name, link.awaits)}"
            steps.append(Step(at, action, link.example.stack[0], link.locks))
        what, waiter = awaited(last.name, last.awaits), who(last.example)
        fix = f"Release {what} before anything slow, and never take it twice in one thread."
        if last.awaits:
            otherwise = f"wait with a time-out in {waiter}"
            fix = f"Make sure that every way out brings about {what}, or {otherwise}."
        is_sure = stall.ending == "itself" or (stall.ending == "nobody" and stall.is_total)
        severity: Severity = "error" if is_sure else "warning"
        names = [each.name for each in links if not each.name.endswith(">")]
        words = f"{'; '.join(map(_clause, links))}. {_ENDINGS[stall.ending]}", fix
        return finding(self.name, severity, names, words, parties, steps, observed=True)
