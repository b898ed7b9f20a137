"""Holds a thread between two steps until a rival has done its part on the same object and item."""

from collections.abc import Callable
from enum import IntEnum
from time import monotonic

from atomicinfer.tracefile.events import Key, Op
from atomicinfer.tracer.forcing.script import INSIDE, Note, Part, Place, Tactic
from atomicinfer.tracer.forcing.stage import Actor, Cue, Stage, whereabouts
from atomicinfer.tracer.protocol import Moment

_MOST_WINDOWS = 24  # forced in one run
_MOST_OPENINGS = 16  # remembered for one thread
_PERSISTENCE = 8  # after a few holds in vain, ever more windows pass before the next
_LINGER = 0.02  # seconds for which a rival that has come may go on
_GATHERING = 0.005  # seconds in which more threads can pass the same check
_KEPT = 0.05  # seconds after which a lock's holder is taken to be waiting
_GRACE = 0.002  # seconds in which the held thread gets ahead of the rival again


class Lead(IntEnum):
    """How far the rival gets. A stack that it pops, or an item that it puts back, hides the bug if
    it gets far; a half-built object does if it does not. So each window takes the next."""

    ACCESS = 0
    FUNCTION = 1
    FREELY = 2


def are_same(place: Place, cue: Cue, other_place: Place, other: Cue) -> bool | None:
    """Whether two steps are on one object and item.

    None unless they are on one field, and both on the field itself or both on its contents.
    """
    is_same_sort = (cue.op > Op.DELETE) == (other.op > Op.DELETE)
    if not (place.field and place.field == other_place.field and is_same_sort):
        return None
    is_whole = cue.op > Op.DELETE and min(cue.key, other.key) < Key.OPAQUE
    return cue.object == other.object and (is_whole or cue.key == other.key)


class _Window:
    def __init__(self, held: Actor, own: list[tuple[int, Cue]], lead: Lead, is_early: bool) -> None:
        self.held, self.own, self.lead, self.is_early = held, own, lead, is_early
        self.progress: dict[Actor, int] = {}
        self.rival: Actor | None = None
        self.leaders: set[Actor] = set()
        self.due = float("inf")
        self.is_released = self.is_passed = False


class Windows:
    def __init__(self, stage: Stage, tactic: Tactic) -> None:
        self._stage, self._tactic = stage, tactic
        self._places = places = stage.script.places
        self._rivals = [at for at, place in enumerate(places) if place.part == Part.RIVAL]
        self._second = len(places) - 1
        self._openings: dict[Actor, list[Cue]] = {}
        self._window: _Window | None = None
        self._gaps: dict[Actor, bool] = {}
        """The threads that were held before a lock since their first step, and if a rival came."""
        self._seen = self._forced = self._in_vain = 0
        self._next = tactic.skips + 1
        self._is_awaited, self._awaited_in_vain = False, 0

    def _meets(self, window: _Window, actor: Actor, at: int, cue: Cue) -> bool:
        places = self._places
        verdicts = {are_same(places[at], cue, places[place], own) for place, own in window.own}
        locks = (own.object for _, own in window.own if own.op == Op.REQUEST)
        has_locks = all(actor in self._stage.holders.get(lock, ()) for lock in locks)
        return has_locks and (True in verdicts or False not in verdicts)

    def _may_force(self) -> bool:
        return self._stage.seconds_left > 0 and self._forced < _MOST_WINDOWS

    def visit(self, actor: Actor, cue: Cue, places: list[int]) -> None:
        """`places` are those that the cue may be."""
        window = self._window
        if window and window.rival and not window.is_passed and actor is not window.held:
            if actor is window.rival and self._rivals[0] in places and not window.leaders:
                window.due = 0  # it has come round again
            if (
                window.due == 0 and not self._stage.script.turns
            ):  # nobody may undo what the rival did
                self._stage.pause(actor, lambda: window.is_passed, _GRACE)
        is_own = 0 in places or self._second in places
        can_wait = self._tactic.holds_rival and not self._stage.script.turns
        if can_wait and self._rivals[0] in places and not is_own:
            self._await_window(actor)
        if not self._intrude(actor, cue, places) and self._second in places:
            self._close(actor, cue)
        if 0 in places:
            self._open(actor, cue)

    def _await_window(self, actor: Actor) -> None:
        if not self._window and not self._is_awaited and self._may_force():
            self._is_awaited = True
            self._stage.pause(actor, lambda: self._window)
            self._awaited_in_vain = 0 if self._window else self._awaited_in_vain + 1
            self._is_awaited = self._awaited_in_vain > _PERSISTENCE

    def _open(self, actor: Actor, cue: Cue) -> None:
        if self._places[self._second].access != INSIDE:
            self._openings[actor] = [*self._openings.get(actor, [])[-_MOST_OPENINGS:], cue]
            self._gaps.pop(actor, None)
            if self._stage.script.turns:
                self._hold_at_switch(actor, cue)
        elif cue.op == Op.ITERATE:  # the iterator is made already
            self._hold(actor, [(0, cue)])
        elif not actor.follow:
            calls, depth = 1 + (self._tactic.lead + self._forced) % 3, actor.depth

            def go_inside(moment: int) -> bool:
                nonlocal calls
                calls -= moment == Moment.CALL
                if calls == 0:
                    self._hold(actor, [(0, cue)])
                elif moment == Moment.STEP and actor.depth <= depth:
                    self._forced += calls < 3  # too deep for this call; try another depth
                    return False
                return calls > 0

            actor.follow = go_inside

    def _hold_at_switch(self, actor: Actor, cue: Cue) -> None:
        """Anywhere else, the rival would come where a greenlet cannot let it."""
        self._gaps[actor] = False

        def wait_for_switch(moment: int) -> bool:
            if actor.has_switched and actor in self._openings:
                self._gaps[actor] = self._hold(actor, [(0, cue)], is_early=True)
            return not actor.has_switched

        actor.follow = wait_for_switch

    def _close(self, actor: Actor, cue: Cue) -> None:
        for first in reversed(self._openings.get(actor, ())):
            if are_same(self._places[0], first, self._places[-1], cue) is not False:
                del self._openings[actor]
                if actor not in self._gaps:
                    self._hold(actor, [(0, first), (self._second, cue)])
                elif self._gaps.pop(actor):
                    self._stage.note(Note.REACHED)
                return

    def _hold(self, actor: Actor, own: list[tuple[int, Cue]], *, is_early: bool = False) -> bool:
        """Whether a rival came. If it `is_early`, the second step may yet be left out."""
        stage = self._stage
        self._seen += 1
        if self._seen.bit_count() == 1:
            stage.note(Note.WINDOWS, self._seen)
        if (busy := self._window) and not busy.is_released:
            if busy.lead is Lead.FUNCTION and not busy.rival:  # some bugs need a crowd
                self._lead(busy, actor)
                stage.pause(actor, lambda: True, _GATHERING)
            return False
        if self._seen < self._next or not self._may_force() or stage.is_alone():
            return False
        lead = Lead((self._tactic.lead + self._forced) % len(Lead))
        lead = Lead.FREELY if stage.script.turns else lead  # a greenlet cannot be stopped halfway
        window = self._window = _Window(actor, own, lead, is_early)
        stage.pause(actor, lambda: monotonic() >= window.due)
        window.is_released = True
        self._in_vain = 0 if window.rival else self._in_vain + 1
        self._next = self._seen + max(1, 2**self._in_vain // _PERSISTENCE)

        def go_past(moment: int) -> bool:
            window.is_passed = moment == Moment.STEP
            if window.is_passed and self._window is window:
                self._window = None
            return not window.is_passed

        actor.follow = go_past
        return window.rival is not None

    def _intrude(self, actor: Actor, cue: Cue, places: list[int]) -> bool:
        window = self._window
        if not window or window.rival or window.is_released or actor is window.held:
            return False
        done = window.progress.get(actor, 0)
        if self._rivals[done] not in places or not self._meets(
            window, actor, self._rivals[done], cue
        ):
            return False
        window.progress[actor] = done + 1
        if done + 1 < len(self._rivals):
            return True
        if not window.is_early:
            self._stage.note(Note.REACHED)
        self._forced += 1
        window.rival, window.due = actor, monotonic() + _LINGER
        if window.lead is not Lead.FREELY:
            self._lead(window, actor)
        return True

    def _lead(self, window: _Window, actor: Actor) -> None:
        """The held thread goes on when this one, and any other that leads, has got far enough."""
        depth = actor.depth - (window.lead is Lead.FUNCTION)
        window.leaders.add(actor)

        def give_way(moment: int) -> bool:
            if moment != Moment.STEP or actor.depth > depth or window.is_released:
                return not window.is_released
            window.leaders.discard(actor)
            if window.rival:
                window.due = window.due if window.leaders else 0
                self._stage.pause(actor, lambda: window.is_passed, _GRACE)
            return False

        actor.follow = give_way

    def request(self, actor: Actor, cue: Cue) -> None:
        opened, lock = self._openings.get(actor), cue.object
        is_new = actor not in self._stage.holders.get(lock, ())
        if opened and is_new and self._places[self._second].is_shut and not self._gaps.get(actor):
            self._gaps[actor] = self._hold(actor, [(0, opened[-1])], is_early=True)
        window = self._window
        is_held = window and not window.is_released and window.held is not actor
        if window and is_held and window.held in self._stage.holders.get(lock, ()):
            self._stage.note(Note.BARRED, whereabouts())


class Cycles:
    """Holds each thread before its second lock, until they all wait for each other."""

    def __init__(self, stage: Stage, tactic: Tactic) -> None:
        self._stage, self._skips = stage, tactic.skips
        self._held: set[Actor] = set()
        self._seen = 0

    def visit(self, actor: Actor, cue: Cue, places: list[int]) -> None:
        stage = self._stage
        is_second = any(stage.script.places[at].part == Part.SECOND for at in places)
        is_nested = any(actor in holders for holders in stage.holders.values())
        if not is_second or not is_nested or actor in stage.holders.get(cue.object, ()):
            return
        self._seen += 1
        if self._seen.bit_count() == 1:
            stage.note(Note.WINDOWS, self._seen)
        is_due = (
            self._seen < _PERSISTENCE or self._seen % _PERSISTENCE == self._skips % _PERSISTENCE
        )
        if is_due and self._seen > self._skips and stage.seconds_left > 0 and not stage.is_alone():
            self._held.add(actor)
            stage.pause(actor, lambda: stage.cycle(actor))
            self._held.remove(actor)
            if stage.cycle(actor):
                stage.note(Note.REACHED)

    def request(self, actor: Actor, cue: Cue) -> None:
        if self._held.intersection(self._stage.holders.get(cue.object, ())) - {actor}:
            self._stage.note(Note.BARRED, whereabouts())


class Waits:
    """Brings a thread to a lock while another holds that and is about to wait for it.

    Either the first is held before the lock until it is taken, or the holder until it is wanted.
    """

    def __init__(self, stage: Stage, tactic: Tactic) -> None:
        self._stage, self._holds_needy = stage, not tactic.holds_rival
        self._skips = tactic.skips

    def visit(self, actor: Actor, cue: Cue, places: list[int]) -> None:
        stage, lock = self._stage, cue.object
        parts = {stage.script.places[at].part for at in places}
        self._skips -= 1
        if self._skips >= 0 or stage.seconds_left <= 0 or stage.is_alone():
            return
        if Part.SECOND in parts and self._holds_needy and actor not in stage.holders.get(lock, ()):
            since = monotonic()

            def is_kept() -> bool:
                nonlocal since
                since = since if stage.holders.get(lock) else monotonic()
                return monotonic() - since > _KEPT

            self._hold(actor, is_kept)
        elif Part.FIRST in parts and not self._holds_needy:

            def is_wanted() -> bool:
                others = (each for each in stage.actors.values() if each is not actor)
                return any(each.wants and each.wants[0] == lock for each in others)

            def after_taking(moment: int) -> bool:
                if moment == Moment.STEP:
                    self._hold(actor, is_wanted)
                return moment != Moment.STEP

            actor.follow = after_taking

    def _hold(self, actor: Actor, is_over: Callable[[], bool]) -> None:
        self._stage.pause(actor, is_over)
        if is_over():
            self._stage.note(Note.REACHED)

    def request(self, actor: Actor, cue: Cue) -> None:
        """Nothing bars it: to wait for the lock is the very thing."""
