"""Finds the Events that one thread found unset, and another then set."""

from atomicinfer.infer.observations import Closing, Evidence, Example
from atomicinfer.infer.replay.threads import Call, example
from atomicinfer.infer.scanning.catalog import Catalog


class Closings:
    def __init__(self, catalog: Catalog, evidence: Evidence) -> None:
        self._catalog, self._evidence = catalog, evidence
        self._tests: dict[int, dict[int, tuple[int, Example]]] = {}  # by event and site

    def test(self, event: int, site: int, thread: int, call: Call | None) -> None:
        tests = self._tests.setdefault(event, {})
        if site not in tests:
            tests[site] = thread, example(self._catalog, thread, call, site)

    def was_tested(self, event: int) -> bool:
        return event in self._tests

    def set(self, event: int, name: str, site: int, thread: int, call: Call | None) -> None:
        for other, test in self._tests.pop(event).values():
            if other != thread:
                setter = example(self._catalog, thread, call, site)
                self._evidence.closings.add(Closing(name, test, setter))

    def forget(self, event: int) -> None:
        self._tests.pop(event, None)
