"""Gives each distinct use of a field one object, which the hot loop finds by its site."""

from atomicinfer.infer.observations import (
    STATEFUL,
    VALUE,
    Evidence,
    IndirectUse,
    Use,
    UseSummary,
    add,
)
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import LockSet, Thread
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.tracefile.events import Op

# What these modules make is there to be changed, though no trace shows that.
_COORDINATING = {"_contextvars", "_thread", "threading", "queue", "_queue", "asyncio", "socket"}


class Context:
    """A Use, and what replay counts of it."""

    def __init__(self, number: int, use: Use, site: int, locks: LockSet, published: int) -> None:
        self.number = number
        self.use = use
        self.site = site
        self.locks = locks
        self.published = published
        self.field = use.field
        self.op = use.op
        self.keyed = use.keyed
        self.manner = use.manner
        self.is_on_new = use.facts.is_on_new
        self.writes = use.writes
        self.is_tested = use.facts.is_tested
        self.is_awaited = use.facts.is_awaited
        self.stores_flag = use.facts.stores_flag
        self.is_checked = use.facts.is_checked or use.op == Op.FIND
        self.is_by_thread = use.facts.is_by_thread
        self.count = self.paused_at = 0
        self.after_sharing = self.on_receiver = self.unprepared = self.locks_inside = False
        self.meetings: Table | None = None  # those of the pairs in which it comes second
        self.own_locks: set[str] = set()
        self.stores: set[int] = set()  # the classes of new objects; 0 for one with state
        self.indirect: set[tuple[str, bool, bool, str]] = set()


class Contexts:
    def __init__(self, catalog: Catalog, reading: Reading) -> None:
        self._catalog = catalog
        self._reading = reading
        self._by_site: list[list[Context] | None] = [None] * (
            max(catalog.tables.sites, default=0) + 1
        )
        self._all: list[Context] = []
        self.stored_in: dict[int, str] = {}  # the field that each site has published objects in
        self.changed_classes: set[int] = set()

    def find(
        self,
        thread: Thread,
        op: int,
        site: int,
        kind: str,
        key: int,
        field: str,
        keyed: bool,
        published: int,
    ) -> Context:
        """`kind` and `key` are those of the object that is accessed."""
        manner = thread.manner if thread.manner_site == site else 0
        contexts = self._by_site[site]
        if contexts is None:
            contexts = self._by_site[site] = []
        for context in contexts:
            if (
                context.op == op
                and context.locks is thread.locks
                and context.keyed == keyed
                and context.published == published
                and context.manner == manner
                and (context.field is field or context.field == field)
            ):
                return context
        source = self._catalog.site(site)
        container = kind if op > Op.DELETE else ""
        if container == "sequence" and "collections.deque" not in self._catalog.class_names(key):
            container = "list"
        elif container == "object":  # no other has contents
            container = "queue"
        use = Use(
            field=field,
            op=op,
            position=source.position,
            column=source.span[1],
            locks=thread.locks.names,
            container=container,
            keyed=keyed,
            published_at=(self._catalog.position(published),) if published else (),
            facts=self._reading.facts(source),
            manner=manner,
            published_in=self.stored_in.get(published, ""),
        )
        context = Context(len(self._all), use, site, thread.locks, published)
        contexts.append(context)
        self._all.append(context)
        return context

    def summarise(self, evidence: Evidence) -> None:
        for context in self._all:
            seen = context.count, context.after_sharing, context.on_receiver
            manner = context.unprepared, context.locks_inside
            locks, stores = (
                frozenset(context.own_locks),
                frozenset(map(self._stored, context.stores)),
            )
            pauses = (self._catalog.position(context.paused_at),) if context.paused_at else ()
            add(evidence.uses, context.use, UseSummary(*seen, locks, stores, *manner, pauses))
            for holder, elements, in_method, lock in context.indirect:
                evidence.indirect.add(IndirectUse(holder, elements, context.use, in_method, lock))

    def _stored(self, key: int) -> str:
        homes = {name.partition(".")[0] for name in self._catalog.class_names(key)}
        if not key or key in self.changed_classes or not homes.isdisjoint(_COORDINATING):
            return STATEFUL
        if self._catalog.is_value(key):
            return VALUE
        return "".join(self._catalog.class_names(key)[:1])
