"""The first pass over a trace: checks its events and finds the shared objects.

Replay then sees only the events that can matter, which for most programs are few.
"""

from array import array
from collections.abc import Callable, Iterator
from enum import IntEnum

from atomicinfer.infer.audit.calls import Auditor
from atomicinfer.infer.scanning.dispatch import CALLS, IDS, TASKS, Dispatcher
from atomicinfer.tracefile.events import Awaited, Key, Layout, Op, Sort
from atomicinfer.tracefile.reader import Trace


class Flag(IntEnum):
    """What is known of an object, a bit each."""

    CHANNEL = 1  # it orders threads: a queue, an event, a Thread
    SHARED = 2  # two threads used it, or had it as a value
    ALTERNATES = 4  # the paper's sharing (7.2): a thread used it, another did, the first again
    FILLED = ALTERNATES  # in a census that sees tasks: traced code changed its contents
    LOCK = 8
    GATE = 16  # a lock that some thread released without holding it: a signal, not a mutex
    LIMITER = 32  # a semaphore that admits several
    CONDITION = 64
    POKED = 128  # it belongs to an event loop, and a thread may have used it


_CHANNEL: int = Flag.CHANNEL
_SHARED: int = Flag.SHARED
_ALTERNATES: int = Flag.ALTERNATES
_FILLED: int = Flag.FILLED
_LOCK: int = Flag.LOCK
_GATE: int = Flag.GATE
_LIMITER: int = Flag.LIMITER
_CONDITION: int = Flag.CONDITION
_POKED: int = Flag.POKED
MAX_NESTING = 100_000  # calls open in one thread
_MOST_KEPT = 3_000_000  # events, of 16 bytes, that replay need not decode again

_SITE_BITS: int = Layout.SITE_BITS
_SITE_MASK = (1 << _SITE_BITS) - 1
_SWITCH: int = Op.SWITCH
_NEW: int = Op.NEW
_FREE: int = Op.FREE
_ENTER: int = Op.ENTER
_ARGUMENT: int = Op.ARGUMENT
_EXIT: int = Op.EXIT
_PUT: int = Op.PUT
_DELETE: int = Op.DELETE
_PUT_ITEM: int = Op.PUT_ITEM
_RESULT: int = Op.RESULT
_REQUEST: int = Op.REQUEST
_ACQUIRE: int = Op.ACQUIRE
_RELEASE: int = Op.RELEASE
_NOTIFY: int = Op.NOTIFY
_START: int = Op.START
_MANNER: int = Op.MANNER
_POKE: int = Op.POKE
_BLOCK: int = Op.BLOCK
_LAST_AWAITED: int = max(Awaited)
_DEFAULT: int = Op.DEFAULT
_OPAQUE: int = Key.OPAQUE
_JOB: int = Sort.JOB
_LAST_OP: int = max(Op)
_ANY_SITE, _ENTRY_SITE = 1, 2
_ONLY_SEEN = 1 << 31  # marks a last user that only had the object as a value


def _extended(words: "array[int]", more: int) -> "array[int]":
    longer = array("I", [0]) * (len(words) + more)
    memoryview(longer)[: len(words)] = memoryview(words)
    return longer


class Census:
    def __init__(
        self,
        trace: Trace,
        advance: Callable[[float], None],
        sees_tasks: bool,
        roles: bytearray | None = None,
    ) -> None:
        """`advance` is told how many more events a pass has been through.

        If it `sees_tasks`, then here and in replay each task counts as a thread. With the `roles`
        of an audit so does each call, and whatever a call could share is taken to be.
        """
        self.roles, self._audits = roles, roles is not None
        self._sees_tasks = sees_tasks
        self.trace = trace
        self._advance = advance
        tables = trace.tables
        sites = bytearray(max(tables.sites, default=0) + 1)
        for site, code in tables.sites.items():
            sites[site] = _ENTRY_SITE if site == code.entry else _ANY_SITE
        self._sites = sites
        self._lock_classes = {key for key, cls in tables.classes.items() if cls.kind == "lock"}
        self._plain_locks = {key for key, cls in tables.classes.items() if cls.module == "_thread"}
        self.models: set[int] = set()
        """The classes whose instances stand for rows, which any task may share."""
        for key, cls in tables.classes.items() if tables.models and tables.statements else ():
            self.models.update([key] * (not tables.models.keys().isdisjoint((key, *cls.bases))))
        # An id can go unused, but only when a class or module is described twice at once.
        self._most_objects = trace.event_count + len(tables.classes) + len(tables.modules)
        self.flags = bytearray(1)
        self.classes = array("I", [0])
        self._last_users = array("I", [0])
        self._earlier_users: dict[int, set[int]] = {}
        self._holders: dict[int, list[int]] = {}
        self._runners = array("I", bytes(4 * len(self._sites)))
        self._thread = self._host = self._carrier = self._depth = 0
        self._carriers: set[int] = set()
        self._depths: dict[int, int] = {}  # of those that ran traced code, and may run again
        self._jobs: dict[int, int] = {}  # the last of each worker
        self.threads: set[int] = set()
        """Those that ran traced code."""
        self.tasks = 0
        """Likewise."""
        self._is_counted = False
        self._started: set[int] = set()
        self.run_by_several: set[int] = set()
        """The entry sites of the functions that more than one thread ran."""
        self.rebound: set[int] = set()
        """The names of the fields that were written after their object was shared."""
        self.awaited_under_lock: set[int] = set()
        """Each object, shifted, with what was awaited of it."""
        self.kept: set[int] = set()
        """The locks that were taken once at most, and then neither released nor asked for."""
        self.switches = 0
        self.events = 0
        """How many events are sound. Replay stops at the first that is not."""
        self._kept: list[array[int]] | None = [] if trace.event_count <= _MOST_KEPT else None
        for chunk in self._chunks():
            if self._kept is not None:
                self._kept.append(chunk)
            if not self._count(chunk):
                is_deep = self._depth > MAX_NESTING
                cause = f"nests over {MAX_NESTING:,} calls" if is_deep else "makes no sense"
                tables.problems.append(f"event {self.events} {cause}")
                break
        self._last_users = array("I", [0])

    def _chunks(self) -> Iterator["array[int]"]:
        chunks = map(self._counted, self.trace.chunks())
        is_new = self.trace.version > 1  # an older trace does not tell the sizes of pools
        chunks = map(Dispatcher(is_new).dispatch, chunks) if self._sees_tasks else chunks
        return chunks if self.roles is None else map(Auditor(self.roles).dispatch, chunks)

    def _counted(self, chunk: "array[int]") -> "array[int]":
        self._advance(len(chunk) // 4)
        return chunk

    def _switch(self, number: int, sort: int, host: int, carrier: int) -> None:
        self._host = host
        if self._audits and not self._depth and CALLS <= self._thread < TASKS:
            self._depths.pop(self._thread, None)  # an audit's calls are many, and not counted
        elif self._is_counted:
            self._depths[self._thread] = self._depth
        if sort == _JOB and self._jobs.get(carrier) != number:
            self._depths.pop(self._jobs.get(carrier, -1), None)
            self._jobs[carrier] = number
        self._thread = number & ~_ONLY_SEEN
        self._is_counted = self._thread in self._depths
        self._depth = self._depths.get(self._thread, 0)
        self._carrier = carrier if self._sees_tasks else self._thread
        self._carriers.add(self._carrier)
        handle = number & IDS
        if self._sees_tasks and 0 < sort < _JOB and handle < len(self.flags):
            self.flags[handle] |= _CHANNEL
        self.switches += 1

    def _count(self, chunk: "array[int]") -> bool:
        events = chunk
        for at in range(0, len(events), 4):
            op, site = events[at] >> _SITE_BITS, events[at] & _SITE_MASK
            number, key, value = events[at + 1], events[at + 2], events[at + 3]
            if op == _SWITCH:
                self._switch(number, site, key, value)
            elif op > _LAST_OP or (site and not self._is_site(site, _ANY_SITE)):
                return False
            elif op == _NEW:
                if not 0 < number <= self._most_objects:
                    return False
                self._add(number, key)
            elif op == _START:
                self._started.add(number)
            elif number >= len(self.flags) or value >= len(self.flags):
                return False
            elif op == _FREE:
                if self.flags[number] & _CHANNEL:
                    self._depths.pop(TASKS | number, None)
                if self.flags[number] & (_SHARED | _LOCK):
                    self._earlier_users.pop(number, None)
                    self._holders.pop(number, None)
            elif op <= _EXIT:
                if not self._is_site(site, _ENTRY_SITE):
                    return False
                if op == _ENTER and self._runners[site] != self._thread:
                    self._run(site)
                if self._audits and self._depth <= (op == _ARGUMENT) and op != _EXIT:
                    self._share(number)
                    self._share(value)
                self._depth += (op == _ENTER) - (op == _EXIT and self._depth > 0)
                if self._depth > MAX_NESTING:
                    return False
            elif op <= _RESULT:
                if not number:
                    return False
                if site and self._last_users[number] != self._thread:
                    self._use(number)
                if value and self._last_users[value] != self._thread:
                    self._see(value)
                if self._audits and self.flags[number] & _SHARED:
                    self._share(value)
                if _PUT_ITEM <= op < _RESULT and self._sees_tasks:
                    self.flags[number] |= _FILLED
                # A class is within every thread's reach before a second one is seen to use it.
                if _PUT <= op <= _DELETE and (
                    self.flags[number] & _SHARED or self.classes[number] == number
                ):
                    self.rebound.add(key)
            elif op <= _NOTIFY:
                self._lock(op, number, value)
            elif op == _BLOCK:
                if key > _LAST_AWAITED:
                    return False
                if value:
                    self.awaited_under_lock.add(int(number) << 4 | key)
                if value or self.trace.was_stopped:
                    self._share(number)  # so that it has a name
            elif op == _DEFAULT:
                self._share(number if self._audits else 0)
            elif number and op != _MANNER:
                self.flags[number] |= _CHANNEL
                if op == _POKE and len(self._carriers) > 1:
                    self.flags[number] |= _POKED | _SHARED
            self.events += 1
        return True

    def count_unstarted(self) -> int:
        """The threads that were not seen to start, such as the main one."""
        return len(self._carriers - self._started - {0})

    def _is_site(self, site: int, least: int) -> bool:
        return site < len(self._sites) and self._sites[site] >= least

    def _add(self, number: int, key: int) -> None:
        if number >= len(self.flags):
            more = number + 1 - len(self.flags) + number // 4
            self.flags = bytearray(self.flags) + bytes(more)
            self.classes = _extended(self.classes, more)
            self._last_users = _extended(self._last_users, more)
        self.flags[number] = _LOCK if key != number and key in self._lock_classes else 0
        self.classes[number] = key
        self._share(number if (self._audits if key == number else key in self.models) else 0)

    def _share(self, number: int) -> None:
        if number:
            self.flags[number] |= _SHARED

    def _run(self, entry: int) -> None:
        if self._runners[entry]:
            self.run_by_several.add(entry)
        self._runners[entry] = self._thread
        if not self._is_counted:
            self._is_counted = True
            self.threads.add(self._carrier)
            self.tasks += self._host >= TASKS or self._thread >= TASKS

    def _see(self, number: int) -> None:
        """Having an object as a value shares it, but is no access in the paper's sense."""
        last = self._last_users[number]
        if not last:
            self._last_users[number] = self._thread | _ONLY_SEEN
        elif last & ~_ONLY_SEEN != self._thread:
            self.flags[number] |= _SHARED

    def _use(self, number: int) -> None:
        last = self._last_users[number]
        self._last_users[number] = self._thread
        if not last or last & ~_ONLY_SEEN == self._thread:
            return
        self.flags[number] |= _SHARED
        if self._sees_tasks or last & _ONLY_SEEN or self.flags[number] & _ALTERNATES:
            return
        earlier = self._earlier_users.setdefault(number, set())
        earlier.add(last)
        if self._thread in earlier:
            self.flags[number] |= _ALTERNATES
            del self._earlier_users[number]

    def _lock(self, op: int, number: int, spare: int) -> None:
        holders = self._holders.get(number)
        if holders is None:
            holders = self._holders[number] = []
            self.kept.add(number)
        elif holders or op != _ACQUIRE:
            self.kept.discard(number)
        is_plain = self.classes[number] in self._plain_locks
        holder = self._carrier if is_plain else self._thread
        if op == _ACQUIRE:
            holders.append(holder)
            self.flags[number] |= _LOCK | (_LIMITER if spare else 0)
        elif op == _RELEASE:
            if holder in holders:
                holders.remove(holder)
            elif holders or not is_plain:
                # A plain lock that nobody holds was taken before the recording began.
                self.flags[number] |= _GATE
                del holders[:1]
        elif op == _REQUEST:
            self.flags[number] |= _LOCK
        elif op > _RELEASE:
            self.flags[number] |= _CONDITION

    def relevant(self, all_names: bool) -> Iterator["array[int]"]:
        """The events that replay needs, in chunks.

        With `all_names`, that includes references between private objects, as paths do.
        """
        remaining, kept, self._kept = self.events, self._kept, None
        for chunk in self._chunks() if kept is None else kept:
            if kept is not None:
                self._advance(self.trace.event_count / len(kept))
            count = min(len(chunk) // 4, remaining)
            yield chunk[: self._compact(chunk, count, all_names)]
            remaining -= count
            if not remaining:
                return

    def _compact(self, chunk: "array[int]", count: int, all_names: bool) -> int:
        """Move the events worth keeping to the front, and say where they end."""
        events = chunk
        end = 0
        for at in range(0, 4 * count, 4):
            op, number, value = events[at] >> _SITE_BITS, events[at + 1], events[at + 3]
            if op == _SWITCH and self._audits:
                # Nothing that matters happened since the last.
                end -= 4 * (end > 0 and events[end - 4] >> _SITE_BITS == _SWITCH)
            elif op == _DEFAULT and not self._audits:
                continue
            elif op in (_NEW, _FREE):
                if not self.flags[number] & (_SHARED | _LOCK | _CHANNEL):
                    continue
            elif op == _EXIT:
                opening = end - 4
                while opening >= 0 and events[opening] >> _SITE_BITS == _ARGUMENT:
                    # A generator's first scope stays, or the next would resume an earlier one's.
                    opening = -4 if events[opening + 2] & (_OPAQUE | 1) == _OPAQUE else opening - 4
                if opening >= 0 and events[opening] >> _SITE_BITS == _ENTER:
                    end = opening  # nothing that matters happened in this scope
                    continue
            elif _EXIT < op <= _RESULT or op == _MANNER:
                flags = self.flags[number] | self.flags[value]
                if not (flags & (_SHARED | _LOCK) or (all_names and value)):
                    continue
            for column in range(4):
                events[end + column] = events[at + column]
            end += 4
        return end
