from collections.abc import Iterator

from atomicinfer.infer.model import Finding, Severity, Step, short
from atomicinfer.infer.observations import Link, Stall
from atomicinfer.infer.rules import hangs
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import finding

_ENDINGS = {
    "itself": "It holds that lock itself, and it is not re-entrant.",
    "nobody": "No thread was seen to be about to provide that.",
    "running": "That thread was still busy when the program was stopped.",
}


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
    where = f" in {hangs.who(link.example)}" * bool(link.example.stack[0].line)
    clause = f"{link.example.thread} waits{where} for {hangs.awaited(link.name, link.awaits)}"
    for holder in link.holders if not link.awaits else ():
        clause += f", which {holder.thread} took in {hangs.who(holder)}"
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
            action = f"waits for {hangs.awaited(link.name, link.awaits)}"
            steps.append(Step(at, action, link.example.stack[0], link.locks))
        what, who = hangs.awaited(last.name, last.awaits), hangs.who(last.example)
        fix = f"Make sure that every way out brings about {what}, or wait with a time-out in {who}."
        if not last.awaits:
            fix = f"Release {what} before anything slow, and never take it twice in one thread."
        is_sure = stall.ending == "itself" or (stall.ending == "nobody" and stall.is_total)
        severity: Severity = "error" if is_sure else "warning"
        names = [each.name for each in links if not each.name.endswith(">")]
        words = f"{'; '.join(map(_clause, links))}. {_ENDINGS[stall.ending]}", fix
        return finding(self.name, severity, names, words, parties, steps, observed=True)
