"""What each function does, its callees included."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

from atomicinfer.infer import graphs
from atomicinfer.infer.model import CONSTRUCTORS, AtomicSet, Function, attribute_of
from atomicinfer.infer.observations import CallEdge, Use
from atomicinfer.infer.rules.sharing import Sharing

_Graph = Mapping[str, list[str]]


def _gathered(callers: _Graph, own: Mapping[str, set[str]]) -> dict[str, set[str]]:
    """For each function, what it has itself and what all that it calls has."""
    found: dict[str, set[str]] = defaultdict(set)
    holders = graphs.successors((item, name) for name, items in own.items() for item in items)
    for item, names in holders.items():
        for name in graphs.postorder(callers, names):
            found[name].add(item)
    return found


class Functions:
    def __init__(self, sharing: Sharing, sets: Mapping[str, AtomicSet]) -> None:
        self._sharing = sharing
        self._sets = sets
        self._calling = sharing.evidence.calling
        self.positions = {
            place.function: place for place in sorted(self._calling.functions, reverse=True)
        }
        self.callers: dict[str, list[CallEdge]] = defaultdict(list)
        for edge in self._calling.edges:
            self.callers[edge.callee].append(edge)
        self._calls = self._graph(lambda edge: True)
        helpers = self._graph(lambda edge: edge.is_own and not edge.in_loop)
        own = [use for use in sharing.evidence.uses if self._is_own(use)]
        self.reads = _gathered(helpers, _by_function(use for use in own if not use.writes))
        self.writes = _gathered(helpers, _by_function(use for use in own if use.writes))

    def _is_own(self, use: Use) -> bool:
        return use.field in self._sets and self._sharing.evidence.uses[use].on_receiver

    def _graph(self, wanted: Callable[[CallEdge], bool]) -> _Graph:
        """The callers of each function."""
        edges = self._calling.edges
        return graphs.successors({(e.callee, e.caller) for e in edges if e.caller and wanted(e)})

    def through_calls(self, own: Mapping[str, set[str]]) -> dict[str, set[str]]:
        return _gathered(self._calls, own)

    @cached_property
    def units_of_work(self) -> list[str]:
        """The methods that others call to use the sets of their object."""
        return sorted(
            name
            for name in self.positions
            if (self.reads[name] or self.writes[name])
            and attribute_of(name) not in CONSTRUCTORS
            and not all(edge.is_own and not edge.in_loop for edge in self.callers[name])
        )

    def describe(self) -> list[Function]:
        """The functions that lead to a member of a set, to a lock, or to a wait."""
        calling = self._calling
        takes = self.through_calls(self._sharing.takes)
        waiting = {wait.position.function for wait in self._sharing.waits}
        blocks = self.through_calls({name: {name} for name in calling.blocks | waiting})
        members = (use for use in self._sharing.evidence.uses if use.field in self._sets)
        uses = self.through_calls(_by_function(members))
        callees: dict[tuple[str, bool], set[str]] = defaultdict(set)
        for edge in calling.edges:
            callees[edge.caller, edge.is_own].add(edge.callee)
        return [
            Function(
                name=name,
                position=place,
                sets=tuple(
                    sorted({self._sets[f].id for f in self.reads[name] | self.writes[name]})
                ),
                is_thread_body=name in calling.thread_bodies,
                blocks=bool(blocks[name]),
                takes=tuple(sorted(takes[name])),
                entered_under=tuple(sorted({lock for e in self.callers[name] for lock in e.locks})),
                calls_own=tuple(sorted(callees[name, True])),
                calls_other=tuple(sorted(callees[name, False])),
            )
            for name, place in sorted(self.positions.items())
            if uses[name] or takes[name] or blocks[name]
        ]


def _by_function(uses: Iterable[Use]) -> dict[str, set[str]]:
    fields = defaultdict(set)
    for use in uses:
        fields[use.position.function].add(use.field)
    return fields
