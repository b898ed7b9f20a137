"""Finds the accesses of different threads that meet at one location."""

from collections.abc import Callable
from itertools import count
from typing import Any

from atomicinfer.infer.observations import (
    Conflict,
    ConflictSummary,
    Evidence,
    Example,
    Root,
    Use,
    add,
)
from atomicinfer.infer.replay.contexts import Context
from atomicinfer.infer.replay.order import Step
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import Call, Held, LockSet, Publication, Thread, example
from atomicinfer.infer.scanning.catalog import UNTRACED, Catalog

_TOKENS = count(-1, -1)
_MASK = (1 << 61) - 1
_MIX = 0x1F3D5B79A4C6E8F1


class Visit:
    """The latest access by one thread in one context."""

    def __init__(self) -> None:
        self.thread = self.slot = self.tick = self.time = self.loop = self.carrier = 0
        self.is_request = False
        self.claims: Held | None = None
        self.private_entry = self.building_entry = ""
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
        self.value = self._token = 0
        self.changes = False
        self.writer = self.written = self.written_by_another = 0
        self.last_write: Context | None = None
        self.flag: Publication | None = None
        self.publication: Publication | None = None
        self.step: Step | None = None  # in which a task of a loop last wrote
        self.promise: Any = None  # that its last write made
        self.work: Any = None  # its last write, if that was under a promise

    def token(self) -> int:
        """Unlike that of any other location, and unlike the id of any object."""
        self._token = self._token or next(_TOKENS)
        return self._token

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
    def __init__(
        self, catalog: Catalog, path_to: Callable[[int], tuple[str, ...]], evidence: Evidence
    ) -> None:
        self._path_to = path_to
        self._owner = 0  # of the location that is being visited
        self._catalog = catalog
        self._evidence = evidence
        self._seen = Table()
        self._found: list[tuple[set[str], Conflict, ConflictSummary]] = []
        self.root: Root | None = None
        """In an audit, of the object that is being visited."""

    def visit(
        self,
        thread: Thread,
        location: Location,
        group: Group,
        is_item: bool,
        is_kept: bool,
        made_at: int,
        settled: int,
        time: int,
    ) -> None:
        """If it `is_kept` for one thread, jobs that ran in that thread do not compete for it."""
        if location.thread != thread.number:
            location.thread = thread.number
            location.turn += 1
        signature = 0 if thread.held is None else thread.held.signature
        signature += _caller(group.context, thread.call) << 32
        claims = None if thread.turns is None else thread.turns.claims
        signature += 0 if claims is None else claims.names.number << 48
        # Within a turn nothing new can be met, since a thread's clock only moves on.
        is_new = group.turn != location.turn or group.signature != signature
        if is_new:
            group.turn, group.signature, self._owner = location.turn, signature, location.owner
            context = group.context
            for other in location.groups:
                if context.writes or other.context.writes:
                    same_item = is_item or not (context.keyed and other.context.keyed)
                    for index in range(2):
                        visit = other.other if index else other.latest
                        if visit is None or not visit.thread:
                            continue
                        if visit.thread == thread.number:
                            if thread.is_call and not is_kept and visit.time >= settled:
                                self._meet_copy(thread, context, other, visit, same_item, made_at)
                            continue
                        concurrent = visit.time >= settled and not (
                            thread.clock.follows(visit.slot, visit.tick)
                            or (is_kept and _are_jobs_of_one(thread, visit))
                        )
                        self._meet(
                            thread, context, other.context, visit, concurrent, same_item, made_at
                        )
        visit = group.latest
        if visit.thread != thread.number and visit.thread:
            # Of the two earlier visits, keep one that could still be concurrent with a third.
            spare = group.other
            if (
                spare is None
                or spare.thread == thread.number
                or _rivalry(thread, visit) >= _rivalry(thread, spare)
            ):
                group.other = visit
                visit = group.latest = Visit() if spare is None else spare
        visit.thread, visit.time = thread.number, time
        visit.slot, visit.tick = thread.clock.slot, thread.clock.tick
        visit.held, visit.call, visit.claims = thread.held, thread.call, claims
        visit.private_entry, visit.building_entry = thread.private_entry, thread.building_entry
        visit.loop, visit.carrier, visit.is_request = (
            thread.clock.loop,
            thread.carrier,
            thread.is_request,
        )
        if is_new and thread.is_call and group.context.writes and not is_kept:
            same_item = is_item or not group.context.keyed
            self._meet_copy(thread, group.context, group, visit, same_item, made_at)

    def _meet_copy(
        self, thread: Thread, mine: Context, group: Group, visit: Visit, same: bool, made_at: int
    ) -> None:
        """A call in an audit runs beside a copy of itself.

        But to read what the call has set up under a lock, the copy has been through that lock too.
        """
        if mine.writes or visit.held is None or thread.held is not None:
            self._meet(thread, mine, group.context, visit, True, same, made_at)

    def _meet(
        self,
        thread: Thread,
        mine: Context,
        theirs: Context,
        visit: Visit,
        concurrent: bool,
        same_item: bool,
        made_at: int,
    ) -> None:
        turns = thread.turns if visit.loop and visit.loop == thread.clock.loop else None
        common = thread.no_locks
        held = thread.held
        while held is not None and visit.held is not None:
            section = visit.held.find(held.section.lock)
            # A thread's lock does not keep that thread's tasks apart.
            if section is not None and (
                turns is None or (turns.claims is not None and turns.claims.find(section.lock))
            ):
                common = common.extended(held.section.name)
            held = held.outer
        if not concurrent and common is thread.no_locks:
            return
        key = mine.number
        key = (key << 22 | theirs.number) << 16 | common.number
        key = key << 3 | (turns is not None) << 2 | concurrent << 1 | same_item
        key = (
            key * _MIX + (_caller(mine, thread.call) << 24 | _caller(theirs, visit.call))
        ) & _MASK
        own = other = thread.no_locks
        if turns is not None:
            own = _undisputed(turns.claims, visit.claims, turns.no_claims)
            other = _undisputed(visit.claims, turns.claims, turns.no_claims)
            key = (key * _MIX + (own.number << 24 | other.number)) & _MASK
        building, is_in_requests = "", thread.is_request and visit.is_request
        if self.root is not None:
            key = key << 1 | is_in_requests
            building = (mine.writes and thread.building_entry) or ""
            building = building or (theirs.writes and visit.building_entry) or ""
            key = (key * _MIX + (hash(building) & _MASK)) & _MASK
            key = key * _MIX + (hash(self.root) & _MASK) + (hash(thread.private_entry) & _MASK)
            key = (key * _MIX + (hash(visit.private_entry) & _MASK)) & _MASK
        if self._seen.get(key) is not None:
            return
        self._seen.put(key, True)
        first, second = sorted(
            [
                (*self._side(mine, thread.number, thread.call), own.names),
                (*self._side(theirs, visit.thread, visit.call), other.names),
            ]
        )
        conflict = Conflict(
            first[0],
            second[0],
            tuple(sorted(common.names)),
            concurrent,
            same_item,
            (first[2], second[2]),
            "" if turns is None else turns.way,
            (first[3], second[3]),
            () if self.root is None else (self.root,),
            building,
            is_in_requests,
        )
        created_at = (self._catalog.position(made_at),) if made_at else ()
        path = () if self.root is None else self._path_to(self._owner)
        summary = ConflictSummary(first[1], second[1], created_at, mine.published != 0, path)
        self._found.append(({thread.private_entry, visit.private_entry} - {""}, conflict, summary))

    def finish(self) -> None:
        """A test's call of a private function counts if the package calls that with no lock too."""
        edges = self._evidence.calling.edges
        unlocked = {edge.callee for edge in edges if edge.caller and not edge.locks}
        for entries, conflict, summary in self._found:
            if entries <= unlocked:
                add(self._evidence.conflicts, conflict, summary)

    def _side(self, context: Context, thread: int, call: Call | None) -> tuple[Use, Example, str]:
        entry = _caller(context, call)
        caller = (
            self._catalog.functions[entry].name if entry else "" if context.writes else UNTRACED
        )
        return context.use, example(self._catalog, thread, call, context.site), caller


def _are_jobs_of_one(thread: Thread, visit: Visit) -> bool:
    return visit.carrier == thread.carrier and not (visit.loop and visit.loop == thread.clock.loop)


def _rivalry(thread: Thread, visit: Visit) -> int:
    """How likely a visit is to compete with what comes after this thread's."""
    if thread.clock.follows(visit.slot, visit.tick):
        return 0
    return 1 if visit.carrier == thread.carrier else 2


def _undisputed(claims: Held | None, others: Held | None, names: LockSet) -> LockSet:
    """Without those that the other party has on another object of the same name."""
    while claims is not None:
        name, token = claims.section.name, claims.section.lock
        if others is None or name not in others.names.names or others.find(token) is not None:
            names = names.extended(name)
        claims = claims.outer
    return names


def _caller(context: Context, call: Call | None) -> int:
    """A read in a helper can begin one operation and not another, so its caller matters."""
    if context.writes or call is None or call.caller is None:
        return 0
    return call.caller.entry
