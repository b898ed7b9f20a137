"""Replays reads and writes of shared objects, and the order that reading a write implies."""

from typing import Any

from atomicinfer.infer.observations import Evidence
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.calls import Calls
from atomicinfer.infer.replay.conflicts import Conflicts, Group, Location
from atomicinfer.infer.replay.contexts import Context, Contexts
from atomicinfer.infer.replay.heap import Heap, Object, Rank
from atomicinfer.infer.replay.order import Order
from atomicinfer.infer.replay.pairs import Pairs
from atomicinfer.infer.replay.promises import Promises
from atomicinfer.infer.replay.reach import Reach
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import MAX_STACK, Call, Thread, Turns
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.infer.scanning.census import Census, Flag
from atomicinfer.tracefile.events import Op

MAX_ITEMS = 4096  # of one container that are told apart at a time
MAX_PUBLICATIONS = 8

_CONDITION: int = Flag.CONDITION
_FILLED: int = Flag.FILLED
_VARIABLE: int = Rank.VARIABLE
_GET: int = Op.GET
_PUT: int = Op.PUT
_PUT_ITEM: int = Op.PUT_ITEM
_INSERT: int = Op.INSERT
_ENSURE: int = Op.ENSURE
_REMOVE: int = Op.REMOVE
_DISCARD: int = Op.DISCARD
_REWRITE: int = Op.REWRITE
_RESULT: int = Op.RESULT
_PLAIN_ITEMS = 1  # the channel of a container's items that have no identity


class Accesses:
    def __init__(
        self,
        census: Census,
        catalog: Catalog,
        reading: Reading,
        heap: Heap,
        order: Order,
        reach: Reach | None,
        evidence: Evidence,
    ) -> None:
        self._flags = census.flags
        self._rebound = census.rebound
        self._catalog = catalog
        self._reading = reading
        self._heap = heap
        self._order = order
        self._reach = reach
        self._evidence = evidence
        self._conflicts = Conflicts(catalog, self._heap.path_to, evidence)
        self.calls = Calls(catalog, reading, evidence.calling)
        self.pairs = Pairs(catalog, reading, evidence)
        self._contexts = Contexts(catalog, reading)
        self._promises = Promises(catalog, reading, evidence)
        self.polls: Any = None  # the locks' replay sets it
        self._awaited_calls = Table()

    def field(
        self, thread: Thread, op: int, site: int, number: int, key: int, held: int, time: int
    ) -> None:
        target, value = self._heap.get(number), self._heap.get(held)
        if target is None or not site:
            if value is not None:
                self._heap.name_by_field(value, number, self._heap.field_name(number, key, site))
            return
        location = target.fields.get(key)
        if location is None:
            name = self._heap.field_name(number, key, site)
            location = target.fields[key] = Location(name, self._heap.owner_number(number, name))
            location.changes = key in self._rebound
        if value is not None and location.value != held:
            self._heap.name_by_field(value, number, location.field)
        if self._reach is not None and value is not None:
            self._reach.time = time
            self._reach.note_field(thread, op, site, target, location.field, value)
        if op == _GET:
            location.value = held
            self._get(thread, site, target, location, value, time)
        elif not held or held != location.value:  # `items += more` stores the list that was there
            self._put(thread, op, site, target, location, value, time)
            location.value = held

    def _get(
        self,
        thread: Thread,
        site: int,
        target: Object,
        location: Location,
        value: Object | None,
        time: int,
    ) -> None:
        if self._is_private(thread, target, site, location.field, False):
            return
        context = self._contexts.find(
            thread, _GET, site, target.kind, target.key, location.field, False, 0
        )
        if thread.held is not None:
            self._await(thread, context, location)
        # A field that never changes goes with no other, unless it may be an alias.
        pairs = location.changes or (value is not None and value.is_instance)
        self._record(thread, context, target, value, location, None, 0, pairs, time)
        if context.is_tested:
            thread.receive(location.flag, False)
        if value is not None:
            thread.receive(location.publication, True)
            if self._reach is not None:
                self._reach.note_getting(thread, value, location.publication)
            self._arrive(thread, value, target, location.written)

    def _put(
        self,
        thread: Thread,
        op: int,
        site: int,
        target: Object,
        location: Location,
        value: Object | None,
        time: int,
    ) -> None:
        if value is not None:
            self._heap.store(thread, value, target, site, time)
            if value.published_site == site:
                self._contexts.stored_in[site] = location.field
        if thread.call is not None and thread.call.first == target.number:
            thread.call.changes_receiver = True
        if not self._is_private(thread, target, site, location.field, True):
            published = self._heap.publication_site(thread, target, site, not location.written)
            context = self._contexts.find(
                thread, op, site, target.kind, target.key, location.field, False, published
            )
            self._record(thread, context, target, value, location, None, 0, True, time)
            self._note_stored(thread, context, value)
            if target.maker is None and not target.is_shared and thread.call is not None:
                self._note_maker(thread.call, context, target, location)
            # A flag says that what came before it is done; setting it again says nothing new.
            if location.last_write is None or (
                context.stores_flag and location.last_write is not context
            ):
                location.flag = thread.publish()
            location.last_write, location.changes = context, True
            is_locked = thread.held is not None
            location.publication = thread.publish() if is_locked and value is not None else None
            displaced = self._heap.get(location.value)
            if is_locked and displaced is not None and displaced.holder == location.owner:
                displaced.settled = time  # swapped out under the lock, to be used outside it
        location.note_write(thread.number, time)

    def contents(
        self, thread: Thread, op: int, site: int, number: int, key: int, held: int, time: int
    ) -> None:
        target, value = self._heap.get(number), self._heap.get(held)
        if target is None:
            return
        if value is not None:
            self._heap.name_by_container(value, target)
        stores = _PUT_ITEM <= op < _REMOVE or op == _REWRITE
        if stores and value is not None:
            self._heap.store(thread, value, target, site, time)
        name = ""
        if self._reach is not None:
            name, self._reach.time = self._heap.name_of(target), time
        if self._is_private(thread, target, site, name, _PUT_ITEM <= op < _RESULT):
            return
        if op == _RESULT:
            op = thread.last_contents_op
            if self._reach is not None and value is not None:
                self._reach.spread(target, value)
        else:
            thread.last_contents_op = op
            self._visit_contents(thread, op, site, target, key, value, time)
        removes = op in (_REMOVE, _DISCARD)
        if value is None:
            if thread.held is not None and stores:
                self._order.signal(thread.clock, number, _PLAIN_ITEMS)
            elif thread.held is not None and op == _REMOVE:
                self._order.await_signal(thread.clock, number, _PLAIN_ITEMS)
        elif stores and not (op == _ENSURE and number in value.publications):
            if len(value.publications) >= MAX_PUBLICATIONS:
                del value.publications[next(iter(value.publications))]
            value.publications[number] = thread.publish()
            value.stored = time
        else:
            thread.receive(value.publications.get(number), not removes)
            self._arrive(thread, value, target, value.stored)
            if op == _REMOVE and number in value.publications:
                value.settled = max(value.settled, value.stored)  # it has changed hands

    def _visit_contents(
        self,
        thread: Thread,
        op: int,
        site: int,
        target: Object,
        key: int,
        value: Object | None,
        time: int,
    ) -> None:
        named = self._heap.outermost(target)
        name = named.name or self._heap.name_of(named)
        location = target.contents
        if location is None or location.field != name:
            owner = named.holder if named.rank >= _VARIABLE else named.number
            owner = target.number if target.is_instance else owner  # a queue goes with no field
            location = target.contents = Location(name, owner)
            target.items.clear()
        item = None
        if key:
            item = target.items.get(key)
            if item is None:
                if len(target.items) >= MAX_ITEMS:
                    if target.root is None or target.is_shared_by_nature:
                        excess = f"{name} had over {MAX_ITEMS:,} items in use"
                        self._evidence.note_cap(excess, "forgotten")
                    target.items = dict(list(target.items.items())[MAX_ITEMS // 2 :])
                item = target.items[key] = Location(name, location.owner)
        writes = op >= _PUT_ITEM
        published = self._heap.publication_site(thread, target, site, False) if writes else 0
        context = self._contexts.find(
            thread, op, site, target.kind, target.key, name, key != 0, published
        )
        if thread.held is not None:
            self._await(thread, context, location)
        pairs = self._flags[target.number] & _FILLED != 0 or (
            value is not None and value.is_instance
        )
        self._record(thread, context, target, value, location, item, key, pairs, time)
        if writes:
            self._note_stored(thread, context, value)
            location.note_write(thread.number, time)
            if item is not None:
                item.note_write(thread.number, time)

    def _note_maker(self, call: Call, context: Context, target: Object, location: Location) -> None:
        is_own_cell = location.owner < 0 and location.field.startswith(call.function.name)
        if target.born > call.start and (context.is_on_new or is_own_cell):
            target.maker = call

    def lock(self, thread: Thread, site: int) -> None:
        """The thread has taken a lock, perhaps in the untraced call that made its last access."""
        context = thread.calling
        if context is not None and context.site == site:
            context.locks_inside = True

    def _is_private(
        self, thread: Thread, target: Object, site: int, field: str, writes: bool
    ) -> bool:
        if self._reach is not None:
            is_new = target.root is None or not target.toucher
            if not self._reach.counts(thread, target, site, field, writes):
                return True
            if is_new:
                self._evidence.shared_objects += 1
            target.toucher = target.toucher or thread.number
            return False
        if not target.is_shared:
            target.toucher = target.toucher or thread.number
            if target.toucher != thread.number:
                target.is_shared = target.is_exposed = True
                self._evidence.shared_objects += 1
                # It got out unseen, so only once the call that made it had returned it.
                if (
                    target.maker is not None
                    and target.publisher is None
                    and not target.maker.is_running
                ):
                    target.settled = max(target.settled, target.maker.end)
        return self._heap.is_private(thread, target)

    def _arrive(self, thread: Thread, value: Object, holder: Object, stored: int) -> None:
        """No thread can use an object before it gets it, so all before its storing is over."""
        if not value.is_shared and value.toucher != thread.number:
            value.settled = max(value.settled, stored, holder.settled)
        elif value.holder == holder.number:
            value.settled = max(value.settled, holder.settled)

    def call(self, thread: Thread, call: Call) -> None:
        """A condition may be checked by a helper, as in `while self.is_empty(): wait()`."""
        is_awaited = self._awaited_calls.get(call.site)
        if is_awaited is None:
            is_awaited = self._reading.is_awaited(self._catalog.site(call.site))
            self._awaited_calls.put(call.site, is_awaited)
        if is_awaited:
            call.is_awaited = True
            self._await_condition(thread)

    def _await(self, thread: Thread, context: Context, location: Location) -> None:
        """An access under a lock, which may be what a loop waits for."""
        call = thread.call
        is_helped = call is not None and call.is_awaited
        is_news = location.writer != 0 and location.writer != thread.number
        if is_news and call is not None and (is_helped or context.is_awaited):
            self.polls.read(thread, context.site if context.is_awaited else call.site, location)
        if context.is_awaited:
            self._await_condition(thread)

    def _await_condition(self, thread: Thread) -> None:
        """A thread that checks a condition might have waited for it, and is ordered as if so."""
        held = thread.held
        while held is not None:
            if self._flags[held.section.lock] & _CONDITION:
                self._order.await_signal(thread.clock, held.section.lock, 0)
            held = held.outer

    def _note_stored(self, thread: Thread, context: Context, value: Object | None) -> None:
        if value is not None and value.creator == thread.number and not value.is_shared:
            if value.stored_by is not None and value.stored_by.op == _ENSURE:
                return  # a table gave it out, and gives every thread the same
            value.stored_by = context
            if value.is_lock or value.kind == "handle":
                context.stores.add(0)
            elif value.is_instance:
                context.stores.add(value.key)

    def _record(
        self,
        thread: Thread,
        context: Context,
        target: Object,
        value: Object | None,
        location: Location,
        item: Location | None,
        key: int,
        pairs: bool,
        time: int,
    ) -> None:
        context.count += 1
        self._order.admit(thread.clock)
        if value is not None and value.worker != target.worker and not context.is_by_thread:
            value.worker = 0
        if thread.borrowed is not None:
            self._use_loan(thread)
        if thread.turns is not None:
            self._take_turn(thread, thread.turns, context, target, item or location, value)
        is_kept = context.is_by_thread or (target.worker == thread.carrier and not thread.is_call)
        # A list or a set may only keep track of what is added; if not, a later read tells.
        is_added = context.op == _INSERT and target.kind != "mapping"
        if self._reach is not None and value is not None and not (is_added or is_kept):
            self._reach.spread(target, value)
        self._conflicts.root = target.root
        if context.manner:
            thread.calling = context
        context.after_sharing |= target.is_shared
        group = location.group(context)
        if group is None:
            group = Group(context)
            location.groups.append(group)
            self._first_use(thread, context, target, location)
        settled = target.settled
        self._conflicts.visit(thread, location, group, False, is_kept, target.site, settled, time)
        if item is not None:
            group = item.group(context)
            if group is None:
                group = Group(context)
                item.groups.append(group)
            self._conflicts.visit(thread, item, group, True, is_kept, target.site, settled, time)
        if context.writes:
            self._promises.write(thread, context, location, item or location, time)
        elif location.work is not None or (item or location).promise is not None:
            self._promises.read(thread, context, location, item or location, time)
        if pairs and (self._order.alive > 1 or thread.turns is not None or thread.is_call):
            self.calls.access(thread, context, location.owner)
            is_supposed = thread.is_call and not target.is_shared_by_nature
            self.pairs.visit(thread, context, location, item or location, key, is_supposed, time)

    def _use_loan(self, thread: Thread) -> None:
        held = thread.borrowed
        while held is not None:
            if held.section.depth and held.section.lent_slot != thread.clock.slot:
                held.section.lent_slot = thread.clock.slot
                held.section.lent_tick = thread.clock.tick
            held = held.outer

    def _take_turn(
        self,
        thread: Thread,
        turns: Turns,
        context: Context,
        target: Object,
        location: Location,
        value: Object | None,
    ) -> None:
        token = location.token()
        if not context.writes:
            if context.is_checked:
                turns.test(token)
            return
        is_mark = context.stores_flag or context.op == _INSERT or value is not None
        turns.write(location.field, token, is_mark)
        location.step = thread.clock.current_step()
        if context.keyed:
            location.last_write = context
        location.step.written = (*location.step.written[-MAX_PUBLICATIONS:], token)
        whole = (self._heap.get(target.parent) if target.is_container else None) or target
        if context.published and turns.paused > whole.born:
            context.paused_at = turns.paused_at

    def _first_use(
        self, thread: Thread, context: Context, target: Object, location: Location
    ) -> None:
        """What is looked at once for each object and context."""
        owner = self._heap.get(location.owner) if location.owner > 0 else None
        context.on_receiver |= thread.runs_method_of(location.owner, 1)
        if context.writes:
            self._heap.note_change(target, self._contexts.changed_classes)
        locks: dict[int, str] = {}
        for section in [] if thread.held is None else thread.held.sections():
            lock = self._heap.get(section.lock)
            if lock is not None:
                for holder in lock.lock_holders:
                    locks[holder] = section.name
        if location.owner in locks:
            context.own_locks.add(locks[location.owner])
        for holder, field, elements in [] if owner is None else owner.holders:
            if holder > 0 and holder != location.owner and self._heap.get(holder) is not None:
                in_method = thread.runs_method_of(holder, MAX_STACK)
                context.indirect.add((field, elements, in_method, locks.get(holder, "")))

    def finish(self) -> None:
        self._conflicts.finish()
        self.pairs.finish()
        self._promises.finish()
        self.calls.finish()
        self._contexts.summarise(self._evidence)
