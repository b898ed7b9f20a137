from collections import defaultdict
from collections.abc import Iterator

from atomicinfer.infer.model import Finding, Severity, Step, short
from atomicinfer.infer.observations import Trespass
from atomicinfer.infer.rules.doubts import is_test
from atomicinfer.infer.rules.hazards import Kind
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.rules.wording import finding

_FIX = (
    "Hand the call to the loop with loop.call_soon_threadsafe(), or a coroutine with "
    "asyncio.run_coroutine_threadsafe()."
)


class WrongThread(Kind):
    name, title, precedence = "wrong-thread", "Wrong thread", 85
    meaning = "An event loop, or one of its objects, is used by a thread other than the loop's."

    def findings(self, sharing: Sharing) -> Iterator[Finding]:
        causes: dict[tuple[str, str], list[Trespass]] = defaultdict(list)
        for each in sharing.evidence.trespasses:
            causes[each.parties[0].stack[0].function, each.field].append(each)
        for (function, field), found in causes.items():
            parties = [each.party(()) for each in min(found).parties if each.stack[0].line]
            position, what = parties[0].stack[0], short(field)
            steps = [Step(1, f"waits for {what}", each.stack[0], ()) for each in parties[1:]]
            steps.append(Step(0, f"uses {what} from outside its loop", position, ()))
            message = (
                f"{short(function)} uses {what} from a thread that does not run its event "
                "loop. The loop is not woken, so a task can wait long, or for ever."
            )
            severity: Severity = "warning" if is_test(position) else "error"
            words, identity = (message, _FIX), (function, field)
            yield finding(self.name, severity, [field], words, parties, steps, True, identity)
