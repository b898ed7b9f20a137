"""Finds the objects of an event loop that a thread other than the loop's uses."""

from typing import NamedTuple

from atomicinfer.infer.observations import Evidence, Trespass
from atomicinfer.infer.replay.threads import Call, Thread, example
from atomicinfer.infer.scanning.catalog import Catalog


class _Visit(NamedTuple):
    thread: int
    carrier: int
    slot: int
    tick: int
    call: Call | None
    site: int


class Affinity:
    def __init__(self, catalog: Catalog, evidence: Evidence) -> None:
        self._catalog = catalog
        self._evidence = evidence
        self._visits: dict[int, dict[tuple[bool, int], _Visit]] = {}
        self._seen: set[tuple[str, int]] = set()

    def visit(self, thread: Thread, number: int, name: str, site: int, is_poke: bool) -> None:
        """A task waits for the object, or else something is done that may wake one."""
        clock = thread.clock
        mine = _Visit(thread.number, thread.carrier, clock.slot, clock.tick, thread.call, site)
        visits = self._visits.setdefault(number, {})
        visits[is_poke, thread.carrier] = mine
        for (was_poke, carrier), other in visits.items():
            is_foreign = was_poke != is_poke and carrier != thread.carrier
            if is_foreign and not clock.follows(other.slot, other.tick):
                self._note(name, *((mine, other) if is_poke else (other, mine)))

    def poke_loop(self, thread: Thread, name: str, site: int) -> None:
        self._note(name, _Visit(thread.number, 0, 0, 0, thread.call, site), None)

    def _note(self, name: str, poke: _Visit, wait: _Visit | None) -> None:
        if (name, poke.site) not in self._seen:
            self._seen.add((name, poke.site))
            visits = [poke] if wait is None else [poke, wait]
            parties = [example(self._catalog, v.thread, v.call, v.site) for v in visits]
            self._evidence.trespasses.add(Trespass(name, tuple(parties)))

    def forget(self, number: int) -> None:
        self._visits.pop(number, None)
