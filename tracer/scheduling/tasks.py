"""Holds asyncio tasks, which can be done only where they are about to go on.

Each task's coroutine runs inside a Gate, which asks the scheduler before each step.
"""

import sys
from collections.abc import Coroutine, Generator
from typing import Any

from atomicinfer.tracer import _probe
from atomicinfer.tracer.scheduling.follower import Task

POLL = 0.001
_LOOPS = {"asyncio.base_events": "BaseEventLoop", "uvloop": "Loop"}


def _finish(future: Any) -> None:
    if not future.done():
        future.set_result(None)


class Gate(Coroutine[Any, Any, Any]):
    def __init__(self, inner: Coroutine[Any, Any, Any], loop: Any) -> None:
        self._inner, self._loop = inner, loop
        self.was_held = self.can_be_held = False
        self.outer: Task | None = None
        """What its thread ran before this step."""
        self.task: Task | None = _probe.as_helper("make_task", None)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def __await__(self) -> Generator[Any, None, Any]:
        return self._inner.__await__()

    def _step(self, method: Any, *arguments: Any) -> Any:
        self.was_held = bool(_probe.as_helper("resume_task", self))
        if self.was_held:  # not by asyncio.sleep, which tests replace
            future = self._loop.create_future()
            self._loop.call_later(POLL, _finish, future)
            future._asyncio_future_blocking = True
            return future
        try:
            return method(*arguments)
        finally:
            _probe.as_helper("suspend_task", self)

    def send(self, value: Any) -> Any:
        self.can_be_held = True
        return self._step(self._inner.send, value)

    def throw(self, *error: Any) -> Any:
        self.can_be_held = False
        return self._step(self._inner.throw, *error)

    def close(self) -> None:
        self._inner.close()


def _gated(create_task: Any) -> Any:
    def create(loop: Any, coro: Any, **options: Any) -> Any:
        gated = Gate(coro, loop) if isinstance(coro, Coroutine) else coro
        return create_task(loop, gated, **options)

    return create


class Loops:
    def __init__(self) -> None:
        self._pending = dict(_LOOPS)

    def look_around(self) -> None:
        """Put gates before the tasks of the loops that have been loaded."""
        for module, name in list(self._pending.items()):
            if loop := getattr(sys.modules.get(module), "__dict__", {}).get(name):
                del self._pending[module]
                loop.create_task = _gated(loop.create_task)
