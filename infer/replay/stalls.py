"""Who is waiting for whom at each moment, and so who is stuck when the program is stopped."""

from atomicinfer.infer.observations import Evidence, Example, Link, Stall
from atomicinfer.infer.replay.heap import Heap
from atomicinfer.infer.replay.threads import Thread, example
from atomicinfer.infer.replay.waiting import Wait, Waiting, sort_of
from atomicinfer.infer.scanning.catalog import Catalog
from atomicinfer.tracefile.events import Awaited

_END: int = Awaited.END


def _runner(thread: Thread) -> int:
    """A job that waits stops its whole thread."""
    return thread.carrier if thread.turns is None else thread.number


class Stalls:
    def __init__(self, catalog: Catalog, heap: Heap, waiting: Waiting, evidence: Evidence) -> None:
        self._catalog = catalog
        self._heap = heap
        self._waiting = waiting
        self._evidence = evidence
        self._waits: dict[int, Wait] = {}
        self.providers: dict[int, Thread] = {}
        """Of the Threads and futures that have begun, and not ended."""
        self._alive: dict[int, bool] = {}  # whether each is a daemon
        self._exiting: Wait | None = None
        self._interrupted: dict[tuple[int, int], Stall] = {}

    def begin(self, thread: Thread, number: int, is_daemon: bool) -> None:
        self.providers[number] = thread
        self._waits.pop(_runner(thread), None)  # a pool's thread has got the job that it waited for
        if thread.number == thread.carrier:
            self._alive[thread.number] = is_daemon or self._alive.get(thread.number, False)

    def end(self, thread: Thread) -> None:
        thread.has_ended = True
        self._alive.pop(thread.number, None)

    def block(self, wait: Wait) -> None:
        thread = wait.thread
        earlier: Wait | None = thread.wait
        # At one site, it is one call that waits for several futures.
        if earlier is not None and wait.awaited and not (wait.site and wait.site == earlier.site):
            self.go_on(thread)
        thread.wait = self._waits[_runner(thread)] = wait
        self._exiting = wait if wait.awaited == _END and not wait.number else self._exiting
        blocker = self._blocker(wait)
        if blocker is not None and _runner(blocker) in self._waits:
            chain = self._chain(wait)
            if len(chain) > 1 and self._next(chain[-1]) is wait and thread.turns is None:
                self._note_cycle(chain)

    def succeed(self, thread: Thread) -> None:
        wait = thread.wait
        if wait is not None and wait.is_interrupted:
            self._interrupted.pop((thread.number, wait.number), None)
        thread.wait = None
        self._waits.pop(_runner(thread), None)

    def go_on(self, thread: Thread) -> None:
        """It runs though its wait has not ended: in a signal handler, or after what that raised."""
        wait = thread.wait
        if wait is None or wait.is_interrupted:
            return
        if thread.turns is None and (stall := self._stall(wait)):
            self._interrupted[thread.number, wait.number] = stall
        wait.is_interrupted = True
        self._waits.pop(_runner(thread), None)

    def _blocker(self, wait: Wait) -> Thread | None:
        if wait.awaited == _END and not wait.number:
            stuck = [
                n for n, is_daemon in self._alive.items() if not is_daemon and n in self._waits
            ]
            other = self._waits[stuck[0]] if stuck else None
            return None if other is None else other.thread
        if wait.awaited:
            return self.providers.get(wait.number)
        lock = self._heap.get(wait.number)
        return None if lock is None else lock.owner

    def _next(self, wait: Wait) -> Wait | None:
        blocker = self._blocker(wait)
        return None if blocker is None else self._waits.get(_runner(blocker))

    def _chain(self, wait: Wait) -> list[Wait]:
        chain = [wait]
        later = self._next(wait)
        while later is not None and later not in chain:
            chain.append(later)
            later = self._next(later)
        return chain

    def _taken_at(self, wait: Wait) -> int:
        lock = None if wait.awaited else self._heap.get(wait.number)
        return 0 if lock is None or lock.section is None else lock.section.site

    def _note_cycle(self, chain: list[Wait]) -> None:
        nestings, nodes = [], []
        for at in range(len(chain)):
            earlier, wait = chain[at - 1], chain[at]
            taken_at = self._taken_at(earlier)
            nestings.append(self._waiting.nesting(wait, earlier.name, taken_at, earlier.awaited))
            nodes.append(earlier.node())
        self._waiting.note_cycle(nestings, nodes, True)

    def _link(self, wait: Wait) -> Link:
        shown = example(self._catalog, wait.thread.number, wait.call, wait.site)
        blocker, taken_at = self._blocker(wait), self._taken_at(wait)
        holders: tuple[Example, ...] = ()
        if blocker is not None:
            lock = None if wait.awaited else self._heap.get(wait.number)
            call = None if lock is None or lock.section is None else lock.section.call
            holders = (example(self._catalog, blocker.number, call, taken_at),)
        return Link(shown, wait.locks(), wait.name, sort_of(wait.awaited), holders)

    def _stall(self, wait: Wait) -> Stall | None:
        chain = self._chain(wait)
        last = chain[-1]
        blocker, later = self._blocker(last), self._next(last)
        if later is not None and later is not last:
            if last.thread.turns is not None:  # a task may yet be cancelled, so only now is it sure
                self._note_cycle(chain[chain.index(later) :])
            return None
        if blocker is None and not last.awaited:
            lock = self._heap.get(last.number)
            if lock is None or lock.was_released:
                return None  # it is about to get the lock, unless a fork has left that taken
        ending = "nobody" if blocker is None else "ended" if blocker.has_ended else "running"
        ending = "itself" if later is last else ending
        is_total = not (self._alive.keys() - self._waits.keys())
        links = []
        for each in chain:
            links.append(self._link(each))
        return Stall(tuple(links), ending, is_total, "")

    def finish(self, stop: str) -> None:
        """`stop` says how the process was ended, if it was."""
        stalls = list(self._interrupted.values())
        stop = stop or ("interrupted" if stalls else "")
        if self._exiting is not None and self._exiting.thread.number not in self._waits:
            # The exit handlers' waits took its place.
            self._exiting.is_interrupted = False
            self._waits[self._exiting.thread.number] = self._exiting
        for wait in list(self._waits.values()):
            stall = self._stall(wait)
            if stall is not None:
                stalls.append(stall)
        for stall in stalls:
            if stop or stall.ending == "ended":
                self._evidence.stalls.add(Stall(stall.links, stall.ending, stall.is_total, stop))
