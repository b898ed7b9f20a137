"""Keeps the rival out, in the runs that a forced one is compared with.

A race with a wide window happens by itself, and would make those runs fail too. So a thread that
comes to any place of the finding has the floor until its window closes, or its operation ends
without the second step. No longer, or the lack of concurrency could be what makes the difference.
If it blocks, the next thread takes the floor: this adds no hang.
"""

import sys
from types import CodeType, FrameType

from atomicinfer.tracer.forcing.script import ANY, INSIDE, Part
from atomicinfer.tracer.forcing.stage import ANY_DEPTH, Actor, Stage
from atomicinfer.tracer.protocol import Moment

_GENERATOR = 0x20


class Exclusion:
    def __init__(self, stage: Stage, traced: dict[int, tuple[CodeType, bool]]) -> None:
        """`traced` says of each traced code object, by its id, whether it is an operation."""
        self._stage, self._traced = stage, traced
        self._holder: Actor | None = None
        self._depth = 0
        self._open = 0  # windows of the holder
        self._suspends = False  # they are a generator's, and stay open while it is suspended
        accesses = {place.access for place in stage.script.places}
        self._has_no_end = INSIDE in accesses or ANY in accesses  # a loop, a call, or building

    def _operation(self, actor: Actor) -> tuple[int, bool]:
        """The depth of the outermost, and whether any is a generator."""
        found, depth, suspends = actor.depth, actor.depth, False
        frame: FrameType | None = sys._getframe()
        while frame:
            if known := self._traced.get(id(frame.f_code)):
                if known[1]:
                    found, suspends = depth, suspends or bool(frame.f_code.co_flags & _GENERATOR)
                depth -= 1
            frame = frame.f_back
        return max(found, 1), suspends

    def _is_free(self) -> bool:
        holder = self._holder
        return not holder or bool(holder.wants and self._stage.holders.get(holder.wants[0]))

    def visit(self, actor: Actor, places: list[int]) -> None:
        stage = self._stage
        while self._holder is not actor:
            if stage.seconds_left <= 0:
                return
            holder = self._holder
            if not self._is_free():
                stage.wait(lambda: self._is_free() or self._holder is not holder)  # noqa: B023
            if self._holder is holder or self._is_free():
                self._holder, self._depth, self._open = actor, actor.depth, 0
                self._suspends = False
        depth, suspends = self._operation(actor)
        self._depth = min(self._depth, depth)
        self._suspends |= suspends and not self._has_no_end
        parts = [stage.script.places[at].part for at in places]
        closed = 0 if self._has_no_end else parts.count(Part.SECOND)
        self._open = max(self._open - closed, 0) + parts.count(Part.FIRST)

    def request(self, actor: Actor, lock: int) -> None:
        """Who queues for the holder's lock could take it between two of the holder's sections."""
        holder = self._holder
        if holder is not actor and self._open and holder in self._stage.holders.get(lock, ()):
            self._stage.wait(lambda: self._is_free() or self._holder is not holder)

    def follow(self, actor: Actor, moment: int) -> None:
        is_over = actor.depth < self._depth and not self._suspends
        if self._holder is actor and moment == Moment.STEP and (is_over or not self._open):
            self._holder = None

    def depth_to_follow(self, actor: Actor) -> int:
        if self._holder is not actor:
            return 0
        return self._depth if self._open else ANY_DEPTH
