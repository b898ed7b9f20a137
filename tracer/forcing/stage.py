"""The threads of a forced run: their locks, and the one way in which they are paused."""

import json
import sys
from _thread import _count, allocate_lock
from collections.abc import Callable
from posix import O_APPEND, O_WRONLY, close, open, write
from time import monotonic, process_time, sleep
from typing import NamedTuple

from atomicinfer.tracer import _probe
from atomicinfer.tracer.forcing.script import BLOCK, SWITCH, Note, Pause, Script

# In seconds: the longest wait, and all of a run's waits in vain; without patience and with it.
_LIMITS = {False: (0.5, 1.0), True: (2.0, 3.0)}
ANY_DEPTH = 1 << 30
_POLL = 0.0005
_IDLE = 0.04  # with little work done for so long, nobody is coming


class Cue(NamedTuple):
    op: int
    site: int
    object: int
    key: int
    value: int


class Actor:
    def __init__(self, number: int) -> None:
        self.number = number
        self.depth = 0
        self.visits: dict[int, int] = {}
        self.last = 0, 0
        """The place and the visit before which a control run makes up for a pause."""
        self.opened = False
        self.has_switched = False
        """It is a greenlet that has just come back."""
        self.wants: tuple[int, str] | None = None
        """The lock that it is waiting for without a time-out, and where."""
        self.follow: Callable[[int], bool] | None = None
        """Is told each Moment, until it gives false."""


def whereabouts() -> str:
    """Of the innermost frame that is the program's own."""
    frame = sys._getframe()
    while frame.f_back:
        package = str(dict.get(frame.f_globals, "__name__")).partition(".")[0]
        if package not in ("atomicinfer", "threading", "contextlib"):
            break
        frame = frame.f_back
    code = frame.f_code
    return f"{code.co_qualname} ({code.co_filename.rpartition('/')[2]}:{frame.f_lineno})"


class Stage:
    """All of it is used under `mutex`, which a pause gives up."""

    def __init__(self, script: Script) -> None:
        self.script = script
        self.mutex = allocate_lock()
        self.actors: dict[int, Actor] = {}
        self.holders: dict[int, list[Actor]] = {}
        """For each lock, once for each time that it is held."""
        blocks = any(place.access == BLOCK for place in script.places)
        self._is_patient = bool(script.tactic and (script.tactic.is_patient or blocks))
        self.longest, self.seconds_left = _LIMITS[self._is_patient]
        self.sleepers = 0
        """Threads in the pause of a control run."""
        self._said: set[tuple[Note, object]] = set()

    def note(self, note: Note, about: object = None, *, once: bool = True) -> None:
        if once:  # `about` is then a number, if anything, or a short text
            if (note, about) in self._said:
                return
            self._said.add((note, about))
        line = json.dumps([note, about]) + "\n"
        try:
            file = open(self.script.report, O_WRONLY | O_APPEND)
            write(file, line.encode())
            close(file)
        except OSError:  # the program has given up its rights, or outlived `confirm`
            pass

    def is_alone(self) -> bool:
        return len(sys._current_frames()) < 2 and not _count() and not self._green_sleep()

    def _green_sleep(self) -> Callable[[float], object] | None:
        is_green = self.script.turns == SWITCH
        return getattr(sys.modules.get("gevent"), "sleep", None) if is_green else None

    def rest(self, seconds: float) -> None:
        self.mutex.release()
        try:
            if green_sleep := self._green_sleep():
                _probe.aside(green_sleep, seconds)
            else:
                sleep(seconds)
        finally:
            self.mutex.acquire()

    def wait(self, is_over: Callable[[], object]) -> float:
        """Until `is_over`, or until waiting seems to be in vain. Gives the seconds."""
        start = checked = monotonic()
        end, work = start + min(self.longest, max(self.seconds_left, _IDLE)), process_time()
        while not is_over() and (now := monotonic()) < end:
            if self.sleepers:  # one that has only just woken has done no work yet either
                checked, work = now, process_time()
            elif now - checked > _IDLE:
                is_idle = process_time() - work < _IDLE / 4
                if is_idle and not self._is_patient:
                    break
                checked, work = now, process_time()
            self.rest(_POLL)
        seconds = monotonic() - start
        self.seconds_left -= 0 if is_over() and not self._is_patient else seconds
        return seconds

    def pause(self, actor: Actor, is_over: Callable[[], object], grace: float = 0) -> None:
        """A wait, and `grace` more, that a control run has to make up for."""
        seconds = self.wait(is_over) + grace
        if grace:
            self.rest(grace)
        self.note(Note.PAUSED, Pause(actor.number, *actor.last, seconds), once=False)

    def cycle(self, start: Actor) -> list[Actor]:
        """The threads that wait for each other's locks, if `start` is one of them."""
        chain = [start]
        while chain[-1].wants and (holders := self.holders.get(chain[-1].wants[0])):
            if holders[-1] in chain:
                return chain if holders[-1] is start and len(chain) > 1 else []
            chain.append(holders[-1])
        return []
