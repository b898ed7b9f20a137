from collections import defaultdict
from collections.abc import Iterator

from atomicinfer.infer.model import Finding, Step, fingerprint, short
from atomicinfer.infer.observations import Trespass
from atomicinfer.infer.rules.doubts import is_test
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing


class WrongThread(Kind):
    name, title, precedence = "wrong-thread", "Wrong thread", 85
    meaning = "An event loop, or one of its objects, is used by a thread other than the loop's."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        causes: dict[tuple[str, str], list[Trespass]] = defaultdict(list)
        for each in sharing.evidence.trespasses:
            causes[each.parties[0].stack[0].function, each.field].append(each)
        for (function, field), found in causes.items():
            intruder, *waiters = parties = min(found).parties
            position, what = intruder.stack[0], short(field)
            waits = (
                Step(1, f"waits for {what}", each.stack[0], ())
                for each in waiters
                if each.stack[0].line
            )
            yield Finding(
                id=fingerprint(self.name, [function, field]),
                kind=self.name,
                severity="warning" if is_test(position) else "error",
                observed=True,
                fields=(field,),
                functions=(function,),
                message=(
                    f"{short(function)} uses {what} from a thread that does not run its event "
                    "loop. The loop is not woken, so a task can wait long, or for ever."
                ),
                fix=(
                    "Hand the call to the loop with loop.call_soon_threadsafe(), or a coroutine "
                    "with asyncio.run_coroutine_threadsafe()."
                ),
                position=position,
                threads=tuple(each.party(()) for each in parties if each.stack[0].line),
                steps=(*waits, Step(0, f"uses {what} from outside its loop", position, ())),
                created_at=None,
            )
