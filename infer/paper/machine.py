"""The abstract machine of section 5.

The paper merges each callee's accesses into its caller, which costs depth times locations. Here
a location is interleaved in a scope exactly when this thread touched it since the scope began and
another thread wrote it since then, so timestamps per location are enough.
tests/oracle.py is the paper word for word, and a test holds the two equal.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

MAX_PATH = 4  # names that lead to an object, the parameter included: all paths are exponential
MAX_PATHS = 1000  # to a scope
MAX_EDGES = 10_000

Path = tuple[str, ...]
Edges = dict[int, dict[tuple[str, int], None]]
"""A name environment: from an object, or ROOT, to its labelled successors in the order seen."""

ROOT = 0


class Observation(NamedTuple):
    path: Path
    interleaved: bool
    direct: bool
    access: int
    """The site of this thread's last access."""
    write: int
    """The site of the write that interleaved, or 0."""


class Scope:
    def __init__(self, start: int, edges: Edges) -> None:
        self.start = start
        self.edges = edges
        self.edge_count = 0
        self.direct: set[tuple[int, Hashable]] = set()

    def name(self, source: int, label: str, target: int) -> None:
        """recordName. Past MAX_EDGES, a long scope keeps the names that it has."""
        if self.edge_count < MAX_EDGES:
            successors = self.edges.setdefault(source, {})
            self.edge_count += (label, target) not in successors
            successors[label, target] = None


class _Write(NamedTuple):
    time: int
    thread: int
    site: int


_NEVER = _Write(-1, -1, 0)


class _Location:
    def __init__(self, label: str) -> None:
        self.label = label
        self.last = _NEVER
        self.last_by_another = _NEVER  # than the thread of `last`

    def foreign_write(self, thread: int) -> _Write:
        return self.last_by_another if self.last.thread == thread else self.last


class _Touch(NamedTuple):
    time: int
    site: int
    overwritten: int
    """When this thread last touched the location before another thread's latest write."""


class _Object:
    def __init__(self) -> None:
        self.locations: dict[Hashable, _Location] = {}
        self.touches: dict[int, dict[Hashable, _Touch]] = {}
        """By thread, each in the order of its latest touch."""


class Machine:
    def __init__(self, is_observed: Callable[[int], bool] = lambda number: True) -> None:
        self._is_observed = is_observed
        self._time = 0
        self._objects: dict[int, _Object] = {}
        self._last_access: dict[int, int] = {}

    def enter(self, edges: Edges) -> Scope:
        self._time += 1
        return Scope(self._time, edges)

    def access(
        self,
        thread: int,
        scope: Scope,
        location: tuple[int, Hashable],
        label: str,
        *,
        writes: bool,
        site: int = 0,
    ) -> None:
        """recordRead and recordWrite. Paths know the location by `label`."""
        self._time += 1
        self._last_access[thread] = self._time
        number, key = location
        state = self._objects.get(number) or self._objects.setdefault(number, _Object())
        cell = state.locations.get(key) or state.locations.setdefault(key, _Location(label))
        touches = state.touches.setdefault(thread, {})
        before = touches.pop(key, None)
        overwritten = -1
        if before:
            overtaken = cell.foreign_write(thread).time > before.time
            overwritten = before.time if overtaken else before.overwritten
        touches[key] = _Touch(self._time, site, overwritten)
        # Once its chain of timestamps is broken, the paper's recordWrite changes nothing at all.
        if (not writes or overwritten < scope.start) and len(scope.direct) < MAX_EDGES:
            scope.direct.add(location)
        if writes:
            cell.last_by_another = cell.foreign_write(thread)
            cell.last = _Write(self._time, thread, site)

    def exit(self, thread: int, scope: Scope) -> Iterator[Observation]:
        """observedAccess: what the scope, which ends now, saw along each access path."""
        if self._last_access.get(thread, -1) < scope.start:
            return
        for path, number in _paths(scope.edges):
            state = self._objects.get(number)
            if state is None or not self._is_observed(number):
                continue
            for key, touch in reversed(state.touches.get(thread, {}).items()):
                if touch.time < scope.start:
                    break
                cell = state.locations[key]
                write = cell.foreign_write(thread)
                interleaved = write.time > scope.start
                direct = (number, key) in scope.direct
                site = write.site if interleaved else 0
                yield Observation((*path, cell.label), interleaved, direct, touch.site, site)

    def users(self, number: int) -> int:
        """How many threads have touched an object so far."""
        return len(self._objects[number].touches)

    def forget(self, number: int) -> None:
        self._objects.pop(number, None)


def _paths(edges: Edges) -> Iterator[tuple[Path, int]]:
    """accsPathsTo, for every object, shortest first. No path visits an object twice."""
    level: list[tuple[Path, tuple[int, ...]]] = [((), (ROOT,))]
    budget = MAX_PATHS
    for _ in range(MAX_PATH):
        deeper = []
        for path, visited in level:
            for label, target in edges.get(visited[-1], ()):
                if target not in visited:
                    if not budget:
                        return
                    budget -= 1
                    deeper.append(((*path, label), (*visited, target)))
                    yield (*path, label), target
        level = deeper
