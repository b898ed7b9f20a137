"""Finds the accesses that one thread makes together."""

from atomicinfer.infer.catalog import Catalog, Site
from atomicinfer.infer.observations import Evidence, Pair, PairSummary, Relation, add
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.conflicts import Location
from atomicinfer.infer.replay.contexts import Context
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import Call, LockSet, Thread, example
from atomicinfer.tracefile.events import Op

MAX_CALLS = 3  # between a function and an access that counts as its own, outside a section
MAX_RECENT = 24  # remembered for one thread and object
MAX_OWNERS = 512  # remembered for one thread

_ITERATE: int = Op.ITERATE
_UNRELATED = (Relation(), Relation(adjacent=True))
_MASK = (1 << 61) - 1
_MIX = 0x1F3D5B79A4C6E8F1


class LastAccess:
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
    def __init__(self, pair: Pair | None, summary: PairSummary | None) -> None:
        self.pair = pair
        self.summary = summary
        self.count = 0
        self.observed = False


class Pairs:
    def __init__(self, catalog: Catalog, reading: Reading, evidence: Evidence) -> None:
        self._catalog = catalog
        self._reading = reading
        self._evidence = evidence
        self._recent = Table()  # by thread, a dict of lists by owner
        self._occurrences = Table()

    def forget_thread(self, thread: int) -> None:
        self._recent.pop(thread)

    def forget_section(self, thread: int, start: int) -> None:
        """A thread that waits leaves its object in order, and expects it to change."""
        owners = self._recent.get(thread)
        for recent in () if owners is None else owners.values():
            for last in recent:
                if last.time > start:
                    last.time = 0

    def visit(
        self,
        thread: Thread,
        context: Context,
        location: Location,
        item: Location,
        key: int,
        time: int,
    ) -> None:
        owners = self._recent.get(thread.number)
        if owners is None:
            owners = {}
            self._recent.put(thread.number, owners)
        recent = owners.get(location.owner)
        if recent is None:
            if len(owners) >= MAX_OWNERS:
                _drop_stalest(owners)
            recent = owners[location.owner] = []
        section_start = time if thread.held is None else thread.held.section.start
        mine = None
        for last in recent:
            if (
                last.location is location
                and last.context.site == context.site
                and last.context.op == context.op
            ):
                mine = last
        # Coming round a loop ends what the last round began.
        round_start = time
        if mine is not None and _is_same_place(mine.call, thread.call):
            round_start = mine.time
            if context.op == _ITERATE and mine.call is thread.call:
                self._pair(thread, mine, context, location, key)
        for last in recent:
            if last is mine or not last.time:
                continue
            if round_start < last.time < section_start:
                last.time = 0
            else:
                self._pair(thread, last, context, location, key)
                last.is_spent |= context.writes and last.time > section_start
        if mine is None:
            mine = LastAccess(context, location)
            if len(recent) >= MAX_RECENT:
                recent.remove(min(recent, key=_time_of))
            recent.append(mine)
        mine.context, mine.item, mine.key, mine.turn = context, item, key, item.turn
        mine.time, mine.call, mine.is_spent = time, thread.call, False

    def _pair(
        self, thread: Thread, last: LastAccess, context: Context, location: Location, key: int
    ) -> None:
        held = thread.held
        while held is not None and held.section.start > last.time:
            held = held.outer
        locks = thread.no_locks if held is None else held.names
        same = last.location is location and (last.key == key or not last.key or not key)
        digest = last.context.number
        digest = (digest << 22 | context.number) * _MIX + 2 * locks.number + same

        # Both go up to the innermost call that ran them both.
        common, first_site, rises = last.call, last.context.site, 0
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
        is_spent = last.is_spent and held is None
        digest = (
            digest * 16 + 8 * is_spent + 4 * is_near + 2 * is_receiver + (common.caller is None)
        ) & _MASK

        found = self._occurrences.get(digest)
        if found is None:
            is_near &= not is_next_round
            found = self._describe(
                thread, last, context, location, common, second_site, locks, same, is_near, is_spent
            )
            self._occurrences.put(digest, found)
        found.count += 1
        if last.context.writes:
            found.observed |= last.item.turn != last.turn
        else:
            found.observed |= last.item.foreign_write(thread.number) > last.time

    def _describe(
        self,
        thread: Thread,
        last: LastAccess,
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
            first = self._path(last.call, common, last.context.site)
            second = self._path(thread.call, common, context.site)
            relation = self._reading.relate(first, second)
            if is_spent:
                relation = Relation(feeds=relation.feeds, adjacent=relation.adjacent)
            together = self._is_unit(common, location, first, second)
        if not together and not locks.names and relation in _UNRELATED:
            return Occurrences(None, None)
        position = self._catalog.site(site).position
        pair = Pair(last.context.use, context.use, position, locks.names, same, together, relation)
        shown = example(self._catalog, thread.number, thread.call, context.site)
        return Occurrences(pair, PairSummary(False, False, shown))

    def _path(self, call: Call | None, common: Call, site: int) -> list[Site]:
        sites = [site]
        while call is not None and call is not common:
            sites.append(call.site)
            call = call.caller
        return [self._catalog.site(each) for each in reversed(sites)]

    def _is_unit(
        self, call: Call, location: Location, first: list[Site], second: list[Site]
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
            if found.pair is not None and found.summary is not None:
                summary = PairSummary(found.observed, found.count > 1, found.summary.example)
                add(self._evidence.pairs, found.pair, summary)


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


def _is_direct(path: list[Site]) -> bool:
    """A generator expression or a lambda is part of the function that it is written in."""
    return all(site.position.function.endswith(("<genexpr>", "<lambda>")) for site in path[1:])


def _time_of(last: LastAccess) -> int:
    return last.time


def _drop_stalest(owners: dict[int, list[LastAccess]]) -> None:
    latest = {owner: max(map(_time_of, recent)) for owner, recent in owners.items()}
    for owner in sorted(latest, key=latest.__getitem__)[: MAX_OWNERS // 2]:
        del owners[owner]
