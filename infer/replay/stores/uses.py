"""Makes uses of what was sent, and finds those of different tasks that meet on a row or key."""

from collections import defaultdict
from typing import NamedTuple

from msgspec.structs import replace

from atomicinfer.infer.observations import (
    Conflict,
    ConflictSummary,
    Evidence,
    Example,
    Facts,
    ParameterUse,
    Root,
    Stored,
    Use,
    UseSummary,
    add,
)
from atomicinfer.infer.replay.stores.steps import Hold, Place, Sent, Values, overlap
from atomicinfer.infer.replay.threads import Thread, example
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.tracefile.events import Op

MAX_VISITS = 64  # to different rows or by different tasks, remembered for one use
_PLAIN = Facts()
_PASSING_ON = ("__call__", "dispatch", "wrapper", "inner", "middleware", "decorated", "_wrapped")


class _Visit(NamedTuple):
    """One time that a task came to a use: its clock then, the row or key, and its locks."""

    task: int
    slot: int
    tick: int
    loop: int
    is_request: bool
    values: Values | None
    holds: tuple[Hold, ...]
    place: Place


def _visit(thread: Thread, sent: Sent, place: Place, field: str) -> _Visit:
    """In an audit any two calls may be about one row, whichever rows the tests chose."""
    clock, holds = thread.clock, tuple(h for h in (*sent.holds, *sent.waits) if h.name != field)
    values = None if thread.is_call else sent.values
    return _Visit(
        thread.number, clock.slot, clock.tick, clock.loop, thread.is_request, values, holds, place
    )


def _remember(visits: dict[object, _Visit], own: _Visit) -> None:
    locks = (each.lock for each in own.holds)
    key = (own.is_request, *locks) if own.values is None else (own.task, *own.values.items())
    visits.pop(key, None)
    visits[key] = own
    if len(visits) > MAX_VISITS:
        del visits[next(iter(visits))]


def _view(place: Place) -> str:
    """The outermost function that is no middleware or decorator."""
    names, call = [], place.call
    while call is not None:
        names.append(call.function)
        call = call.caller
    own = (f for f in reversed(names) if not f.short_name.startswith(_PASSING_ON))
    return next((each.name for each in (*own, *names)), "")


class Uses:
    def __init__(self, catalog: Catalog, evidence: Evidence) -> None:
        self._catalog, self._evidence = catalog, evidence
        self._visits: dict[str, dict[Use, dict[object, _Visit]]] = defaultdict(dict)
        self._checks: dict[tuple[int, str], dict[object, _Visit]] = defaultdict(dict)
        self._acts: dict[tuple[int, str], dict[Use, dict[object, _Visit]]] = defaultdict(dict)
        self._tasks: dict[str, set[int]] = defaultdict(set)  # two stand for any more
        self._met: set[object] = set()

    def make(
        self, field: str, op: Op, sent: Sent, place: Place, stored: Stored, facts: Facts = _PLAIN
    ) -> Use:
        site = self._catalog.site(place.site)
        container = "key" if not sent.access.table else "rows" if field == sent.name else "column"
        self._catalog.owner_kinds[field.rpartition(".")[0] or field] = "store"
        locks = tuple(dict.fromkeys(each.name for each in sent.holds if each.name != field))
        position, column = site.position, site.span[1]
        use = Use(field, op, position, column, locks, container, False, (), facts, stored=stored)
        add(self._evidence.uses, use, UseSummary(1, True, False, frozenset(), frozenset()))
        return use

    def example(self, task: int, place: Place) -> Example:
        found = example(self._catalog, task, place.call, place.site)
        view = _view(place) or found.entry
        return replace(found, entry=view, thread=self._catalog.party(task, view) or found.thread)

    def visit(self, thread: Thread, use: Use, sent: Sent, place: Place) -> None:
        own = _visit(thread, sent, place, use.field)
        self._evidence.shared_objects += use.field not in self._visits
        self._tasks[use.field].add(own.task * (len(self._tasks[use.field]) < 2))
        if thread.is_call:
            key = use, own.is_request, *(each.lock for each in own.holds)
            if key in self._met:
                return
            self._met.add(key)
        _remember(self._visits[use.field].setdefault(use, {}), own)
        if use.writes and use.container != "rows":
            self._evidence.calling.parameter_uses.add(ParameterUse(_view(place), "", use))
        has_rivals = thread.is_call or len(self._tasks[use.field]) > 1
        for other, earlier in self._visits[use.field].items() if has_rivals else ():
            for each in earlier.values() if use.writes or other.writes else ():
                self._meet(thread, (use, own), (other, each))

    def check(self, thread: Thread, read: Sent) -> None:
        """Whoever makes the same check would make its write too, had it come first."""
        if read.place and not thread.is_call:
            own, key = _visit(thread, read, read.place, read.name), (read.place.site, read.name)
            _remember(self._checks[key], own)
            for use, earlier in self._acts.get(key, {}).items():
                for each in earlier.values():
                    self._meet(thread, (use, own), (use, each))

    def act(self, thread: Thread, read: Sent, use: Use, write: Sent) -> None:
        """The other side of `check`."""
        if read.place and not thread.is_call:
            key = read.place.site, read.name
            place = write.place or read.place
            own = _visit(thread, read._replace(holds=write.holds), place, read.name)
            _remember(self._acts[key].setdefault(use, {}), own)
            for each in self._checks[key].values():
                self._meet(thread, (use, own), (use, each))

    def _meet(self, thread: Thread, mine: tuple[Use, _Visit], theirs: tuple[Use, _Visit]) -> None:
        own, other = mine[1], theirs[1]
        is_ordered = other.task == own.task or thread.clock.follows(other.slot, other.tick)
        if not thread.is_call and (is_ordered or not overlap(own.values or {}, other.values or {})):
            return
        locks = {each.lock for each in other.holds}
        common = tuple(sorted({each.name for each in own.holds if each.lock in locks}))
        # A service has several processes, so there a loop keeps nobody out.
        is_one_loop = own.loop and own.loop == other.loop and not thread.is_call
        turns = thread.turns.way if is_one_loop and thread.turns is not None else ""
        is_in_requests = own.is_request and other.is_request
        key = mine[0], theirs[0], common, turns, is_in_requests
        if key in self._met:
            return
        self._met.add(key)
        first, second = sorted((use, self.example(v.task, v.place)) for use, v in (mine, theirs))
        roots = (Root("store", mine[0].stored.store),) * thread.is_call
        conflict = Conflict(first[0], second[0], common, concurrent=True, same_item=True)
        conflict = replace(conflict, turns=turns, roots=roots, is_in_requests=is_in_requests)
        add(self._evidence.conflicts, conflict, ConflictSummary(first[1], second[1], (), False))
