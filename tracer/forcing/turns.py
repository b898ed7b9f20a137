"""Forces a schedule on asyncio tasks, which can be held only where they are about to go on.

Each task's coroutine runs inside a Reins, which asks a gate before it lets the next step begin.
"""

import sys
from collections.abc import Coroutine, Generator
from time import monotonic
from typing import Any

from atomicinfer.tracer.forcing.script import INSIDE, Note, Part, Pause, Tactic
from atomicinfer.tracer.forcing.stage import Cue, Stage
from atomicinfer.tracer.forcing.window import are_same

_LOOPS = {"asyncio.base_events": "BaseEventLoop", "uvloop": "Loop"}
_POLL = 0.001
_LINGER = 0.005  # seconds for which a rival that has come may go on
_PATIENCE = 0.3  # seconds for which the others wait for an operation that is to run alone
_MOST_WINDOWS = 24


class Reins(Coroutine[Any, Any, Any]):
    def __init__(self, inner: Coroutine[Any, Any, Any], gate: "Gate") -> None:
        self._inner, self._gate = inner, gate
        self._nap: Generator[Any, None, Any] | None = None
        self.parent = gate.running

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def __await__(self) -> Generator[Any, None, Any]:
        return self._inner.__await__()

    def is_under(self, other: "Reins | None") -> bool:
        task: Reins | None = self
        while task and task is not other:
            task = task.parent
        return task is not None

    def _step(self, method: Any, *arguments: Any) -> Any:
        gate = self._gate
        outer, gate.running = gate.running, self
        try:
            return method(*arguments)
        except BaseException:
            gate.has_ended(self)
            raise
        finally:
            gate.running = outer

    def send(self, value: Any) -> Any:
        if self._nap:
            next(self._nap, None)
        if not self._gate.holds(self):
            self._nap = None
            return self._step(self._inner.send, value)
        self._nap = sys.modules["asyncio"].sleep(_POLL).__await__()
        return next(self._nap)

    def throw(self, *error: Any) -> Any:
        if self._nap:
            self._nap.close()
        self._nap = None
        return self._step(self._inner.throw, *error)

    def close(self) -> None:
        self._inner.close()


class Gate:
    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.running: Reins | None = None
        self._pending = dict(_LOOPS)

    def look_around(self) -> None:
        """Put reins on the tasks of the loops that have been loaded."""
        for module, name in list(self._pending.items()):
            if loop := getattr(sys.modules.get(module), "__dict__", {}).get(name):
                del self._pending[module]
                loop.create_task = self._with_reins(loop.create_task)

    def _with_reins(self, create_task: Any) -> Any:
        def create(loop: Any, coro: Any, **options: Any) -> Any:
            is_valid = isinstance(coro, Coroutine)
            return create_task(loop, Reins(coro, self) if is_valid else coro, **options)

        return create

    def visit(self, cue: Cue, places: list[int]) -> None:
        raise NotImplementedError

    def holds(self, task: Reins) -> bool:
        raise NotImplementedError

    def has_ended(self, task: Reins) -> None:
        raise NotImplementedError


class _Window:
    def __init__(self, task: Reins, first: Cue) -> None:
        self.task, self.first = task, first
        self.progress: dict[Reins | None, int] = {}
        self.has_met = self.was_held = False


class Overtaking(Gate):
    """Holds a task at the await after its first step, until a rival has done its part."""

    def __init__(self, stage: Stage, tactic: Tactic) -> None:
        super().__init__(stage)
        self._places = places = stage.script.places
        self._rivals = [at for at, place in enumerate(places) if place.part == Part.RIVAL]
        self._tactic = tactic
        self._windows: dict[Reins, _Window] = {}
        self._held: _Window | None = None
        self._seen = self._forced = 0
        self._since = self._due = 0.0

    def _meets(self, window: _Window, at: int, cue: Cue) -> bool:
        return are_same(self._places[0], window.first, self._places[at], cue) is not False

    def visit(self, cue: Cue, places: list[int]) -> None:
        task, last = self.running, len(self._places) - 1
        is_second = last in places or (0 in places and self._places[last].access == INSIDE)
        for window in list(self._windows.values()):
            is_own = task is window.task or (self.stage.script.hands_on and not task)
            if is_own and is_second and self._meets(window, last, cue):
                del self._windows[window.task]
            elif task is not window.task and not window.has_met:
                self._intrude(window, cue, places)
        if 0 in places and task:
            self._open(task, cue)

    def _intrude(self, window: _Window, cue: Cue, places: list[int]) -> None:
        done = window.progress.get(self.running, 0)
        if self._rivals[done] in places and self._meets(window, self._rivals[done], cue):
            window.progress[self.running] = done + 1
            window.has_met = done + 1 == len(self._rivals)
        if window.has_met:
            self.stage.note(Note.REACHED)
        if window.has_met and window is self._held:
            self._due = monotonic() + _LINGER * self._tactic.lead

    def _open(self, task: Reins, cue: Cue) -> None:
        self._seen += 1
        if self._seen.bit_count() == 1:
            self.stage.note(Note.WINDOWS, self._seen)
        known = self._windows.get(task)
        is_new = not known or known.first.key != cue.key or known.first.object != cue.object
        if self._seen > self._tactic.skips and is_new and not (known and known.has_met):
            self._windows[task] = _Window(task, cue)
        if len(self._windows) > _MOST_WINDOWS:
            del self._windows[next(iter(self._windows))]

    def holds(self, task: Reins) -> bool:
        now, stage = monotonic(), self.stage
        if self._held and now >= self._due:
            seconds = self._due - self._since
            stage.seconds_left -= 0 if self._held.has_met else seconds
            stage.note(Note.PAUSED, Pause(0, 0, self._seen, seconds), once=False)
            self._held = None
        # The second step may wait for the end of a task that the first party made.
        parent = task.parent if stage.script.hands_on else None
        window = self._windows.get(task) or (self._windows.get(parent) if parent else None)
        may_force = stage.seconds_left > 0 and self._forced < _MOST_WINDOWS and not self._held
        if window and may_force and not (window.has_met or window.was_held):
            self._held, self._since, self._due = window, now, now + stage.longest
            self._forced, window.was_held = self._forced + 1, True
        return window is not None and window is self._held

    def has_ended(self, task: Reins) -> None:
        if not self.stage.script.hands_on:
            self._windows.pop(task, None)


class Aloneness(Gate):
    """Keeps the other tasks out while one is in the window: a race across an await is seldom rare.

    A task that the one inside is waiting for gets in after a while, and is not kept out again.
    """

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.holder: Reins | None = None
        self._pauses = list(stage.script.pauses)
        self._rivals: set[Reins | None] = set()
        self._needed: set[Reins] = set()
        self._visits = 0
        self._until = self._rests_until = 0.0

    def visit(self, cue: Cue, places: list[int]) -> None:
        parts = {self.stage.script.places[at].part for at in places}
        task, has_no_end = self.running, self.stage.script.places[-1].access == INSIDE
        self._rivals.add(task)
        if Part.SECOND in parts and (not task or task.is_under(self.holder)) and not has_no_end:
            self.holder = None
        if Part.FIRST in parts and task and self.holder in (None, task):
            self._visits += 0 in places
            due = [each for each in self._pauses if each.visit <= self._visits]
            self._pauses = self._pauses[len(due) :]
            for each in due:
                self.stage.note(Note.PAUSED, each, once=False)
            self._rests_until = max(self._rests_until, monotonic()) + sum(p.seconds for p in due)
            self.holder, self._until = task, self._rests_until + _PATIENCE

    def holds(self, task: Reins) -> bool:
        if not self.holder:
            return False
        if task.is_under(self.holder):
            return monotonic() < self._rests_until
        if task in self._needed and task not in self._rivals:
            return False
        if monotonic() < self._until and self.stage.seconds_left > 0:
            return True
        if task in self._rivals:
            self.holder, self.stage.seconds_left = None, self.stage.seconds_left - _PATIENCE
        self._needed.add(task)
        return False

    def has_ended(self, task: Reins) -> None:
        if task is self.holder:
            self.holder = None
