"""Runs calls in threads that take turns. Every emitted test holds a copy of what follows."""

import dis
import linecache
import sys
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any


def place_of(frame: FrameType, event: str) -> tuple[str, str, str]:
    """A function, the text of its line, and "call", "line", "store" or "return"."""
    code = frame.f_code
    if event == "opcode":
        name = dis.opname[code.co_code[frame.f_lasti]]
        event = "store" if name.startswith("STORE") and "FAST" not in name else ""
    return code.co_name, linecache.getline(code.co_filename, frame.f_lineno or 0).strip(), event


def interleave(
    calls: Sequence[Callable[[], object]],
    turns: Sequence[Any],
    wait: Callable[[threading.Semaphore, int], bool] = lambda halted, _: halted.acquire(timeout=3),
) -> tuple[list[Any], bool]:
    """What each call returned or raised, and whether every turn went as far as it should.

    A turn is a call's index and then, unless it runs to its end, a place and which visit there to
    stop before. If `wait` gives up on a thread, which a lock may block, the next turn begins.
    """
    results: list[Any] = [TimeoutError("it hangs")] * len(calls)
    stops = [
        [tuple(stop) for who, *stop in turns if who == at and stop] for at in range(len(calls))
    ]
    go, halted = ([threading.Semaphore(0) for _ in calls] for _ in range(2))

    def run(party: int) -> None:
        own, visits = stops[party], Counter[object]()

        def trace(frame: FrameType, event: str, _: object) -> Any:
            if all(frame.f_code.co_name != stop[0] for stop in own):
                return None
            frame.f_trace, frame.f_trace_opcodes = trace, True
            visits[place := place_of(frame, event)] += 1
            if own[0] == (*place, visits[place]):
                del own[0]
                halted[party].release()
                go[party].acquire()
            return trace

        go[party].acquire()
        sys.settrace(trace)
        try:
            results[party] = calls[party]()
        except BaseException as error:
            results[party] = error
        halted[party].release(len(turns))

    # Python 3.12 must hear of opcodes beforehand, and crashes if an untraced frame runs so.
    unstarted: Any = (each for each in calls)
    unstarted.gi_frame.f_trace_opcodes = True
    threads = [threading.Thread(target=run, args=(at,), daemon=True) for at in range(len(calls))]
    for thread in threads:
        thread.start()
    is_followed = True
    for party, *_ in turns:
        go[party].release()
        is_followed &= wait(halted[party], threads[party].native_id or 0)
    for thread in threads:
        thread.join(5)
    return results, is_followed and not any(stops)
