"""Follows a schedule: says whose turn it is, and who is held meanwhile."""

from time import monotonic
from types import FrameType
from typing import TYPE_CHECKING

from atomicinfer.tracer.scheduling.plan import (
    Ending,
    Note,
    Notebook,
    Operation,
    Point,
    Schedule,
    Sighting,
    Turn,
    TurnEnd,
)

if TYPE_CHECKING:
    from atomicinfer.tracer.scheduling.threads import Thread

_DELAY_SHARE = 0.2  # of an operation's time; if it was held for longer, a time-out is our doing


class Activation:
    """An operation that is under way."""

    def __init__(self, operation: Operation, frame: FrameType, depth: int, visit: int) -> None:
        self.operation, self.frame, self.depth, self.visit = operation, frame, depth, visit
        self.offset = frame.f_lasti
        self.role: int | None = None
        """Its party's index in the schedule."""
        self.resumption = 0
        self.start = 0.0
        self.counts: dict[tuple[str, int], int] = {}
        self.events: list[Sighting] = []
        self.awaits_result = False
        """A function that its lines called has used the fields, and not yet returned."""


class Task:
    """A thread, an asyncio task or a greenlet."""

    def __init__(
        self, name: str, thread: "Thread", maker: "Task | None" = None, *, is_greenlet: bool = False
    ) -> None:
        self.is_greenlet = is_greenlet
        self.name, self.thread = name, thread
        """The name is the same in every run: `main/2` is the second that the main thread made."""
        self.maker = maker
        """Who made it, if it is an asyncio task that an operation of the trial made."""
        self.born = monotonic()
        self.children = self.resumptions = 0
        self.visits: dict[Operation, int] = {}
        self.active: dict[Operation, Activation] = {}
        self.steps: list[int] = []
        """The places of the step that it is taking, at `step_depth`."""
        self.step_depth = 0
        self.inside: list[int] = []
        """The places in the middle of that step, if it is a call."""
        self.moments_inside = 0
        self.error = ""
        """The last exception."""

    def name_child(self) -> str:
        self.children += 1
        return f"{self.name}/{self.children}"

    def trial(self) -> Activation | None:
        """Its operation as a party of the schedule, if that is under way."""
        return next((each for each in self.active.values() if each.role is not None), None)


class Follower:
    def __init__(self, schedule: Schedule, note: Notebook) -> None:
        self.schedule, self._note = schedule, note
        self.tasks: list[Task | None] = [None] * len(schedule.parties)
        """By role, those that have come."""
        self.has_met = not schedule.meets
        self.is_over = False
        self.waited = self.slept = 0.0
        """The seconds since the last turn began; those in which its party has slept."""
        self._turns = list(schedule.turns)
        self._begun: set[int] = set()
        self._ended: set[int] = set()
        self._has_run: set[int] = set()
        self._skipped: set[int] = set()
        self._turn_began = monotonic()
        self._held_for = [0.0] * len(schedule.parties)
        self._bystanders: list[Task] = []

    @property
    def in_turn(self) -> Task | None:
        """The task whose turn it is, if that has come to its operation."""
        return self.tasks[self._turns[0].party] if self.has_met and not self.is_over else None

    @property
    def is_under_way(self) -> bool:
        return not self.is_over and all(self.tasks)

    @property
    def has_ended(self) -> bool:
        return len(self._ended) == len(self.tasks)

    def holds(self, task: Task) -> bool:
        if self.is_over or task is self.in_turn:
            return False
        is_bystander = task in self._bystanders or task.name in self.schedule.bystanders
        if task.maker and task not in self.tasks:
            return task.maker is not self.in_turn  # it does a part of its maker's operation
        return task in self.tasks or (is_bystander and self.is_under_way)

    def was_delayed(self, role: int, start: float) -> bool:
        """Whether being held is a good part of the time that its operation has taken."""
        return self._held_for[role] > _DELAY_SHARE * (monotonic() - start)

    def _enlist(self, role: int, task: Task) -> None:
        self.tasks[role], self.waited = task, 0.0
        if all(self.tasks):
            self.has_met = True
            self._turn_began = monotonic()
            self._note(Note.MET)

    def resume(self, task: Task) -> None:
        """An asyncio task cannot be held between two awaits, so it joins the trial at the last
        await before its operation begins."""
        for role, party in enumerate(self.schedule.parties):
            is_due = party.name == task.name and party.resumption == task.resumptions
            if is_due and self.schedule.is_cooperative and not self.is_over:
                self._enlist(role, task)

    def begin(self, task: Task, operation: Operation, visit: int) -> int | None:
        """The role that this run of an operation has, if any."""
        parties = self.schedule.parties
        for role, party in enumerate(parties):
            if party.operation != operation or role in self._begun or self.is_over:
                continue
            is_named = party.name == task.name and party.visit <= visit
            is_other = not party.name and all(each.name != task.name for each in parties)
            is_other &= self.schedule.meets or self._turns[0].party == role
            if (is_named or is_other) and self.tasks[role] in (None, task):
                if not self.tasks[role]:
                    self._enlist(role, task)
                self._begun.add(role)
                return role
        if self.is_under_way and task not in self.tasks and not self.schedule.is_cooperative:
            self._bystanders.append(task)
        return None

    def _next(self, ending: Ending, where: str = "") -> None:
        party, now = self._turns.pop(0).party, monotonic()
        for role in self._has_run - {party}:
            self._held_for[role] += now - self._turn_began
        self._has_run.add(party)
        self._turn_began = now
        self._note(Note.TURN, TurnEnd(party, ending, where))
        self._turns = [each for each in self._turns if each.party not in self._ended]
        self.is_over = not self._turns
        self.waited = self.slept = 0.0

    def passes(self, role: int, point: Point) -> None:
        if self.in_turn and self._turns[0] == (role, point):
            self._skipped.clear()
            self._next(Ending.POINT)

    def end(self, role: int) -> None:
        self._ended.add(role)
        self._skipped.clear()
        if self.in_turn and self._turns[0].party == role:
            self._next(Ending.END)
        else:
            self._turns = [each for each in self._turns if each.party != role]
            self.is_over |= not self._turns

    def skip(self, ending: Ending, where: str = "") -> None:
        """The party whose turn it is cannot go on, or has not come. It ends after the others."""
        role = self._turns[0].party
        self._skipped.add(role)
        others = {each.party for each in self._turns} - self._skipped
        if not self.has_met or not self.in_turn or not others:
            self._turns[1:] = []
        else:
            self._turns.append(Turn(role))
        self._next(ending, where)
