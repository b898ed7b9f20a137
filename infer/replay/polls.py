"""Finds loops that poll under a lock, for a change by a thread that needs that lock first."""

from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.conflicts import Location
from atomicinfer.infer.replay.heap import Heap
from atomicinfer.infer.replay.holds import Takers
from atomicinfer.infer.replay.threads import Section, Thread
from atomicinfer.infer.replay.waiting import Wait, Waiting
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.tracefile.events import Awaited


class Polls:
    def __init__(self, catalog: Catalog, reading: Reading, heap: Heap, waiting: Waiting) -> None:
        self._catalog = catalog
        self._reading = reading
        self._heap = heap
        self._waiting = waiting
        self._seen: set[tuple[int, int, int]] = set()

    def read(self, thread: Thread, site: int, location: Location) -> None:
        """A loop's condition reads what another thread wrote last."""
        held = thread.held
        while held is not None:
            lock = self._heap.get(held.section.lock)
            takers: Takers | None = None if lock is None else lock.takers
            take = None if takers is None else takers.other
            # Not if the writer had surely got its lock before.
            if (
                take is not None
                and take.thread.number == location.writer
                and not thread.clock.follows(take.slot, take.tick)
            ):
                self._note(thread, site, location.field, held.section, take)
            held = held.outer

    def _note(self, thread: Thread, site: int, field: str, section: Section, take: Wait) -> None:
        key = site, section.site, take.site
        if key in self._seen:
            return
        self._seen.add(key)
        if self._reading.polls_under(self._catalog.site(site), self._catalog.site(section.site)):
            poll = Wait(thread, field)
            poll.site, poll.awaited = site, Awaited.CHANGE
            waits = self._waiting.nesting(poll, section.name, section.site, 0)
            needs = self._waiting.nesting(take, field, 0, Awaited.CHANGE)
            self._waiting.note_cycle([waits, needs], [section.lock, 0], False)
