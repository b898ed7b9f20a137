"""Locks that a thread can find held for good: by itself, after an exception, or after a fork."""

from atomicinfer.infer.observations import Evidence, Example, Hold
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.heap import Object, Rank
from atomicinfer.infer.replay.threads import Call, Section, Thread, example
from atomicinfer.infer.replay.waiting import Wait
from atomicinfer.infer.scanning.catalog import Catalog


class Takers:
    """The latest who took one lock, of each sort."""

    def __init__(self, lock: Object) -> None:
        self.lock = lock
        self.label = self.time = 0  # when a finaliser took it
        self.latest: Wait | None = None
        self.other: Wait | None = None  # in another thread
        self.main: Wait | None = None
        self.finaliser: Wait | None = None
        self.handler: Wait | None = None
        self.has_untimed = False


class Holds:
    def __init__(self, catalog: Catalog, reading: Reading, evidence: Evidence) -> None:
        self._catalog = catalog
        self._reading = reading
        self._evidence = evidence
        self._main = next(iter(catalog.tables.threads), 0)
        self._takers: dict[int, Takers] = {}
        self._raised: list[tuple[Wait, Section, Takers | None]] = []
        self._fork: Wait | None = None
        self._is_forked = False

    def _of(self, lock: Object) -> Takers:
        takers: Takers | None = lock.takers
        if takers is None:
            takers = lock.takers = self._takers[lock.number] = Takers(lock)
        return takers

    def label(self, lock: Object, key: int) -> None:
        self._of(lock).label = key

    def take(self, wait: Wait, lock: Object, is_timed: bool, time: int) -> None:
        """The thread takes a lock, or begins to wait for it."""
        thread, takers = wait.thread, self._of(lock)
        interrupt = thread.interrupt
        takers.has_untimed = takers.has_untimed or not is_timed
        if interrupt is None:
            if takers.latest is not None and takers.latest.thread.carrier != thread.carrier:
                takers.other = takers.latest
            takers.latest = wait
            takers.main = wait if thread.carrier == self._main else takers.main
        elif thread.handles_signal and not is_timed:
            takers.handler = wait
        elif not is_timed and takers.finaliser is None and interrupt.first not in lock.lock_holders:
            takers.finaliser, takers.time = wait, time  # nobody else holds a lock of its own
        if self._is_forked and takers.label and not is_timed:
            self._note("inherited", takers, wait, None)
        elif self._fork is not None and not thread.clock.follows(self._fork.slot, self._fork.tick):
            self._expose(takers, self._fork, wait)

    def _example(self, wait: Wait) -> Example:
        return example(self._catalog, wait.thread.number, wait.call, wait.site)

    def _note(self, sort: str, takers: Takers, wait: Wait, other: Wait | None) -> None:
        parties = [self._example(wait)] + ([] if other is None else [self._example(other)])
        label = takers.label if sort in ("inherited", "exposed") else 0
        # Libraries see to their own locks in a child, in ways that do not show.
        is_named = takers.lock.rank >= Rank.VARIABLE
        if not label or (is_named and (takers.lock.is_the_programs or self._is_forked)):
            name = wait.name or takers.lock.name
            self._evidence.holds.add(Hold(sort, name, tuple(parties), label))
        takers.label = 0 if label else takers.label  # once is enough

    def _expose(self, takers: Takers, fork: Wait, taker: Wait) -> None:
        is_held = fork.held is not None and fork.held.find(takers.lock.number) is not None
        is_plain = takers.label != 0 and takers.lock.is_of_threads
        if is_plain and not is_held and taker.thread.carrier != fork.thread.carrier:
            self._note("exposed", takers, fork, taker)

    def fork(self, fork: Wait, is_child: bool) -> None:
        self._is_forked |= is_child
        self._fork = None if is_child else fork
        for takers in self._takers.values():
            for taker in (takers.latest, takers.other):
                if taker is not None and not fork.thread.clock.follows(taker.slot, taker.tick):
                    self._expose(takers, fork, taker)

    def unwind(self, thread: Thread, call: Call) -> None:
        """An exception ends a call."""
        held = thread.held
        while held is not None and held.section.start > call.start:
            section = held.section
            if not section.was_unwound and section.site:
                wait = Wait(thread, section.name)
                wait.call, wait.site, section.was_unwound = section.call, section.site, True
                self._raised.append((wait, section, self._takers.get(section.lock)))
            held = held.outer

    def forget(self, number: int) -> None:
        takers = self._takers.pop(number, None)
        if takers is not None:
            takers.lock.takers = None
            finaliser = takers.finaliser
            # A lock that dies with the object was that object's alone.
            if finaliser is not None and finaliser.thread.active < takers.time:
                takers.finaliser = None
            self._note_interrupts(takers)

    def _note_interrupts(self, takers: Takers) -> None:
        if takers.lock.is_of_threads and not takers.lock.is_reentrant:
            if takers.finaliser is not None and takers.latest is not None:
                self._note("finaliser", takers, takers.finaliser, takers.latest)
            if takers.handler is not None and takers.main is not None:
                self._note("signal", takers, takers.handler, takers.main)

    def finish(self) -> None:
        for takers in self._takers.values():
            self._note_interrupts(takers)
        for wait, section, known in self._raised:
            if known is not None and not known.has_untimed:
                continue  # nobody waits for it for ever
            # One that is taken to be kept, as for doing something once, is no leak.
            if section.depth and self._reading.releases(self._catalog.site(section.site)):
                self._evidence.holds.add(Hold("leak", section.name, (self._example(wait),), 0))
