"""Turns the moments of a run into the beginnings, events and ends of operations."""

import dis
from collections.abc import Callable
from time import monotonic
from types import CodeType, FrameType
from typing import NamedTuple

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer.describing import classes
from atomicinfer.tracer.protocol import Follow, Moment
from atomicinfer.tracer.scheduling.follower import Activation, Actor, Follower
from atomicinfer.tracer.scheduling.index import Index
from atomicinfer.tracer.scheduling.outcome import Outcome
from atomicinfer.tracer.scheduling.plan import (
    INSIDE,
    Event,
    Instance,
    Note,
    Notebook,
    Party,
    Plan,
    Point,
    Sighting,
    Visit,
)

_MOST_VISITS = 200  # of one actor to one step in a survey, or to one operation in a census
_MOST_ALIKE = 3  # visits with one stack, or locks and resumptions between two steps
_MOST_INSTANCES = 24  # of one operation by one actor, with the same steps
_MOST_EVENTS = 60  # of one operation at one step
_MOST_INSIDE = 24
_WRITES = {Op.PUT, Op.DELETE, *range(Op.PUT_ITEM, Op.RESULT)}
_TIMED = ("Timeout", "TimedOut", "Cancelled", "Deadline")  # in the name of an exception
_ENDS = (Moment.RETURN, Moment.RAISE)
# Within a step that is a call, it is enough to switch before these instructions.
_TELLING = {
    number
    for name, number in dis.opmap.items()
    if name.startswith(("STORE_", "DELETE_", "CALL", "FOR_ITER")) and "FAST" not in name
}


class Cue(NamedTuple):
    op: int
    site: int
    number: int
    key: int
    subject: object


class Tracker:
    def __init__(
        self,
        plan: Plan,
        index: Index,
        follower: Follower | None,
        note: Notebook,
        heed: Callable[[Actor], None],
        hook: Callable[[CodeType], None],
    ) -> None:
        """`heed` holds an actor while it should be, and `hook` asks for untraced instructions."""
        self._plan, self._index, self._follower, self._note = plan, index, follower, note
        self._heed, self._hook = heed, hook
        self.outcome = Outcome(plan, note)
        self._counts: dict[object, int] = {}
        # A step of the first sort is a call, and the other is in the middle of that.
        self._insides = {
            at: [other for other, b in enumerate(plan.places) if b == a._replace(access=INSIDE)]
            for at, a in enumerate(plan.places)
            if a.access != Op.ITERATE.name.lower()
        }

    def _count(self, *key: object) -> int:
        self._counts[key] = count = self._counts.get(key, 0) + 1
        return count

    def depth_to_follow(self, actor: Actor) -> int:
        if actor.inside:
            return Follow.ALL
        depths = [each.depth + 2 for each in actor.active.values() if each.awaits_result]
        return max([*depths, actor.step_depth + 1 if actor.steps else Follow.NONE])

    def event(self, actor: Actor, event: Event, at: int = -1, cue: Cue | None = None) -> None:
        follower = self._follower
        for active in list(actor.active.values()):
            number = active.counts[event, at] = active.counts.get((event, at), 0) + 1
            where = (cue.number, cue.key) if cue else (0, 0)
            if follower and active.role is not None:
                place = self._plan.places[at] if at >= 0 else None
                follower.passes(active.role, Point(event, place, number))
                if event != Event.PAUSE:
                    self._heed(actor)
                if event == Event.STEP and number <= _MOST_EVENTS:
                    self._note(Note.STEP, [active.role, at, *where])
            elif not follower and event != Event.AFTER and (at < 0 or number <= _MOST_EVENTS):
                events = active.events
                if (
                    at < 0
                    and [each.event for each in events[-_MOST_ALIKE:]] == [event] * _MOST_ALIKE
                ):
                    events.pop()
                events.append(Sighting(event, at, number, *where))

    def moment(
        self, actor: Actor, frame: FrameType, moment: int, site: int, depth: int, value: object
    ) -> None:
        if moment == Moment.EXCEPTION and isinstance(value, BaseException):
            actor.error = self._describe(value)
            return
        if actor.steps and site and depth <= actor.step_depth:
            steps, actor.steps, actor.inside = actor.steps, [], []
            for at in steps:
                self.event(actor, Event.AFTER, at)
        elif actor.inside:
            self._go_inside(actor, frame, moment, site)
        if not site:
            return
        for active in list(actor.active.values()):
            if active.frame is frame and self._is_over(active, moment):
                self._end(actor, active, moment, value)
            elif active.awaits_result and moment in _ENDS and frame.f_back is active.frame:
                active.awaits_result = False
                given = actor.error if moment == Moment.RAISE else value
                self.outcome.give(active.role or 0, self._index.name_of(frame.f_code), given)
        for operation in self._index.operations.get(id(frame.f_code), ()):
            is_within = (
                moment == Moment.INSTRUCTION and operation.first <= frame.f_lineno <= operation.last
            )
            if operation not in actor.active and (
                is_within if operation.first else moment == Moment.START
            ):
                actor.visits[operation] = visit = actor.visits.get(operation, 0) + 1
                self._begin(actor, Activation(operation, frame, depth, visit))

    def _describe(self, error: BaseException) -> str:
        where, traceback = "", error.__traceback__
        while traceback:
            if name := self._index.name_of(traceback.tb_frame.f_code):
                where = f" in {name}:{traceback.tb_lineno}"
            traceback = traceback.tb_next
        return classes.qualname(type(error)) + where

    def _go_inside(self, actor: Actor, frame: FrameType, moment: int, site: int) -> None:
        if not site and moment != Moment.INSTRUCTION:
            self._hook(frame.f_code)
        is_telling = (
            moment == Moment.INSTRUCTION and frame.f_code.co_code[frame.f_lasti] in _TELLING
        )
        if is_telling or (site and moment in (Moment.START, Moment.RESUME)):
            actor.moments_inside += 1
            for at in actor.inside:
                self.event(actor, Event.INSIDE, at)
            if actor.moments_inside == _MOST_INSIDE:
                actor.inside = []

    def _is_over(self, active: Activation, moment: int) -> bool:
        operation, frame = active.operation, active.frame
        if not operation.first or moment != Moment.INSTRUCTION:
            return moment in _ENDS
        has_come_round = operation.is_round and frame.f_lasti <= active.offset
        return has_come_round or not operation.first <= frame.f_lineno <= operation.last

    def _begin(self, actor: Actor, active: Activation) -> None:
        if self._follower:
            active.role = self._follower.begin(actor, active.operation, active.visit)
        if self._follower or active.visit <= _MOST_VISITS:
            active.resumption, active.start = actor.resumptions, monotonic()
            actor.active[active.operation] = active
        self._heed(actor)

    def _note_instance(self, actor: Actor, active: Activation) -> None:
        steps = frozenset(each.place for each in active.events)
        if self._count(actor.name, active.operation, steps) <= _MOST_INSTANCES:
            party = Party(active.operation, actor.name, active.visit, active.resumption)
            times = actor.born, active.start, monotonic()
            self._note(
                Note.INSTANCE, Instance(party, actor.thread.own.name, *times, tuple(active.events))
            )

    def _end(self, actor: Actor, active: Activation, moment: int, value: object) -> None:
        del actor.active[active.operation]
        follower, role = self._follower, active.role
        if not follower:
            self._note_instance(actor, active)
        elif role is not None:
            if moment == Moment.RAISE:
                self._note(Note.RAISED, [role, actor.error])
                is_timed = any(word in actor.error.partition(" ")[0] for word in _TIMED)
                if is_timed and follower.was_delayed(role, active.start):
                    self._note(Note.SPOILED)
            elif moment == Moment.RETURN:
                self.outcome.give(role, active.operation.function, value)
            follower.end(role)
            if follower.has_ended:
                self.outcome.take(len(follower.actors))
                self._index.unmark()
            self._heed(actor)

    def cue(self, actor: Actor, frame: FrameType, depth: int, cue: Cue, name: str) -> None:
        """`name` is its attribute, if it has one."""
        places = self._index.places_at(cue.site, cue.op, name)
        follower, trial = self._follower, actor.trial()
        if trial and trial.role is not None:
            known = [self._plan.places[at] for at in places]
            self.outcome.access(trial.role, cue.op, name, cue.subject, known)
            is_ours = places or name in self.outcome.attributes
            if is_ours and trial.operation.first and depth > trial.depth:
                trial.awaits_result = True
        elif follower and follower.is_under_way and actor not in follower.actors:
            is_ours = places or (
                name in self.outcome.attributes and self.outcome.is_about(cue.subject)
            )
            if cue.op in _WRITES and is_ours:
                self._note(Note.DISTURBED)
        for at in places:
            if not follower and not self._plan.operations:
                self._survey(actor, frame, at, cue)
            self.event(actor, Event.STEP, at, cue)
        if places and (trial or (actor.active and not follower)):
            inside = [other for at in places for other in self._insides.get(at, ())]
            if trial or inside:
                actor.steps, actor.step_depth = [*actor.steps, *places], depth
            if inside:
                actor.inside, actor.moments_inside = inside, 0
                if not self._index.name_of(frame.f_code):
                    self._hook(frame.f_code)

    def _survey(self, actor: Actor, frame: FrameType, at: int, cue: Cue) -> None:
        if self._count(actor.name, at) <= _MOST_VISITS:
            stack = self._index.stack_of(frame)
            if self._count(actor.name, at, stack) <= _MOST_ALIKE:
                self._note(Note.VISIT, Visit(actor.name, at, cue.number, cue.key, stack))
