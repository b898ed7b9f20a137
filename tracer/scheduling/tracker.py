"""Turns the moments of a run into the beginnings, events and ends of operations."""

import dis
from collections.abc import Callable
from time import monotonic
from types import CodeType, FrameType
from typing import NamedTuple

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer.describing import classes
from atomicinfer.tracer.protocol import Follow, Moment
from atomicinfer.tracer.scheduling.follower import Activation, Follower, Task
from atomicinfer.tracer.scheduling.index import Index
from atomicinfer.tracer.scheduling.outcome import Outcome
from atomicinfer.tracer.scheduling.plan import (
    INSIDE,
    Event,
    Instance,
    Note,
    Notebook,
    Operation,
    Party,
    Plan,
    Point,
    Sighting,
    Taken,
    Visit,
)

_MOST_VISITS = 200  # of one task to one step in a survey, or to one operation in a census
_MOST_ALIKE = 3  # visits with one stack, or locks and resumptions between two steps
_MOST_INSTANCES = 24  # of one operation by one task, with the same steps
_MOST_EVENTS = 60  # of one operation at one step
_MOST_INSIDE = 24
_WRITES = {Op.PUT, Op.DELETE, *range(Op.PUT_ITEM, Op.RESULT)}
_TIMED = ("Timeout", "TimedOut", "Cancelled", "Deadline")  # in the name of an exception
_ENDS = (Moment.RETURN, Moment.RAISE)
# Within a step that is a call, it is enough to switch before these instructions.
_SWITCHES = {
    number
    for name, number in dis.opmap.items()
    if name.startswith(("STORE_", "DELETE_", "CALL", "FOR_ITER")) and "FAST" not in name
}


class Cue(NamedTuple):
    """An event at a marked site, which the probe reports just before it happens."""

    op: int
    site: int
    number: int
    """Of its object."""
    key: int
    subject: object


def _begins(operation: Operation, frame: FrameType, moment: int) -> bool:
    if not operation.first:
        return moment == Moment.START
    return moment == Moment.INSTRUCTION and operation.first <= frame.f_lineno <= operation.last


def _is_over(active: Activation, moment: int) -> bool:
    operation, frame = active.operation, active.frame
    if not operation.first or moment != Moment.INSTRUCTION:
        return moment in _ENDS
    has_come_round = operation.is_round and frame.f_lasti <= active.offset
    return has_come_round or not _begins(operation, frame, moment)


class Tracker:
    def __init__(
        self,
        plan: Plan,
        index: Index,
        follower: Follower | None,
        note: Notebook,
        hold_if_due: Callable[[Task], None],
        hook: Callable[[CodeType], None],
    ) -> None:
        """`hold_if_due` returns once the schedule lets a task run. `hook` has the probe report the
        instructions of code that is not traced."""
        self._plan, self._index, self._follower, self._note = plan, index, follower, note
        self._hold_if_due, self._hook = hold_if_due, hook
        self.outcome = Outcome(plan, note)
        self._counts: dict[object, int] = {}
        # For each step that is a call, the places that lie in the middle of it.
        self._insides = {
            at: [other for other, b in enumerate(plan.places) if b == a._replace(access=INSIDE)]
            for at, a in enumerate(plan.places)
            if a.access != Op.ITERATE.name.lower()
        }

    def _count(self, *key: object) -> int:
        self._counts[key] = count = self._counts.get(key, 0) + 1
        return count

    def depth_to_follow(self, task: Task) -> int:
        """The probe is to report each moment of frames that are less deep, marked or not."""
        if task.inside:
            return Follow.ALL
        depths = [each.depth + 2 for each in task.active.values() if each.awaits_result]
        return max([*depths, task.step_depth + 1 if task.steps else Follow.NONE])

    def event(self, task: Task, event: Event, at: int = -1, cue: Cue | None = None) -> None:
        """A trial may switch here, and a census notes it. `at` is its place, if it has one."""
        follower = self._follower
        for active in list(task.active.values()):
            number = active.counts[event, at] = active.counts.get((event, at), 0) + 1
            where = (cue.number, cue.key) if cue else (0, 0)
            if follower and active.role is not None:
                place = self._plan.places[at] if at >= 0 else None
                follower.passes(active.role, Point(event, place, number))
                if event != Event.PAUSE:
                    self._hold_if_due(task)
                if event == Event.STEP and number <= _MOST_EVENTS:
                    self._note(Note.STEP, Taken(active.role, at, where[0]))
            elif not follower and event != Event.AFTER and (at < 0 or number <= _MOST_EVENTS):
                latest = [each.event for each in active.events[-_MOST_ALIKE:]]
                if at < 0 and latest == [event] * _MOST_ALIKE:
                    active.events.pop()
                active.events.append(Sighting(event, at, number, *where))

    def moment(
        self, task: Task, frame: FrameType, moment: int, site: int, depth: int, value: object
    ) -> None:
        if moment == Moment.EXCEPTION and isinstance(value, BaseException):
            task.error = self._describe(value)
            return
        if task.steps and site and depth <= task.step_depth:
            steps, task.steps, task.inside = task.steps, [], []
            for at in steps:
                self.event(task, Event.AFTER, at)
        elif task.inside:
            self._go_inside(task, frame, moment, site)
        if not site:
            return
        for active in list(task.active.values()):
            if active.frame is frame and _is_over(active, moment):
                self._end(task, active, moment, value)
            elif active.awaits_result and moment in _ENDS and frame.f_back is active.frame:
                active.awaits_result = False
                given = task.error if moment == Moment.RAISE else value
                self.outcome.give(active.role or 0, self._index.name_of(frame.f_code), given)
        for operation in self._index.operations.get(id(frame.f_code), ()):
            if operation not in task.active and _begins(operation, frame, moment):
                task.visits[operation] = visit = task.visits.get(operation, 0) + 1
                self._begin(task, Activation(operation, frame, depth, visit))

    def _describe(self, error: BaseException) -> str:
        where, traceback = "", error.__traceback__
        while traceback:
            if name := self._index.name_of(traceback.tb_frame.f_code):
                where = f" in {name}:{traceback.tb_lineno}"
            traceback = traceback.tb_next
        return classes.qualname(type(error)) + where

    def _go_inside(self, task: Task, frame: FrameType, moment: int, site: int) -> None:
        if not site and moment != Moment.INSTRUCTION:
            self._hook(frame.f_code)
        is_instruction = moment == Moment.INSTRUCTION
        is_switch = is_instruction and frame.f_code.co_code[frame.f_lasti] in _SWITCHES
        if is_switch or (site and moment in (Moment.START, Moment.RESUME)):
            task.moments_inside += 1
            for at in task.inside:
                self.event(task, Event.INSIDE, at)
            if task.moments_inside == _MOST_INSIDE:
                task.inside = []

    def _begin(self, task: Task, active: Activation) -> None:
        if self._follower:
            active.role = self._follower.begin(task, active.operation, active.visit)
        if self._follower or active.visit <= _MOST_VISITS:
            active.resumption, active.start = task.resumptions, monotonic()
            task.active[active.operation] = active
        self._hold_if_due(task)

    def _note_instance(self, task: Task, active: Activation) -> None:
        steps = frozenset(each.place for each in active.events)
        if self._count(task.name, active.operation, steps) <= _MOST_INSTANCES:
            party = Party(active.operation, task.name, active.visit, active.resumption)
            times, events = (task.born, active.start, monotonic()), tuple(active.events)
            self._note(Note.INSTANCE, Instance(party, task.thread.own.name, *times, events))

    def _end(self, task: Task, active: Activation, moment: int, value: object) -> None:
        del task.active[active.operation]
        follower, role = self._follower, active.role
        if not follower:
            self._note_instance(task, active)
        elif role is not None:
            if moment == Moment.RAISE:
                self._note(Note.RAISED, [role, task.error])
                is_timed = any(word in task.error.partition(" ")[0] for word in _TIMED)
                if is_timed and follower.was_delayed(role, active.start):
                    self._note(Note.SPOILED)
            elif moment == Moment.RETURN:
                self.outcome.give(role, active.operation.function, value)
            follower.end(role)
            if follower.has_ended:
                self.outcome.take(len(follower.tasks))
                self._index.unmark()
            self._hold_if_due(task)

    def cue(self, task: Task, frame: FrameType, depth: int, cue: Cue, name: str) -> None:
        """`name` is its attribute, if it has one."""
        places = self._index.places_at(cue.site, cue.op, name)
        follower, trial = self._follower, task.trial()
        if trial and trial.role is not None:
            known = [self._plan.places[at] for at in places]
            self.outcome.access(trial.role, cue.op, name, cue.subject, known)
            is_ours = places or name in self.outcome.attributes
            if is_ours and trial.operation.first and depth > trial.depth:
                trial.awaits_result = True
        elif follower and follower.is_under_way and task not in follower.tasks:
            is_field = name in self.outcome.attributes and self.outcome.is_about(cue.subject)
            if cue.op in _WRITES and (places or is_field):
                self._note(Note.DISTURBED)
        for at in places:
            if not follower and not self._plan.operations:
                self._survey(task, frame, at)
            self.event(task, Event.STEP, at, cue)
        if places and (trial or (task.active and not follower)):
            inside = [other for at in places for other in self._insides.get(at, ())]
            if trial or inside:
                task.steps, task.step_depth = [*task.steps, *places], depth
            if inside:
                task.inside, task.moments_inside = inside, 0
                if not self._index.name_of(frame.f_code):
                    self._hook(frame.f_code)

    def _survey(self, task: Task, frame: FrameType, at: int) -> None:
        if self._count(task.name, at) <= _MOST_VISITS:
            stack = self._index.stack_of(frame)
            if self._count(task.name, at, stack) <= _MOST_ALIKE:
                self._note(Note.VISIT, Visit(task.name, at, stack))
