"""Makes the schedules that are worth trying, from a census of the operations."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from atomicinfer.confirm.hazards import Hazard
from atomicinfer.confirm.operations import Choice, Extent
from atomicinfer.tracefile.events import Key
from atomicinfer.tracer.scheduling.plan import (
    INSIDE,
    Event,
    Instance,
    Operation,
    Party,
    Place,
    Point,
    Schedule,
    Sighting,
    Turn,
)

_LEAST_PATIENCE, _LONGEST_WAIT = 0.3, 3.0
_LOOSE_PATIENCE = 1.5  # the rival may first have to sit out a time-out
_MOST_INSIDE = 8  # switches within a step that is a call, before all the others
_MOST_REPEATS = 2  # of a step in one operation, beyond which that is taken to loop


class Interleaving(NamedTuple):
    hazard: Hazard
    extent: Extent
    schedule: Schedule
    control: Schedule | None
    """With the switch moved across one step. If that ends alike, the step is not the cause."""
    rank: int
    """Lower ones are tried first."""
    is_rival_early: bool = False
    """In the census, the rival's operation began before the first party's."""
    repeats_steps: bool = False
    """An operation takes a step many times, as a loop over units of work does."""

    @property
    def start(self) -> Schedule:
        """What its serial orders have in common with it."""
        return self.schedule._replace(turns=())

    def loosened(self) -> "Interleaving":
        """The first party does not wait for the rival, which is whoever comes while it is held."""
        own, rival = self.schedule.parties
        if not (self.schedule.is_cooperative or self.is_rival_early):
            rival = rival._replace(name="")
        patience = max(self.schedule.patience, _LOOSE_PATIENCE)
        schedule = self.schedule._replace(meets=False, parties=(own, rival), patience=patience)
        control = self.control and schedule._replace(turns=self.control.turns)
        return self._replace(schedule=schedule, control=control)

    def serial(self, first: int) -> Schedule:
        return self.schedule._replace(turns=(Turn(first), Turn(1 - first)))


class _Window(NamedTuple):
    """The events of an instance from a party's first step to its last."""

    instance: Instance
    events: tuple[Sighting, ...]


_Pairing = tuple[_Window, list[Instance]]
"""Where the first party is interrupted, and the instances of the other parties."""


def _spread(items: Sequence[_Window]) -> list[_Window]:
    """Early and late ones."""
    count = len(items)
    return [items[at] for at in dict.fromkeys((0, count - 1, 1, count // 2)) if 0 <= at < count]


def _may_meet(one: Instance, other: Instance) -> bool:
    """Not if the one's thread or task made the other's, and only later."""
    older, younger = sorted((one, other), key=lambda each: each.born)
    is_made_later = (
        younger.party.name.startswith(f"{older.party.name}/") and older.start < younger.born
    )
    return one.party.name != other.party.name and not is_made_later


class Census:
    """All the instances of some operations in a run with nobody held."""

    def __init__(self, places: Sequence[Place], instances: Sequence[Instance]) -> None:
        self._places = places
        self._instances = sorted(instances, key=lambda each: each.start)

    def _point(self, seen: Sighting, event: str = "") -> Point:
        place = self._places[seen.place] if seen.place >= 0 else None
        return Point(event or seen.event, place, seen.number)

    def _windows(self, instance: Instance, own: Sequence[Place]) -> Iterator[_Window]:
        first, last = (self._places.index(each) for each in (own[0], own[-1]))
        events, opened = instance.events, None
        for at, seen in enumerate(events):
            is_step = seen.event == Event.STEP
            if is_step and seen.place == last and (opened is not None or len(own) == 1):
                yield _Window(instance, events[at if opened is None else opened : at + 1])
                opened = None
            elif is_step and seen.place == first and own[-1].access == INSIDE:
                yield _Window(instance, events[at:])
            elif is_step and seen.place == first and opened is None:
                opened = at
        if opened is not None and events[-1].event == Event.PAUSE:  # another party ends it
            yield _Window(instance, events[opened:])

    def _steps(self, instance: Instance, hazard: Hazard) -> list[Sighting]:
        steps = (each for each in instance.events if each.event == Event.STEP)
        return [each for each in steps if self._places[each.place] in hazard.places]

    def _affinity(self, window: _Window, other: Instance, hazard: Hazard) -> int:
        """How surely the other would take the rival's steps on the same object and item."""
        own = [each for each in window.events if each.event == Event.STEP]
        best = 0
        for seen in self._steps(other, hazard):
            is_rivals = any(self._places[seen.place] in steps for steps in hazard.parties[1:])
            for mine in own:
                is_same_item = mine.key == seen.key or min(mine.key, seen.key) < Key.OPAQUE
                if mine.object == seen.object:
                    best = max(best, 2 + 2 * is_same_item + is_rivals)
            best = max(best, is_rivals)
        return best

    def _of(self, operation: Operation) -> list[Instance]:
        return [each for each in self._instances if each.party.operation == operation]

    def _partners(self, window: _Window, hazard: Hazard, operation: Operation) -> list[Instance]:
        """The likeliest first."""
        own = window.instance
        return sorted(
            (each for each in self._of(operation) if _may_meet(own, each)),
            key=lambda each: (-self._affinity(window, each, hazard), abs(each.start - own.start)),
        )

    def _anyone(self, window: _Window, operation: Operation) -> Instance:
        """Whichever thread comes, as when a pool starts a worker only because the first is held."""
        own = window.instance.start
        start = next((each.start for each in self._of(operation) if each.start > own), own)
        return Instance(Party(operation, ""), "", start, start, start, ())

    def _further(
        self, window: _Window, hazard: Hazard, choice: Choice, rival: list[Instance]
    ) -> list[Instance]:
        """The parties after the second, which a cycle of three or more locks has."""
        found: list[Instance] = []
        for operation in choice.operations[2:]:
            taken = {each.party.name for each in (*rival, *found)}
            partners = self._partners(window, hazard, operation)
            free = (each for each in partners if each.party.name not in taken)
            found.append(next(free, self._anyone(window, operation)))
        return found

    def _pairings(self, hazard: Hazard, choice: Choice) -> list[_Pairing]:
        """A few early and late windows with their likeliest rivals, and then some spare rivals."""
        own, other = choice.operations[:2]
        windows = [w for each in self._of(own) for w in self._windows(each, hazard.parties[0])]
        rivals = {each.party.name: each for each in self._of(other)}.values()
        meeting = [w for w in windows if any(_may_meet(w.instance, each) for each in rivals)]
        is_one_call = hazard.parties[0][-1].access == INSIDE  # it has many points to try
        likely: list[_Pairing] = []
        spare: list[_Pairing] = []
        for window in _spread(meeting or windows):
            partners = self._partners(window, hazard, other)
            rest = self._further(window, hazard, choice, partners[:1])
            # One that was under way already may be what brought this one about.
            apart = [each for each in partners if not each.start < window.instance.start < each.end]
            chosen = list(dict.fromkeys(apart[:1] + partners[:1]))
            # Threads in step have the same arguments, and the next visit may have others.
            if partners and choice.extent == Extent.USUAL and not (spare or is_one_call):
                following = partners[0].party._replace(visit=partners[0].party.visit + 1)
                chosen += (each for each in partners if each.party == following)
            likely += [(window, [each, *rest]) for each in chosen]
            is_task = partners and all(each.thread == window.instance.thread for each in partners)
            anyone = None if is_task else self._anyone(window, other)
            elsewhere = (each for each in partners if each.party.name != partners[0].party.name)
            second = next(elsewhere, partners[-1] if len(partners) > 1 else None)
            spare += [(window, [each, *rest]) for each in (anyone, second) if each]

        def affinity(pairing: _Pairing) -> int:
            return self._affinity(pairing[0], pairing[1][0], hazard)

        surest = max(map(affinity, likely), default=0)
        likely.sort(key=lambda each: affinity(each) < surest)
        return likely[:2] + spare[:1] if choice.extent == Extent.WIDE else likely + spare[:2]

    def _switches(
        self, window: _Window, own: Sequence[Place], extent: Extent, *, is_cooperative: bool
    ) -> Iterator[tuple[Point, Point | None]]:
        """Where to interrupt the first party, each with its control."""
        first, last = window.events[0], window.events[-1]
        before = self._point(first)
        if is_cooperative:
            events = window.events if len(own) > 1 else window.instance.events
            pauses = [self._point(each) for each in events if each.event == Event.PAUSE]
            yield from ((each, None) for each in dict.fromkeys(pauses[:2] + pauses[-1:]))
        elif own[0].access == "clear":  # which is known only once the Event has answered
            yield before, None
        elif own[-1].access == INSIDE and own[0].access == "iterate":
            rounds = [each for each in window.events if each[:2] == first[:2]]
            yield from ((self._point(each), None) for each in rounds[1:2] + rounds[:1])
        elif own[-1].access == INSIDE:
            inner = [each for each in window.events if each.event == Event.INSIDE]
            picked = inner[:: len(inner) // _MOST_INSIDE + 1] + inner
            yield from ((self._point(each), before) for each in dict.fromkeys(picked))
        else:
            locks = [self._point(each) for each in window.events if each.event == Event.LOCK]
            at_last, past_last = self._point(last), self._point(last, Event.AFTER)
            if extent == Extent.WIDE:
                yield past_last, at_last
            yield from ((each, before) for each in locks[-1:])
            yield at_last, past_last
            firsts = [each for each in window.events[:-1] if each[:2] == first[:2]]
            for each in dict.fromkeys(firsts[:1] + firsts[-1:]):
                yield self._point(each, Event.AFTER), self._point(each)
            yield from ((each, before) for each in locks[:-1][:1])

    def _stops(self, partner: Instance, hazard: Hazard) -> list[Point]:
        """Where the rival may give way again: an override or a stack needs A, B, A, B."""
        own, steps = hazard.parties
        seen = self._steps(partner, hazard)
        taken = [each for each in seen if self._places[each.place] in steps][: len(steps)]
        if not taken:
            return []
        later = partner.events[partner.events.index(taken[-1]) + 1 :]
        pauses = [self._point(each) for each in later if each.event in (Event.PAUSE, Event.LOCK)]
        if partner.party.resumption:  # a task can be held only where it gives way
            return pauses[:1]
        within = [self._point(taken[-1], Event.AFTER)] if later else []
        closing = [each for each in seen[1:] if self._places[each.place] == own[-1]]
        return pauses[:1] + within + [self._point(each) for each in closing[-1:]]

    def _start(self, instances: Sequence[Instance], choice: Choice) -> Schedule:
        own = instances[0]
        is_cooperative = all(each.thread == own.thread for each in instances)
        apart = max(abs(each.start - own.start) for each in instances)
        longest = max(each.end - each.start for each in instances)
        patience = _LEAST_PATIENCE + min(2 * apart, _LONGEST_WAIT) + 3 * longest
        alike = (
            each.party for each in self._instances if each.party.operation in choice.operations
        )
        names = {each.name for each in alike if each.resumption and is_cooperative}
        bystanders = tuple(sorted(names - {each.party.name for each in instances}))
        parties = tuple(each.party for each in instances)
        return Schedule(parties, (), True, is_cooperative, bystanders, round(patience, 1))

    def _of_hang(self, hazard: Hazard, start: Schedule, window: _Window) -> Iterator[Schedule]:
        """Each party goes up to its wait, and then all go on."""
        waits = [Point(Event.STEP, own[-1]) for own in hazard.parties]
        waits[0] = self._point(window.events[-1])
        turns = (*map(Turn, range(len(waits)), waits), *map(Turn, range(len(waits))))
        yield start._replace(turns=turns, meets=False)
        yield start._replace(turns=turns)

    def interleavings(self, hazard: Hazard, choice: Choice) -> Iterator[Interleaving]:
        for rank, (window, partners) in enumerate(self._pairings(hazard, choice)):
            start = self._start([window.instance, *partners], choice)
            if hazard.is_hang:
                for schedule in self._of_hang(hazard, start, window):
                    yield Interleaving(hazard, choice.extent, schedule, None, rank)
                continue
            switches = self._switches(
                window, hazard.parties[0], choice.extent, is_cooperative=start.is_cooperative
            )
            steps = self._steps(window.instance, hazard) + self._steps(partners[0], hazard)
            repeats_steps = any(each.number > _MOST_REPEATS for each in steps)
            stops = self._stops(partners[0], hazard)
            rests = [(Turn(1), Turn(0)), *((Turn(1, stop), Turn(0), Turn(1)) for stop in stops)]
            for at, (point, control) in enumerate(switches):
                for later, rest in enumerate(rests):
                    yield Interleaving(
                        hazard,
                        choice.extent,
                        start._replace(turns=(Turn(0, point), *rest)),
                        control and start._replace(turns=(Turn(0, control), *rests[0])),
                        2 * rank + at + later,
                        partners[0].start < window.instance.start,
                        repeats_steps,
                    )
