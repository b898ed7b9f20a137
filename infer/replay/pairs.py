"""Finds the accesses that one thread makes together."""

from atomicinfer.infer.observations import Evidence, Pair, Pause, Relation
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.conflicts import Location
from atomicinfer.infer.replay.contexts import Context
from atomicinfer.infer.replay.occurrences import Meeting, Occurrences, PairCache
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import Call, Thread, Turns, example, path
from atomicinfer.infer.scanning.catalog import Catalog, Site
from atomicinfer.tracefile.events import Op

MAX_RECENT = 48  # remembered for one thread and object
MAX_OWNERS = 512  # remembered for one thread

_TOO_LONG = f"an operation used one object in over {MAX_RECENT} places"
_TOO_WIDE = f"a thread used over {MAX_OWNERS // 4} shared objects, each in places of its own"
_HOT = 200
_BEFORE_BIRTH = -1
_ITERATE: int = Op.ITERATE
_UNRELATED = {
    Relation(adjacent=adjacent, is_uninterrupted=straight)
    for adjacent in (False, True)
    for straight in (False, True)
}


class LastAccess:
    """A thread's latest access in one context to one location."""

    def __init__(self, context: Context, location: Location) -> None:
        self.context = context
        self.location = location
        self.item = location
        self.key = self.time = 0  # no time: it pairs with nothing more
        self.turn = self.called_at = 0
        self.is_spent = False  # its own section acted on what it read
        self.is_changed = False  # its own thread has written there since
        self.call: Call | None = None


class Pairs:
    def __init__(self, catalog: Catalog, reading: Reading, evidence: Evidence) -> None:
        self._catalog = catalog
        self._reading = reading
        self._evidence = evidence
        self._recent = Table()  # by thread, a dict of lists by owner
        self._cache = PairCache()
        self._meeting = Meeting()  # reused, since there is one for nearly every access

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
        is_supposed: bool,
        time: int,
    ) -> None:
        """An object that an audit only supposes to be shared is not worth every repetition."""
        is_hot = is_supposed and context.count > _HOT
        owners = self._recent.get(thread.number)
        if owners is None:
            owners = {}
            self._recent.put(thread.number, owners)
        recent = owners.get(location.owner)
        if recent is None:
            if len(owners) >= MAX_OWNERS and not _drop_stalest(owners):
                self._evidence.note_cap(_TOO_WIDE, "not paired with its later accesses")
            recent = owners[location.owner] = []
        section_start = time if thread.held is None else thread.held.section.start
        mine, called_at = None, 0 if thread.call is None else thread.call.site
        for last in recent:
            if (
                last.location is location
                and last.context.site == context.site
                and last.context.op == context.op
                and last.context.manner == context.manner
                and last.called_at == called_at
            ):
                mine = last
        # Coming round a loop ends what the last round began.
        round_start = time
        if mine is not None and mine.time and _is_same_place(mine.call, thread.call):
            round_start = mine.time
            if context.op == _ITERATE and mine.call is thread.call:
                self._pair(thread, mine, context, location, key)
        if thread.origin is not None and item.step is thread.origin:
            self._continue(thread, context, location, item, key)
        is_prepared = False
        for last in recent:
            if last is mine or not last.time:
                continue
            if round_start < last.time < section_start:
                last.time = 0
            else:
                if not (is_hot and last.context.count > _HOT):
                    self._pair(thread, last, context, location, key)
                last.is_spent |= context.writes and last.time > section_start
                if last.location is location and (last.key == key or not last.key or not key):
                    is_prepared |= last.context.writes
                    last.is_changed |= context.writes
        context.unprepared |= not is_prepared
        if mine is None:
            mine = LastAccess(context, location)
            mine.called_at = called_at
            if len(recent) >= MAX_RECENT:
                last = _oldest(recent)
                recent.remove(last)
                if (
                    last.time
                    and last.call is not None
                    and last.call.is_running
                    and last.context.writes
                ):
                    self._evidence.note_cap(_TOO_LONG, "not paired with its later ones")
            recent.append(mine)
        mine.context, mine.item, mine.key, mine.turn = context, item, key, item.turn
        mine.time, mine.call, mine.is_spent, mine.is_changed = time, thread.call, False, False

    def _continue(
        self, thread: Thread, context: Context, location: Location, item: Location, key: int
    ) -> None:
        """A task or callback goes on with the item that the step which made it stored."""
        if item is not location and item.last_write is not None and thread.turns is not None:
            last = LastAccess(item.last_write, location)
            last.item, last.key, last.turn, last.time = item, key, item.turn, _BEFORE_BIRTH
            self._pair(thread, last, context, location, key)

    def _pair(
        self, thread: Thread, last: LastAccess, context: Context, location: Location, key: int
    ) -> None:
        """Pair an earlier access with the present one, if they are in one operation."""
        meeting = self._meeting
        meeting.trace(last.context, last.call, context, thread.call)
        held = thread.held
        while held is not None and held.section.start > last.time:
            held = held.outer
        meeting.locks = thread.no_locks if held is None else held.names
        meeting.same = last.location is location and (last.key == key or not last.key or not key)
        meeting.is_handed_on = last.time == _BEFORE_BIRTH
        if meeting.common is None:
            # A framework runs one request as several calls, of which a later reads what one stored.
            is_read = not context.writes or meeting.is_handed_on
            if not (meeting.same and last.context.writes and is_read) and not thread.is_closing:
                return
        if meeting.is_next_round and held is None:
            return
        meeting.is_spent, meeting.is_changed = last.is_spent and held is None, last.is_changed
        meeting.is_on_receiver = (
            meeting.common is not None and meeting.common.first == location.owner
        )
        turns = thread.turns
        meeting.claims, meeting.is_woken = None, False
        if turns is not None and turns.paused > last.time:
            meeting.claims, meeting.is_woken = turns.since(last.time), _was_woken(turns, last)

        found = self._cache.find(meeting)
        if found is None:
            pair, seen = self._describe(thread, last, location, meeting), None
            if pair is not None:
                seen = example(self._catalog, thread.number, thread.call, context.site)
            found = self._cache.add(meeting, pair, seen)
        found.count += 1
        if last.item.turn != last.turn and found.pair is not None:
            self._note_rivals(thread, last, found)

    def _note_rivals(self, thread: Thread, last: LastAccess, found: Occurrences) -> None:
        found.observed |= last.context.writes or last.item.foreign_write(thread.number) > last.time
        for group in last.item.groups:
            visit = group.latest if group.latest.thread != thread.number else group.other
            if visit is not None and visit.time > last.time and visit.thread != thread.number:
                found.between.add(group.context)

    def _describe(
        self, thread: Thread, last: LastAccess, location: Location, meeting: Meeting
    ) -> Pair | None:
        """The first time that a pair occurs in this way, ask the source what it means."""
        context, common, same = meeting.second, meeting.common, meeting.same
        first = path(self._catalog, last.call, common, last.context.site)
        second = path(self._catalog, thread.call, common, context.site)
        is_bracket = common is None and thread.is_closing
        relation, together = Relation(brackets=is_bracket), False
        if common is not None and not meeting.is_next_round:
            relation = self._reading.relate(first, second, last.is_changed)
            if meeting.is_spent:
                relation = Relation(
                    relation.feeds, adjacent=relation.adjacent, restores=relation.restores
                )
            is_close = same or meeting.is_near
            is_close = is_close or (_stays(last.call, common) and _stays(thread.call, common))
            together = is_close and self._is_unit(common, location, first, second)
        is_read_back = same and last.context.writes
        is_round = same and context.op == _ITERATE and thread.turns is not None
        is_idle = not (together or meeting.locks.names or is_read_back or is_round)
        if is_idle and relation in _UNRELATED:
            return None
        position = second[common is None and len(second) > 1].position
        caller = first[-2].position.function if len(first) > 1 else ""
        uses, held = (last.context.use, context.use), meeting.locks.names
        pause = self._pause(thread, last, meeting)
        return Pair(*uses, position, held, same, together, relation, caller, pause)

    def _pause(self, thread: Thread, last: LastAccess, meeting: Meeting) -> tuple[Pause, ...]:
        turns, common, site = thread.turns, meeting.common, meeting.second.site
        if turns is None or meeting.claims is None:
            return ()
        at = (common is not None and common.paused_at) or turns.paused_at or site
        position = self._catalog.position(last.context.site if meeting.is_handed_on else at)
        if last.context.op == _ITERATE and last.context.site == site:
            where = self._catalog.site(site), self._catalog.site(at)
            if common is not thread.call or not self._reading.loop_covers(*where):
                return ()  # these are rounds of two loops
        return (Pause(position, meeting.claims.names, meeting.is_woken, meeting.is_handed_on),)

    def _is_unit(
        self, call: Call, location: Location, first: list[Site], second: list[Site]
    ) -> bool:
        """A function's own accesses go together; its callees' only if they are its helpers."""
        indirect = [way for way in (first, second) if not _is_direct(way)]
        if not indirect:
            return True
        if call.caller is None or call.function.is_module:
            return False
        module = call.function.code.module
        is_static = location.owner < 0 or location.field.rpartition(".")[0] == module
        return (is_static or call.first == location.owner) and not any(
            self._reading.in_loop(way[0]) for way in indirect
        )

    def finish(self) -> None:
        self._cache.summarise(self._evidence)


def _was_woken(turns: Turns, last: LastAccess) -> bool:
    return turns.waker is not None and last.item.token() in turns.waker.written


def _is_same_place(earlier: Call | None, later: Call | None) -> bool:
    """Whether they are one call, or were made by the same instruction of one call."""
    while earlier is not later:
        if earlier is None or later is None or earlier.site != later.site:
            return False
        if earlier.entry != later.entry:
            return False
        earlier, later = earlier.caller, later.caller
    return True


def _stays(call: Call | None, outer: Call) -> bool:
    """Whether all the calls out to `outer` are on its object."""
    while call is not None and call is not outer and call.first == outer.first:
        call = call.caller
    return call is outer


def _is_direct(way: list[Site]) -> bool:
    """A generator expression or a lambda is part of the function that it is written in."""
    return all(site.position.function.endswith(("<genexpr>", "<lambda>")) for site in way[1:])


def _oldest(recent: list[LastAccess]) -> LastAccess:
    oldest = recent[0]
    for last in recent:
        if last.time < oldest.time:
            oldest = last
    return oldest


def _drop_stalest(owners: dict[int, list[LastAccess]]) -> bool:
    """Of objects that are used in the same places, the latest stands for all. False if too many
    were used in places of their own to keep them."""
    latest = {}
    for owner, recent in owners.items():
        time = 0
        for last in recent:
            time = max(time, last.time)
        latest[owner] = time
    seen: set[Context] = set()
    spare = MAX_OWNERS // 4
    for rank, owner in enumerate(sorted(latest, key=latest.__getitem__, reverse=True)):
        recent, known = owners[owner], len(seen)
        for last in recent:
            seen.add(last.context)
        if rank >= MAX_OWNERS // 2:
            is_like_another = len(seen) == known
            spare -= not is_like_another
            if is_like_another or spare < 0:
                del owners[owner]
    return spare >= 0
