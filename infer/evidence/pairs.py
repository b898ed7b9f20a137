"""Finds the accesses that one thread makes together."""

from atomicinfer.infer.catalog import Catalog, Spot
from atomicinfer.infer.evidence.conflicts import Location
from atomicinfer.infer.evidence.contexts import Context
from atomicinfer.infer.evidence.observations import (
    Evidence,
    Pair,
    Relation,
    Sequel,
    add,
)
from atomicinfer.infer.evidence.reading import Reading
from atomicinfer.infer.evidence.table import Table
from atomicinfer.infer.evidence.threads import Call, LockSet, Thread, example
from atomicinfer.tracefile.events import Op

MAX_CALLS = 3  # between a function and an access that counts as its own, outside a section
MAX_MARKS = 24  # remembered for one thread and object
MAX_OWNERS = 512  # remembered for one thread

_ITERATE: int = Op.ITERATE
_UNRELATED = (Relation(), Relation(adjacent=True))
_MASK = (1 << 61) - 1
_MIX = 0x1F3D5B79A4C6E8F1


class Mark:
    """A thread's latest access in one context to one location."""

    def __init__(self, context: Context, location: Location) -> None:
        self.context = context
        self.location = location
        self.item = location
        self.key = self.time = 0  # no time: it pairs with nothing more
        self.turn = 0
        self.is_spent = False  # its own section acted on what it read
        self.call: Call | None = None


class Occurrences:
    def __init__(self, pair: Pair | None, sequel: Sequel | None) -> None:
        self.pair = pair
        self.sequel = sequel
        self.count = 0
        self.observed = False


class Pairs:
    def __init__(self, catalog: Catalog, reading: Reading, evidence: Evidence) -> None:
        self._catalog = catalog
        self._reading = reading
        self._evidence = evidence
        self._marks = Table()  # by thread, a dict of lists by owner
        self._occurrences = Table()

    def forget_thread(self, thread: int) -> None:
        self._marks.pop(thread)

    def forget_section(self, thread: int, start: int) -> None:
        """A thread that waits leaves its object in order, and expects it to change."""
        owners = self._marks.get(thread)
        for marks in () if owners is None else owners.values():
            for mark in marks:
                if mark.time > start:
                    mark.time = 0

    def visit(
        self,
        thread: Thread,
        context: Context,
        location: Location,
        item: Location,
        key: int,
        time: int,
    ) -> None:
        owners = self._marks.get(thread.number)
        if owners is None:
            owners = {}
            self._marks.put(thread.number, owners)
        marks = owners.get(location.owner)
        if marks is None:
            if len(owners) >= MAX_OWNERS:
                _drop_stalest(owners)
            marks = owners[location.owner] = []
        section_start = time if thread.held is None else thread.held.section.start
        mine = None
        for mark in marks:
            if (
                mark.location is location
                and mark.context.site == context.site
                and mark.context.op == context.op
            ):
                mine = mark
        # Coming round a loop ends what the last round began.
        round_start = time
        if mine is not None and _is_same_place(mine.call, thread.call):
            round_start = mine.time
            if context.op == _ITERATE and mine.call is thread.call:
                self._pair(thread, mine, context, location, key)
        for mark in marks:
            if mark is mine or not mark.time:
                continue
            if round_start < mark.time < section_start:
                mark.time = 0
            else:
                self._pair(thread, mark, context, location, key)
                mark.is_spent |= context.writes and mark.time > section_start
        if mine is None:
            mine = Mark(context, location)
            if len(marks) >= MAX_MARKS:
                marks.remove(min(marks, key=_time_of))
            marks.append(mine)
        mine.context, mine.item, mine.key, mine.turn = context, item, key, item.turn
        mine.time, mine.call, mine.is_spent = time, thread.call, False

    def _pair(
        self, thread: Thread, mark: Mark, context: Context, location: Location, key: int
    ) -> None:
        held = thread.held
        while held is not None and held.section.start > mark.time:
            held = held.outer
        locks = thread.no_locks if held is None else held.names
        same = mark.location is location and (mark.key == key or not mark.key or not key)
        digest = mark.context.number
        digest = (digest << 22 | context.number) * _MIX + 2 * locks.number + same

        # Both go up to the innermost call that ran them both.
        common, first_site, rises = mark.call, mark.context.site, 0
        first_callee = second_callee = None
        while common is not None and not common.is_running:
            first_callee = common.function
            first_site, common, rises = common.site, common.caller, rises + 1
            if rises <= MAX_CALLS:
                digest = (digest * _MIX + first_site) & _MASK
            elif held is None:
                return
        call, second_site = thread.call, context.site
        if common is None or call is None:
            return
        is_near = rises <= MAX_CALLS and call.depth - common.depth <= MAX_CALLS
        if not is_near and held is None:
            return
        digest = digest * _MIX & _MASK
        while call is not None and call is not common:
            second_callee = call.function
            second_site, call = call.site, call.caller
            digest = (digest * _MIX + second_site) & _MASK if is_near else digest
        is_next_round = rises > 0 and first_site == second_site and first_callee is second_callee
        if is_next_round and held is None:
            return
        is_receiver = common.first == location.owner
        is_spent = mark.is_spent and held is None
        digest = (
            digest * 16 + 8 * is_spent + 4 * is_near + 2 * is_receiver + (common.caller is None)
        ) & _MASK

        found = self._occurrences.get(digest)
        if found is None:
            is_related = is_near and not is_next_round
            found = self._describe(
                thread,
                mark,
                context,
                location,
                common,
                second_site,
                locks,
                same,
                is_related,
                is_spent,
            )
            self._occurrences.put(digest, found)
        found.count += 1
        if mark.context.writes:
            found.observed |= mark.item.turn != mark.turn
        else:
            found.observed |= mark.item.foreign_write(thread.number) > mark.time

    def _describe(
        self,
        thread: Thread,
        mark: Mark,
        context: Context,
        location: Location,
        common: Call,
        site: int,
        locks: LockSet,
        same: bool,
        is_related: bool,
        is_spent: bool,
    ) -> Occurrences:
        """The first time that a pair occurs in this way, ask the source what it means."""
        relation, together = Relation(), False
        if is_related:
            first = self._path(mark.call, common, mark.context.site)
            second = self._path(thread.call, common, context.site)
            relation = self._reading.relate(first, second)
            if is_spent:
                relation = Relation(feeds=relation.feeds, adjacent=relation.adjacent)
            together = self._is_unit(common, location, first, second)
        if not together and not locks.names and relation in _UNRELATED:
            return Occurrences(None, None)
        position = self._catalog.spot(site).position
        pair = Pair(mark.context.use, context.use, position, locks.names, same, together, relation)
        shown = example(self._catalog, thread.number, thread.call, context.site)
        return Occurrences(pair, Sequel(False, False, shown))

    def _path(self, call: Call | None, common: Call, site: int) -> list[Spot]:
        sites = [site]
        while call is not None and call is not common:
            sites.append(call.site)
            call = call.caller
        return [self._catalog.spot(each) for each in reversed(sites)]

    def _is_unit(
        self, call: Call, location: Location, first: list[Spot], second: list[Spot]
    ) -> bool:
        """A function's own accesses go together; its callees' only if they are its helpers."""
        indirect = [path for path in (first, second) if not _is_direct(path)]
        if not indirect:
            return True
        if call.caller is None or call.function.is_module:
            return False
        module = call.function.code.module
        is_static = location.owner < 0 or location.field.rpartition(".")[0] == module
        return (is_static or call.first == location.owner) and not any(
            self._reading.in_loop(path[0]) for path in indirect
        )

    def finish(self) -> None:
        for found in self._occurrences.entries.values():
            if found.pair is not None and found.sequel is not None:
                sequel = Sequel(found.observed, found.count > 1, found.sequel.example)
                add(self._evidence.pairs, found.pair, sequel)


def _is_same_place(earlier: Call | None, later: Call | None) -> bool:
    """Whether they are one call, or were made by the same instruction of one call."""
    for _ in range(MAX_CALLS + 1):
        if earlier is later:
            return True
        if earlier is None or later is None or earlier.site != later.site:
            break
        if earlier.function is not later.function:
            break
        earlier, later = earlier.caller, later.caller
    return False


def _is_direct(path: list[Spot]) -> bool:
    """A generator expression or a lambda is part of the function that it is written in."""
    return all(spot.position.function.endswith(("<genexpr>", "<lambda>")) for spot in path[1:])


def _time_of(mark: Mark) -> int:
    return mark.time


def _drop_stalest(owners: dict[int, list[Mark]]) -> None:
    latest = {owner: max(map(_time_of, marks)) for owner, marks in owners.items()}
    for owner in sorted(latest, key=latest.__getitem__)[: MAX_OWNERS // 2]:
        del owners[owner]
