"""The shared objects during replay: what they are called, and whether they are still private."""

from enum import IntEnum
from typing import Any

from atomicinfer.infer.observations import Evidence, Root
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.conflicts import Location
from atomicinfer.infer.replay.contexts import Context
from atomicinfer.infer.replay.order import Stamp
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import Call, LockSet, Publication, Section, Thread
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.infer.scanning.census import Census, Flag

_SHARED: int = Flag.SHARED
_LOCK: int = Flag.LOCK
MAX_NESTING = 6  # holders followed from an object outwards
MAX_HOLDERS = 3
MAX_ALIKE = 20_000  # live objects of one class and site that are followed; the rest are like them
_TOO_MANY = f"one line made over {MAX_ALIKE:,} live shared objects of one class"


class Rank(IntEnum):
    """How good a name is; an object keeps the first of the best that it gets."""

    UNNAMED = 0
    PARAMETER = 1
    ELEMENT = 2
    VARIABLE = 3
    FIELD = 4


_UNNAMED, _PARAMETER, _ELEMENT, _VARIABLE, _FIELD = map(int, Rank)


class Object:
    def __init__(self, kind: str) -> None:
        self.number = 0
        self.key = 0  # its class
        self.kind = kind
        self.is_container = kind in ("sequence", "mapping", "set")
        self.is_lock = kind == "lock"
        self.is_instance = kind == "object"
        self.site = self.born = self.creator = 0

        self.is_fresh = False  # its creator is known to have made it, not only met it first
        self.is_exposed = False  # another thread could get hold of it
        self.is_shared = False  # another thread has touched it
        self.toucher = 0
        self.worker = 0  # the thread that it may be kept for, as by a threading.local
        self.settled = 0  # accesses before this time come before all later ones
        self.parent = 0  # the private object that it was first stored in
        self.constructor: Call | None = None
        self.maker: Call | None = None  # the call that made it, and filled it without a constructor
        self.publisher: Call | None = None  # the call that exposed it by storing it
        self.published_site = 0
        self.stored = 0  # when it was last put in a container
        self.stored_by: Context | None = None  # the write that stored it when it was new
        self.is_in_field = False

        self.root: Root | None = None  # in an audit
        self.is_shared_by_nature = self.owns_lock = self.is_imported = False
        self.builder = 0  # of a class: the first call that met it, and -1 if that did not make it
        self.pried = 0  # when a test last got it by a private name
        self.is_callers = False  # a test made it, and the package has not kept it
        self.handed: Stamp | None = None  # all who were seen to get it came after this
        self.was_snatched = False  # some did not

        self.rank = _UNNAMED
        self.name = ""
        self.holder = 0
        self.holders: tuple[tuple[int, str, bool], ...] = ()  # owner, field, through elements
        self.lock_holders: tuple[int, ...] = ()  # of a lock: the objects whose lock it is
        self.carries_order = self.was_taken = False
        self.is_the_programs = False  # traced code has taken it
        self.is_for_tasks = False  # a lock that a task waits for without stopping its thread
        self.is_of_threads = self.is_reentrant = self.was_released = False
        self.owner: Thread | None = None  # of a lock, who holds it now
        self.section: Section | None = None
        self.takers: Any = None
        self.history: LockSet | None = None  # the methods that have changed it

        self.fields: dict[int, Location] = {}
        self.contents: Location | None = None
        self.items: dict[int, Location] = {}
        self.publications: dict[int, Publication] = {}  # by the container that it was put in


def _sort(key: int, site: int) -> int:
    return key << 24 | site


class Heap:
    def __init__(
        self, census: Census, catalog: Catalog, reading: Reading, evidence: Evidence
    ) -> None:
        self._flags = census.flags
        self._classes = census.classes
        self._roles = census.roles
        self._catalog = catalog
        self._objects = Table()
        self._alike = Table()
        self._kinds = Table()
        self._fields = Table()
        self._closures: dict[str, int] = {}
        self._reading = reading
        self._evidence = evidence
        self._blocks = Table()

    def get(self, number: int) -> Object | None:
        """None for an object that no second thread ever meets."""
        if not self._flags[number] & (_SHARED | _LOCK):
            return None
        found: Object | None = self._objects.get(number)
        return found

    def add(self, thread: Thread, number: int, site: int, time: int) -> None:
        key = self._classes[number]
        alike = self._alike.get(_sort(key, site)) or 0
        if alike >= MAX_ALIKE and not self._flags[number] & _LOCK:
            self._evidence.note_cap(_TOO_MANY, "not followed")
            return
        self._alike.put(_sort(key, site), alike + 1)
        found = Object(self._kind(number))
        self._objects.put(number, found)
        found.number, found.key = number, key
        found.site, found.born, found.creator = site, time, thread.number
        found.worker = thread.carrier if key != number else 0
        # Import is a constructor, of the module and of all that the module makes.
        importing = thread.importing
        roles = self._roles
        found.is_imported = (
            importing is not None and roles is not None and roles[importing.entry] > 0
        )
        found.is_fresh = importing is not None and importing.start > thread.last_shared

    def construct(self, thread: Thread, found: Object, call: Call) -> None:
        if thread.is_call and call.caller is None and found.constructor is None:
            found.creator = thread.number  # it was first seen just before its call began
            found.is_callers = not found.is_imported
        if found.creator == thread.number and found.constructor is None and not found.toucher:
            found.constructor, found.is_fresh = call, True

    def forget(self, number: int) -> None:
        found = self._objects.pop(number)
        if found is not None:
            sort = _sort(found.key, found.site)
            self._alike.put(sort, self._alike.get(sort) - 1)

    def _kind(self, number: int) -> str:
        key = self._classes[number]
        if key == number:
            return self._catalog.kind(number, key)
        if self._kinds.get(key) is None:
            self._kinds.put(key, self._catalog.kind(number, key))
        kind: str = self._kinds.get(key)
        return kind

    def field_name(self, number: int, key: int, site: int) -> str:
        cls = self._classes[number]
        cached = self._fields.get(_sort(cls, site))
        if cached is None or cached[0] != key:
            cached = key, self._catalog.field(cls, key, site)
            self._fields.put(_sort(cls, site), cached)
        name: str = cached[1]
        return name

    def owner_number(self, number: int, field: str) -> int:
        """The cells of one function are one owner, with a negative number."""
        if self._kind(number) != "cell":
            return number
        return self._closures.setdefault(field.rpartition(".")[0], -1 - len(self._closures))

    def outermost(self, found: Object) -> Object:
        """The container whose name this one goes by."""
        for _ in range(MAX_NESTING):
            holder = self.get(found.holder) if found.rank == _ELEMENT else None
            if holder is None:
                break
            found = holder
        return found

    def note_change(self, target: Object, classes: set[int]) -> None:
        """An object that changes after it is built, and whatever holds it, has state.

        `classes` are those of the shared instances that changed.
        """
        changed: Object | None = target
        for _ in range(MAX_NESTING):
            if changed is None:
                return
            if changed.stored_by is not None:
                changed.stored_by.stores.add(0)
            if changed.is_instance and (changed.is_shared or changed.publisher is not None):
                classes.add(changed.key)
            is_part = changed.is_container and changed.rank >= _ELEMENT and changed.holder > 0
            changed = self.get(changed.holder) if is_part else None

    def name_of(self, found: Object) -> str:
        named = self.outermost(found)
        if not named.name:
            named.name = self._catalog.nameless(named.key, named.site)
        return named.name

    def path_to(self, owner: int) -> tuple[str, ...]:
        """The fields that lead to an object, the outermost first."""
        names: list[str] = []
        found = self.get(owner) if owner > 0 else None
        while found is not None and len(names) < MAX_NESTING:
            found = self.outermost(found)
            if found.rank < _VARIABLE or found.number == found.key or found.name in names:
                break
            names.insert(0, found.name)
            found = self.get(found.holder) if found.holder > 0 else None
        return tuple(names)

    def name(self, number: int, site: int) -> str:
        found = self.get(number)
        if found is None:
            return self._catalog.nameless(self._classes[number], site)
        return self.name_of(found)

    def name_by_parameter(self, found: Object, call: Call, index: int) -> None:
        parameters = call.function.parameters
        if index < len(parameters) and parameters[index] != "self":
            found.rank = _PARAMETER
            found.name = self._catalog.variable(call.function.name, parameters[index])

    def name_by_field(self, found: Object, holder: int, field: str) -> None:
        owner = self.owner_number(holder, field)
        rank = _FIELD if owner > 0 else _VARIABLE
        if found.is_instance:
            self._add_holder(found, owner, field, False)
        # A default argument that was changed as such is not named after whatever it is lent to.
        is_lent = (
            found.rank == _PARAMETER and found.contents is not None and self.get(holder) is None
        )
        if found.rank < rank and not is_lent:
            found.rank, found.name, found.holder = rank, field, owner
        if found.is_lock:
            self._add_lock_name(found, owner, field)

    def name_by_wrapper(self, number: int, call: Call) -> None:
        """A lock also goes by the name of an object that its owner uses as a lock."""
        lock, outer = self.get(number), self.get(call.first)
        if lock is None or outer is None or outer.rank < _VARIABLE or call.caller is None:
            return
        is_static = outer.holder < 0 or self._classes[outer.holder] == outer.holder
        if call.caller.first != call.first and (is_static or call.caller.first == outer.holder):
            self._add_lock_name(lock, outer.holder, outer.name)

    def _add_lock_name(self, lock: Object, owner: int, field: str) -> None:
        self._evidence.lock_names.add((lock.name or field, field))
        if owner not in lock.lock_holders and len(lock.lock_holders) < MAX_HOLDERS:
            lock.lock_holders += (owner,)

    def name_by_container(self, found: Object, container: Object) -> None:
        if found.is_instance and container.rank >= _VARIABLE:
            self._add_holder(found, container.holder, container.name, True)
        if found.rank < _ELEMENT and found is not container:
            found.rank, found.holder = _ELEMENT, container.number

    def _add_holder(self, found: Object, owner: int, field: str, elements: bool) -> None:
        for known_owner, known_field, _ in found.holders:
            if known_field == field:
                if known_owner != owner:
                    self._evidence.contested.add(field)
                return
        if len(found.holders) < MAX_HOLDERS:
            found.holders += ((owner, field, elements),)

    def is_private(self, thread: Thread, found: Object) -> bool:
        """Whether `thread` made the object, and has not yet let it out."""
        if found.is_exposed or not found.is_fresh or found.creator != thread.number:
            return False
        outer: Object | None = found
        for _ in range(MAX_NESTING):
            if outer is None:
                break
            if outer.is_exposed or outer.is_shared or outer.born < thread.last_shared:
                found.is_exposed = True
                return False
            outer = self.get(outer.parent)
        return True

    def store(self, thread: Thread, value: Object, holder: Object, site: int, time: int) -> None:
        """`thread` stores `value` in `holder`, which may let it out."""
        if value.creator != thread.number or value.is_shared or value.publisher is not None:
            return
        value.is_fresh |= value.born == time - 1 and value.site == site
        if self.is_private(thread, holder):
            value.parent = value.parent or holder.number
            return
        value.is_exposed = True
        value.publisher, value.published_site = thread.call, site
        value.is_in_field = not holder.is_container

    def publication_site(self, thread: Thread, found: Object, site: int, is_new_field: bool) -> int:
        """If a write now is still building an object that is already out: where it got out."""
        outer = self.get(found.parent) if found.is_container and found.parent else None
        if outer is not None:
            found = outer
        if found.creator != thread.number or found.kind == "module":
            return 0
        if found.constructor is not None and found.constructor.is_running:
            return found.published_site or thread.shared_site
        call, stored_at = found.publisher, found.published_site
        if call is None or found.born < call.start or thread.last_shared >= found.born:
            return 0
        if not (found.is_in_field or is_new_field):
            return 0
        # The operation is the call that stored it, or a caller of that on the same object.
        is_direct = call.is_running
        while not call.is_running:
            if call.caller is None or not call.is_method or call.caller.first != call.first:
                return 0
            stored_at, call = call.site, call.caller
        inner = thread.call
        while inner is not None and inner is not call:
            site, inner = inner.site, inner.caller
        if inner is None:
            return 0
        block = self._blocks.get(_sort(stored_at, site))
        if block is None:
            block = self._reading.share_block(
                self._catalog.site(stored_at), self._catalog.site(site)
            )
            self._blocks.put(_sort(stored_at, site), block)
        # What follows an `if` that makes the object is using it. Across calls, only an `if` tells.
        return found.published_site if block[0] and (is_direct or block[1]) else 0
