"""Replays locks and waits: the sections that threads are in, and the order that some imply."""

from atomicinfer.infer.observations import Evidence
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.accesses import Accesses
from atomicinfer.infer.replay.heap import Heap, Object
from atomicinfer.infer.replay.holds import Holds
from atomicinfer.infer.replay.order import Order
from atomicinfer.infer.replay.polls import Polls
from atomicinfer.infer.replay.room import Room
from atomicinfer.infer.replay.stalls import Stalls
from atomicinfer.infer.replay.threads import Section, Thread
from atomicinfer.infer.replay.waiting import Wait, Waiting
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.infer.scanning.census import Census, Flag
from atomicinfer.tracefile.events import Awaited, Op, Taking

MAX_HELD = 1000  # locks of one thread at a time; it is taken not to hold any more

_LOCK: int = Flag.LOCK
_GATE: int = Flag.GATE
_LIMITER: int = Flag.LIMITER
_CONDITION: int = Flag.CONDITION
_REQUEST: int = Op.REQUEST
_ACQUIRE: int = Op.ACQUIRE
_WAIT: int = Op.WAIT
_WAKE: int = Op.WAKE
_UNTRACED: int = Taking.UNTRACED
_TIMED: int = Taking.TIMED
_PERMIT: int = Awaited.PERMIT
_ROOM: int = Awaited.ROOM
_SEND: int = Op.SEND
_OCCUPY: int = Op.OCCUPY
_VACATE: int = Op.VACATE
_ONCE = (Awaited.END, Awaited.RESULT, Awaited.EVENT)


class Locks:
    def __init__(
        self,
        census: Census,
        catalog: Catalog,
        reading: Reading,
        heap: Heap,
        order: Order,
        accesses: Accesses,
        evidence: Evidence,
    ) -> None:
        self._flags = census.flags
        self._awaited = census.awaited_under_lock
        self._kept = census.kept
        self._catalog = catalog
        self._heap = heap
        self._order = order
        self._accesses = accesses
        self._evidence = evidence
        self._waiting = Waiting(catalog, reading, evidence)
        self.stalls = Stalls(catalog, heap, self._waiting, evidence)
        self.holds = Holds(catalog, reading, evidence)
        self._accesses.polls = Polls(catalog, reading, heap, self._waiting)
        self._provided: set[int] = set()
        self._rooms: dict[int, Room] = {}  # of the queues that get a put under a lock

    def wait(self, thread: Thread, number: int, name: str, site: int) -> Wait:
        self._order.admit(thread.clock)
        wait = Wait(thread, name)
        wait.number, wait.site = number, site
        wait.slot, wait.tick = thread.clock.slot, thread.clock.tick
        wait.known = thread.clock.known
        return wait

    def play(self, thread: Thread, op: int, site: int, number: int, key: int, time: int) -> None:
        lock, flags = self._heap.get(number), self._flags[number]
        if thread.wait is not None and op in (_ACQUIRE, _WAKE):
            self._arrive(thread, number)
        if lock is None or (flags & (_GATE | _LIMITER)) == _LIMITER:
            return
        if not lock.was_taken:
            self._classify(lock)
        section = None if thread.held is None else thread.held.find(number)
        if flags & _GATE:
            self._pass_gate(thread, op, number)
        elif op == _REQUEST:
            if section is None or not lock.is_reentrant:
                self._request(thread, site, lock, key != 0, time)
        elif op in (_ACQUIRE, _WAKE) and section is not None:
            section.depth += 1
        elif op in (_ACQUIRE, _WAKE):
            self._take(thread, op, site, lock, key, time)
        elif section is not None:
            self._give_up(thread, op, lock, section)

    def _classify(self, lock: Object) -> None:
        classes = self._catalog.class_names(lock.key)
        packages = {name.partition(".")[0] for name in classes}
        lock.was_taken, lock.is_of_threads = True, "_thread" in packages
        lock.is_for_tasks = packages.isdisjoint(("_thread", "_multiprocessing"))
        lock.is_reentrant = not {"_thread.RLock", "_multiprocessing.SemLock"}.isdisjoint(classes)
        if "_thread.RLock" in classes:
            self._evidence.reentrant.add(self._heap.name_of(lock))
        if not packages.isdisjoint(("asyncio", "anyio")):
            self._evidence.awaited_locks.add(self._heap.name_of(lock))

    def _arrive(self, thread: Thread, number: int) -> None:
        wait = thread.wait
        if wait is not None and wait.number == number:
            self.stalls.succeed(thread)

    def _request(self, thread: Thread, site: int, lock: Object, is_inner: bool, time: int) -> None:
        wait = self.wait(thread, lock.number, self._heap.name_of(lock), site)
        wait.is_inner = is_inner
        wait.gives_way, wait.is_reentrant = lock.is_for_tasks, lock.is_reentrant
        if not _is_finalised(thread, lock):
            self._waiting.request(wait, lock.site, 0)
        if not is_inner:
            if thread.interrupt is not None or lock.section is None:
                self.holds.take(wait, lock, False, time)
            if not (thread.is_in_crowd and lock.is_for_tasks):  # its wait would keep it in memory
                self.stalls.block(wait)

    def _take(self, thread: Thread, op: int, site: int, lock: Object, how: int, time: int) -> None:
        if thread.held is not None and thread.held.count == MAX_HELD:
            self._evidence.note_cap(f"a thread held over {MAX_HELD:,} locks", "taken as not held")
            return
        number, section = lock.number, Section(self._heap.name_of(lock))
        wait = self.wait(thread, number, section.name, site)
        lock.is_the_programs = lock.is_the_programs or not how & _UNTRACED
        self.holds.take(wait, lock, how & _TIMED != 0, time)
        if how & _UNTRACED and number in self._kept:
            return  # a library shuts something down so, as Pool.terminate does; it guards nothing
        if self._awaited and not how & _TIMED:
            self._waiting.take(thread, wait)
            if thread.worker is not None:
                self._waiting.take(thread.worker, wait)
        section.lock, section.site, section.start, section.call = number, site, time, thread.call
        section.depth = thread.waiting.pop(number, 1) if op == _WAKE and thread.waiting else 1
        thread.take(section)
        lock.owner, lock.section = thread, section
        self._accesses.lock(thread, site)
        if thread.turns is not None and lock.is_for_tasks:
            thread.turns.claim(section.name, number)
        self._accesses.calls.take(thread, site, section.name)
        # Untraced code's conditions cannot be seen, so all its sections are taken to wait.
        is_unseen = how & _UNTRACED and self._flags[number] & _CONDITION
        if op == _WAKE or lock.carries_order or is_unseen:
            self._order.await_signal(thread.clock, number, 0)

    def _give_up(self, thread: Thread, op: int, lock: Object, section: Section) -> None:
        if op == _WAIT:
            self._accesses.calls.block(thread)
            thread.waiting = thread.waiting or {}
            thread.waiting[lock.number] = section.depth
            self._accesses.pairs.forget_section(thread.number, section.start)
        section.depth = 0 if op == _WAIT else section.depth - 1
        if section.depth:
            return
        thread.give_up(section)
        section.call, lock.was_released = None, True
        if lock.section is section:
            lock.owner = lock.section = None
        if thread.turns is not None:
            thread.turns.give_up(lock.number)
        # It waited for work that it gave out, so the lock keeps such work apart too.
        if section.lent_slot and thread.clock.follows(section.lent_slot, section.lent_tick):
            lock.carries_order = True
        if section.publishes:
            section.end = thread.clock.stamp()
        if lock.carries_order or self._flags[lock.number] & _CONDITION:
            self._order.signal(thread.clock, lock.number, 0)

    def _pass_gate(self, thread: Thread, op: int, gate: int) -> None:
        if op in (_ACQUIRE, _WAKE):
            self._accesses.calls.block(thread)
            self._order.await_signal(thread.clock, gate, 0)
        elif op != _REQUEST:
            self._order.signal(thread.clock, gate, 0)
        # A thread that holds a lock here passes the gate for all who take that lock, as the
        # first reader of a reader-writer lock does.
        held = thread.held
        while held is not None:
            lock = self._heap.get(held.section.lock)
            if lock is not None and op == _ACQUIRE:
                lock.carries_order = True
            held = held.outer

    def block(
        self, thread: Thread, site: int, number: int, awaited: int, is_timed: bool, time: int
    ) -> None:
        if awaited == _PERMIT and not self._flags[number] & (_GATE | _LIMITER):
            lock = self._heap.get(number)
            if lock is not None:  # a semaphore of one is a lock
                self.play(thread, _REQUEST, site, number, 0, time)
            return
        wait = self.wait(thread, number, self._heap.name(number, site), site)
        wait.awaited, wait.gives_way, wait.is_timed = awaited, True, is_timed
        room = self._rooms.get(number) if awaited == _ROOM else None
        if room is not None and room.has_lent_to(thread.carrier):
            wait.lender = room
        self._waiting.request(wait, 0, 0 if room is None else room.filled_since())
        if not is_timed:
            self.stalls.block(wait)

    def use_queue(self, thread: Thread, op: int, number: int, places: int, time: int) -> None:
        if (number << 4 | _ROOM) not in self._awaited:
            return
        room = self._rooms.get(number)
        if room is None:
            queue = self._heap.get(number)
            if queue is not None and op == _SEND:
                is_private = self._heap.is_private(thread, queue)
                self._rooms[number] = Room(time if is_private else queue.born)
        elif op == _OCCUPY:
            room.occupy(thread.carrier, places)
        elif op == _VACATE:
            room.vacate(thread.carrier)

    def provide(self, thread: Thread, number: int, awaited: int) -> None:
        """The thread does what another may be waiting for."""
        if (number << 4 | awaited) not in self._awaited:
            return
        node = -(number << 4 | awaited)
        if node not in self._provided:
            self._waiting.provide(thread, node, self._heap.name(number, 0))
        if awaited in _ONCE:
            self._provided.add(node)

    def forget(self, number: int) -> None:
        if self._flags[number] & _LOCK:
            self._waiting.forget(number)
            self.holds.forget(number)
        elif self._rooms:
            self._rooms.pop(number, None)

    def finish(self, stop: str) -> None:
        for number, thread in self.stalls.providers.items():
            self.provide(thread, number, Awaited.END)
            self.provide(thread, number, Awaited.RESULT)
        self._waiting.finish()
        self.stalls.finish(stop)
        self.holds.finish()


def _is_finalised(thread: Thread, lock: Object) -> bool:
    """Whether it is the lock of the object that the thread finalises, which nobody else has."""
    call = thread.interrupt
    return call is not None and call.function.is_finaliser and lock.lock_holders == (call.first,)
