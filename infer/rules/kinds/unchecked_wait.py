from collections.abc import Iterator

from msgspec.structs import replace

from atomicinfer.infer.model import Finding, Party, Step, short
from atomicinfer.infer.observations import Use, Wait
from atomicinfer.infer.rules.guards import declaration
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import finding, step


class UncheckedWait(Kind):
    name, title, precedence = "unchecked-wait", "Unchecked wait", 90
    meaning = "A thread goes on after waking without checking what it waited for."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        """A helper that a loop calls under a lock is taken to be re-checked by that loop."""
        looped = {e.callee for e in sharing.evidence.calling.edges if e.in_loop and e.locks}
        for wait in sharing.waits:
            function = wait.position.function
            if wait.is_rechecked or function in looped:
                continue
            fields = sharing.fields_tested(wait)
            uses = (use for field in sorted(fields) for use in sharing.uses[field])
            tests = (use for use in uses if use.position.function == function)
            rivals = (each for use in tests for each in sharing.rivals.get(use, ()))
            # A thread that acts on the same check is the likeliest to undo what was waited for.
            writers = [each for each in rivals if each.use.writes]
            writers.sort(key=lambda each: each.use.position.function != function)
            rival = next(iter(writers), None)
            names = fields or sharing.takes[function]
            held = rival.own_party.locks if rival else ()
            thread = rival.own_party.thread if rival else "a waiting thread"
            waiter = Party(thread, (wait.position,), held)
            parties, words = (waiter, rival.party) if rival else (waiter,), _words(wait)
            every = [_steps(wait, held, each.use) for each in writers]
            steps, *others = every or [_steps(wait, ())]
            identity = function, wait.receiver, wait.condition
            yield replace(
                finding(self.name, "warning", names, words, parties, steps, identity=identity),
                functions=(function,),
                other_steps=tuple(others),
                created_at=rival.created_at if rival else None,
            )


def _steps(wait: Wait, locks: tuple[str, ...], rival: Use | None = None) -> tuple[Step, ...]:
    between = [step(1, rival, " first")] if rival else []
    waiting = Step(0, "waits, and is notified", wait.position, locks, "wait")
    return waiting, *between, Step(0, "goes on without checking", wait.position, locks, "request")


def _words(wait: Wait) -> tuple[str, str]:
    who, guard = short(wait.position.function), declaration(wait.condition)
    fix = f"Wait in a `while` loop, or with wait_for(lambda: {wait.condition or '...'})."
    fix += f" Or declare the method {guard}, from atomicinfer.runtime." * bool(guard)
    if not wait.condition:
        blind = f"{who} waits on {wait.receiver} without checking for anything"
        return f"{blind}, so it misses a notify that comes early.", fix
    unchecked = f"{who} waits for `{wait.condition}` but does not check it again on waking"
    return f"{unchecked}, and another thread can get the lock first and undo it.", fix
