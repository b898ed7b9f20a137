"""Replays a trace to find out what could have interleaved."""

from array import array
from typing import Any

from atomicinfer.infer.model import Deployment, Scope
from atomicinfer.infer.observations import Evidence
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.accesses import Accesses
from atomicinfer.infer.replay.affinity import Affinity
from atomicinfer.infer.replay.closings import Closings
from atomicinfer.infer.replay.heap import Heap
from atomicinfer.infer.replay.locks import Locks
from atomicinfer.infer.replay.order import Order
from atomicinfer.infer.replay.reach import Reach
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.tasks import Tasks
from atomicinfer.infer.replay.threads import Call, Thread
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.infer.scanning.census import Census, Flag
from atomicinfer.tracefile.events import Awaited, Blocking, Key, Layout, Op, Spawn

_SHARED: int = Flag.SHARED
_LOCK: int = Flag.LOCK
_POKED: int = Flag.POKED
_SITE_BITS: int = Layout.SITE_BITS
_SWITCH: int = Op.SWITCH
_NEW: int = Op.NEW
_FREE: int = Op.FREE
_ENTER: int = Op.ENTER
_ARGUMENT: int = Op.ARGUMENT
_EXIT: int = Op.EXIT
_DELETE: int = Op.DELETE
_RESULT: int = Op.RESULT
_RELEASE: int = Op.RELEASE
_WAKE: int = Op.WAKE
_SEND: int = Op.SEND
_RECEIVE: int = Op.RECEIVE
_SIGNAL: int = Op.SIGNAL
_AWAIT: int = Op.AWAIT
_START: int = Op.START
_END: int = Op.END
_JOIN: int = Op.JOIN
_OCCUPY: int = Op.OCCUPY
_VACATE: int = Op.VACATE
_MANNER: int = Op.MANNER
_SPAWN: int = Op.SPAWN
_PAUSE: int = Op.PAUSE
_EXPECT: int = Op.EXPECT
_CLEAR: int = Op.CLEAR
_POKE: int = Op.POKE
_DEFAULT: int = Op.DEFAULT
_BLOCK: int = Op.BLOCK
_BEGIN: int = Op.BEGIN
_INTERRUPT: int = Op.INTERRUPT
_FORK: int = Op.FORK
_LABEL: int = Op.LABEL
_SERVE: int = Op.SERVE
_OPERAND: int = Op.OPERAND
_QUERY: int = Op.QUERY
_BARE: int = Spawn.BARE
_SOON: int = Spawn.SOON
_OPAQUE: int = Key.OPAQUE
_PROVIDED: dict[int, tuple[int, ...]] = {
    Op.SIGNAL: (Awaited.RESULT, Awaited.EVENT, Awaited.DONE),
    Op.SEND: (Awaited.ITEM,),
    Op.VACATE: (Awaited.ROOM,),
    Op.NOTIFY: (Awaited.NOTICE,),
    Op.END: (Awaited.END,),
}
_LOCK_METHODS = ("acquire", "__enter__")


class Replay:
    def __init__(
        self,
        census: Census,
        catalog: Catalog,
        reading: Reading,
        scope: Scope | None,
        deployment: Deployment,
    ) -> None:
        self.evidence = Evidence()
        self._reach: Reach | None = None
        if scope is not None and census.roles is not None:
            self._reach = Reach(catalog, scope, census.roles, census.models, self.evidence.auditing)
        self._stores: Any = None
        self._models = census.models
        # An audit has taken every call for a rival already, so its real threads add nothing.
        if catalog.tables.statements and (scope is None or self._reach is not None):
            from atomicinfer.infer.replay.stores.replay import Stores  # sqlglot is slow to import

            self._stores = Stores(catalog, reading, deployment, census.roles, self.evidence)
        self._flags = census.flags
        self._classes = census.classes
        self._catalog = catalog
        self._heap = Heap(census, catalog, reading, self.evidence)
        self._order = Order(max(census.count_unstarted(), 1))
        self._accesses = Accesses(
            census, catalog, reading, self._heap, self._order, self._reach, self.evidence
        )
        parts = self._heap, self._order, self._accesses
        self._locks = Locks(census, catalog, reading, *parts, self.evidence)
        self._awaits_under_lock = bool(census.awaited_under_lock)
        self._calls = self._accesses.calls
        self._tasks = Tasks(catalog, self._order, self._accesses.pairs, self.evidence)
        self._affinity = Affinity(catalog, self.evidence)
        self._closings = Closings(catalog, self.evidence)
        self._functions, self._methods = Table(), Table()
        for entry, function in catalog.functions.items():
            self._functions.put(entry, function)
        self._time, self._has_closings = 0, False
        self._thread = self._tasks.find(0)

    def play(self, chunk: "array[int]") -> None:
        events = chunk
        for at in range(0, len(events), 4):
            op, site = events[at] >> _SITE_BITS, events[at] & ((1 << _SITE_BITS) - 1)
            number, key, value = events[at + 1], events[at + 2], events[at + 3]
            thread = self._thread
            if op == _SWITCH:
                self._tasks.time = self._time
                self._thread = self._tasks.activate(number, site, key, value)
                continue
            if op == _FREE:
                self._free(number)
                continue
            self._time += 1
            is_leaving = op in (_NEW, _EXIT) or (op == _PAUSE and not number)
            if thread.expected is not None and not is_leaving:
                self._tasks.go_on(thread)
            if thread.wait is not None and op in (_EXIT, _RELEASE):
                self._locks.stalls.go_on(thread)
            if thread.interrupt is None and _EXIT < op < _INTERRUPT:
                thread.active = self._time
            if op == _NEW:
                if self._flags[number] & (_SHARED | _LOCK):
                    self._heap.add(thread, number, site, self._time)
            elif op == _ENTER:
                self._enter(thread, site, number, key, value)
            elif op == _ARGUMENT and key & _OPAQUE:
                thread.resume(key >> 1, key & 1 != 0)
            elif op == _ARGUMENT:
                self._argument(thread, key, value)
            elif op == _EXIT:
                self._exit(thread, key != 0)
            elif op <= _DELETE:
                if self._stores is not None and self._classes[number] in self._models:
                    self._stores.attribute(
                        thread, op, site, number, self._classes[number], key, self._time
                    )
                self._accesses.field(thread, op, site, number, key, value, self._time)
                thread.manner = 0
            elif op <= _RESULT:
                self._accesses.contents(thread, op, site, number, key, value, self._time)
                thread.manner = 0
            elif op <= _WAKE:
                self._locks.play(thread, op, site, number, key, self._time)
            elif op == _MANNER:
                thread.manner, thread.manner_site = key & 255, site
            elif op < _MANNER:
                self._hand_off(thread, op, site, number, key, value)
            elif op < _BLOCK:
                self._schedule(thread, op, site, number, key, value)
            elif op < _SERVE:
                self._wait(thread, op, site, number, key, value)
            elif op == _OPERAND and self._stores is not None:
                self._stores.operands.append(key)
            elif op == _QUERY and self._stores is not None:
                self._order.admit(thread.clock)
                self._calls.note_test(thread)
                self._stores.query(thread, site, key, self._time)

    def _free(self, number: int) -> None:
        self._heap.forget(number)
        self._order.forget(number)
        self._tasks.forget(number)
        if self._flags[number] & _POKED:
            self._affinity.forget(number)
        self._locks.forget(number)
        if self._has_closings:
            self._closings.forget(number)

    def _enter(self, thread: Thread, entry: int, first: int, site: int, second: int) -> None:
        function = self._functions.get(entry)
        call = thread.call = Call(function, thread.call)
        call.entry = entry
        call.site, call.start, call.first, call.second = site, self._time, first, second
        found = self._heap.get(first)
        if self._reach is not None:
            self._reach.enter(thread, call, found)
        if thread.held is not None:
            self._accesses.call(thread, call)
        if function.is_finaliser and thread.interrupt is None:
            thread.interrupt, thread.handles_signal = call, False
        if function.is_module:
            call.outer_import, thread.importing = thread.importing, call
        if first:
            key = entry
            key = key << 32 | self._classes[first]
            if self._methods.get(key) is None:
                self._methods.put(key, self._catalog.is_method(function, self._classes[first]))
            call.is_method = self._methods.get(key)
            if found is not None and function.builds_receiver:
                self._heap.construct(thread, found, call)
            elif found is not None and function.is_finaliser:
                found.settled = self._time  # every other thread has let go of it
        if thread.sets_up and call.caller is None and call.is_method and found is not None:
            is_global = found.root is not None and found.root.is_global
            thread.sets_up = is_global or found.is_imported or found.number == found.key
        self._calls.enter(thread, call, entry, found)
        self._name_argument(call, 0, first)
        self._name_argument(call, 1, second)

    def _argument(self, thread: Thread, index: int, value: int) -> None:
        call = thread.call
        if call is not None and self._flags[value] & (_SHARED | _LOCK):
            if call.more is None:
                call.more = []
            call.more.append((index, value))
            self._name_argument(call, index, value)

    def _name_argument(self, call: Call, index: int, value: int) -> None:
        found = self._heap.get(value)
        if found is not None and call.caller is None:
            found.worker = 0  # it came with the job
            if found.handed is not None:
                self._thread.clock.learn(found.handed)
        if found is not None and not found.rank and not found.is_instance:
            self._heap.name_by_parameter(found, call, index)

    def _exit(self, thread: Thread, raises: bool) -> None:
        call = thread.call
        if call is None:
            return
        call.is_running, call.end = False, self._time
        thread.call = call.caller
        if call is thread.interrupt:
            thread.interrupt = None
        elif thread.interrupt is None:
            thread.active = self._time
        if raises:
            self._locks.holds.unwind(thread, call)
        if call is thread.importing:
            thread.importing = call.outer_import
        receiver = self._heap.get(call.first) if call.changes_receiver and call.is_method else None
        if receiver is not None:
            self._calls.exit(call, receiver)
        held = thread.held
        if held is None or held.section.start < call.start:
            return
        if call.is_method and call.function.short_name in _LOCK_METHODS:
            self._heap.name_by_wrapper(held.section.lock, call)

    def _wait(self, thread: Thread, op: int, site: int, number: int, key: int, how: int) -> None:
        locks = self._locks
        if op == _BLOCK:
            locks.block(thread, site, number, key, how & Blocking.TIMED != 0, self._time)
        elif op == _BEGIN:
            locks.stalls.begin(thread, number, key != 0)
        elif op == _INTERRUPT and thread.interrupt is None:
            thread.interrupt, thread.handles_signal = thread.call, key != 0
        elif op == _FORK:
            locks.holds.fork(locks.wait(thread, 0, "", site), key != 0)
            thread.clock.tick += 1
        elif op == _LABEL:
            lock = self._heap.get(number)
            if lock is not None:
                locks.holds.label(lock, key)

    def _provide(self, thread: Thread, op: int, number: int) -> None:
        locks = self._locks
        if op in (_SIGNAL, _END) and locks.stalls.providers:
            locks.stalls.providers.pop(number, None)
        for awaited in _PROVIDED.get(op, ()) if self._awaits_under_lock else ():
            locks.provide(thread, number, awaited)

    def _schedule(
        self, thread: Thread, op: int, site: int, number: int, key: int, value: int
    ) -> None:
        if op == _SPAWN:
            if not value & _BARE:
                thread.last_shared, thread.shared_site = self._time, site
            self._tasks.spawn(thread, site, number, key, value & _SOON != 0)
        elif op == _DEFAULT and self._reach is not None:
            found = self._heap.get(number)
            if found is not None:
                self._reach.note_default(found, site)
        elif op == _CLEAR and key:
            if site:
                self._has_closings = True
                self._closings.test(number, site, thread.number, thread.call)
        elif op == _CLEAR and thread.turns is not None:
            thread.turns.write(self._heap.name(number, site), number, True)
        elif op == _POKE and key:
            self._affinity.poke_loop(thread, self._heap.name(number, site), site)
        if op in (_PAUSE, _EXPECT, _POKE) and self._flags[number] & _POKED:
            self._order.admit(thread.clock)
            self._affinity.visit(thread, number, self._heap.name(number, site), site, op == _POKE)
        if op in (_PAUSE, _EXPECT):
            thread.pause(site, self._time)
        if op == _EXPECT:
            self._tasks.expect(thread, number)

    def _hand_off(
        self, thread: Thread, op: int, site: int, number: int, key: int, value: int
    ) -> None:
        order, clock = self._order, thread.clock
        if self._awaits_under_lock and op in (_SEND, _OCCUPY, _VACATE):
            self._locks.use_queue(thread, op, number, key, self._time)
        if op in (_SEND, _START):
            thread.last_shared, thread.shared_site = self._time, site
        if op in (_RECEIVE, _AWAIT, _JOIN):
            self._calls.block(thread)
        if thread.wait is not None and op in (_RECEIVE, _AWAIT, _JOIN, _OCCUPY):
            self._locks.stalls.succeed(thread)
        self._provide(thread, op, number)
        if op == _SEND:
            order.send(clock, number, key, thread.held or thread.borrowed)
        elif op == _RECEIVE:
            lent = order.receive(clock, number, key)
            thread.borrowed = thread.borrowed if site else lent
        elif op == _SIGNAL and value:
            self._tasks.signal_for(number, key, value)
        elif op == _SIGNAL:
            order.signal(clock, number, key)
            if self._has_closings and site and self._closings.was_tested(number):
                name = self._heap.name(number, site)
                self._closings.set(number, name, site, thread.number, thread.call)
            if thread.turns is not None:
                thread.turns.give_up(number)
        elif op == _AWAIT and key and not number:
            self._tasks.await_guests(thread)
        elif op == _AWAIT:
            order.await_signal(clock, number, key)
            self._tasks.await_end(thread, number)
            if thread.turns is not None:
                thread.turns.test(number)
        elif op == _OCCUPY:
            order.occupy(clock, number, key)
        elif op == _VACATE:
            order.vacate(clock, number, key)
        elif op == _START:
            self._tasks.start(thread, number)
        elif op == _JOIN:
            order.join(clock, number)
        elif op == _END:
            self._tasks.end(thread, number)
            self._locks.stalls.end(thread)

    def finish(self, stop: str) -> Evidence:
        self._accesses.finish()
        self._locks.finish(stop)
        if self._stores is not None:
            self._stores.finish()
        return self.evidence


def observe(
    census: Census, catalog: Catalog, reading: Reading, scope: Scope | None, deployment: Deployment
) -> Evidence:
    """Given a `scope`, it is an audit if the census was taken with the roles of that."""
    replay = Replay(census, catalog, reading, scope, deployment)
    for chunk in census.relevant(False):
        replay.play(chunk)
    trace = census.trace
    return replay.finish("timed out" if trace.timed_out else "stopped" * trace.was_stopped)
