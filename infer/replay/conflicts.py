"""Finds the accesses of different threads that meet at one location."""

from atomicinfer.infer.catalog import UNTRACED, Catalog
from atomicinfer.infer.observations import Conflict, ConflictSummary, Evidence, Example, Use, add
from atomicinfer.infer.replay.contexts import Context
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import Call, Held, LockSet, Publication, Thread, example

_MASK = (1 << 61) - 1
_MIX = 0x1F3D5B79A4C6E8F1


class Visit:
    """The latest access by one thread in one context."""

    def __init__(self) -> None:
        self.thread = self.slot = self.tick = self.time = 0
        self.held: Held | None = None
        self.call: Call | None = None


class Group:
    """The accesses to a location in one context, of which two threads' latest stand for all."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.latest = Visit()
        self.other: Visit | None = None
        self.turn = -1
        self.signature = 0


class Location:
    def __init__(self, field: str, owner: int) -> None:
        self.field = field
        self.owner = owner
        self.groups: list[Group] = []
        self.thread = self.turn = 0  # a turn ends when another thread comes
        self.value = 0
        self.changes = False
        self.writer = self.written = self.written_by_another = 0
        self.last_write: Context | None = None
        self.flag: Publication | None = None
        self.publication: Publication | None = None

    def note_write(self, thread: int, time: int) -> None:
        if thread != self.writer:
            self.writer, self.written_by_another = thread, self.written
        self.written = time

    def foreign_write(self, thread: int) -> int:
        """When a thread other than this one last wrote."""
        return self.written_by_another if thread == self.writer else self.written

    def group(self, context: Context) -> Group | None:
        for group in self.groups:
            if group.context is context:
                return group
        return None


class Conflicts:
    def __init__(self, catalog: Catalog, evidence: Evidence) -> None:
        self._catalog = catalog
        self._evidence = evidence
        self._seen = Table()

    def visit(
        self,
        thread: Thread,
        location: Location,
        group: Group,
        is_item: bool,
        made_at: int,
        settled: int,
        time: int,
    ) -> None:
        if location.thread != thread.number:
            location.thread = thread.number
            location.turn += 1
        signature = 0 if thread.held is None else thread.held.signature
        signature += _caller(group.context, thread.call) << 32
        # Within a turn nothing new can be met, since a thread's clock only moves on.
        if group.turn != location.turn or group.signature != signature:
            group.turn, group.signature = location.turn, signature
            context = group.context
            for other in location.groups:
                if context.writes or other.context.writes:
                    same_item = is_item or not (context.keyed and other.context.keyed)
                    self._meet(
                        thread, context, other.context, other.latest, same_item, made_at, settled
                    )
                    self._meet(
                        thread, context, other.context, other.other, same_item, made_at, settled
                    )
        visit = group.latest
        if visit.thread != thread.number and visit.thread:
            # Of the two earlier visits, keep one that could still be concurrent with a third.
            spare = group.other
            if (
                spare is None
                or spare.thread == thread.number
                or not (
                    thread.clock.follows(visit.slot, visit.tick)
                    and not thread.clock.follows(spare.slot, spare.tick)
                )
            ):
                group.other = visit
                visit = group.latest = Visit() if spare is None else spare
        visit.thread, visit.time = thread.number, time
        visit.slot, visit.tick = thread.clock.slot, thread.clock.tick
        visit.held, visit.call = thread.held, thread.call

    def _meet(
        self,
        thread: Thread,
        mine: Context,
        theirs: Context,
        visit: Visit | None,
        same_item: bool,
        made_at: int,
        settled: int,
    ) -> None:
        if visit is None or not visit.thread or visit.thread == thread.number:
            return
        concurrent = visit.time >= settled and not thread.clock.follows(visit.slot, visit.tick)
        common = thread.no_locks
        held = thread.held
        while held is not None and visit.held is not None:
            if visit.held.find(held.section.lock) is not None:
                common = common.extended(held.section.name)
            held = held.outer
        if not concurrent and common is thread.no_locks:
            return
        key = mine.number
        key = (key << 22 | theirs.number) << 16 | common.number
        key = key << 2 | concurrent << 1 | same_item
        key = (
            key * _MIX + (_caller(mine, thread.call) << 24 | _caller(theirs, visit.call))
        ) & _MASK
        if self._seen.get(key) is not None:
            return
        self._seen.put(key, True)
        self._record(thread, mine, theirs, visit, common, concurrent, same_item, made_at)

    def _record(
        self,
        thread: Thread,
        mine: Context,
        theirs: Context,
        visit: Visit,
        common: LockSet,
        concurrent: bool,
        same_item: bool,
        made_at: int,
    ) -> None:
        sides = sorted(
            [
                self._side(mine, thread.number, thread.call),
                self._side(theirs, visit.thread, visit.call),
            ]
        )
        locks, callers = tuple(sorted(common.names)), (sides[0][2], sides[1][2])
        conflict = Conflict(sides[0][0], sides[1][0], locks, concurrent, same_item, callers)
        created_at = (self._catalog.site(made_at).position,) if made_at else ()
        summary = ConflictSummary(sides[0][1], sides[1][1], created_at, mine.published != 0)
        add(self._evidence.conflicts, conflict, summary)

    def _side(self, context: Context, thread: int, call: Call | None) -> tuple[Use, Example, str]:
        entry = _caller(context, call)
        caller = (
            self._catalog.functions[entry].name if entry else "" if context.writes else UNTRACED
        )
        return context.use, example(self._catalog, thread, call, context.site), caller


def _caller(context: Context, call: Call | None) -> int:
    """A read in a helper can begin one operation and not another, so its caller matters."""
    if context.writes or call is None or call.caller is None:
        return 0
    return call.caller.entry
