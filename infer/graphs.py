"""The walks over graphs that every analysis needs.

Importing networkx takes as long as analysing a small program, so that is left to rarer questions.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TypeVar

N = TypeVar("N", bound=Hashable)


def successors(edges: Iterable[tuple[N, N]]) -> defaultdict[N, list[N]]:
    found = defaultdict(list)
    for source, target in edges:
        found[source].append(target)
    return found


def postorder(graph: Mapping[N, Iterable[N]], starts: Iterable[N]) -> Iterator[N]:
    """All that is reached from `starts`, depth first: each node after those that it leads to."""
    seen: set[N] = set()
    path: list[N] = []
    pending = [iter(starts)]
    while pending:
        for node in pending[-1]:
            if node not in seen:
                seen.add(node)
                path.append(node)
                pending.append(iter(graph.get(node, ())))
                break
        else:
            pending.pop()
            if path:
                yield path.pop()


def descendants(graph: Mapping[N, Iterable[N]], node: N) -> set[N]:
    """With the node itself only if it lies on a cycle."""
    return set(postorder(graph, graph.get(node, ())))


def components(groups: Iterable[Iterable[N]]) -> list[set[N]]:
    """The unions of the groups that overlap, in the order of their first members."""
    unions: dict[N, set[N]] = {}
    for group in groups:
        parts = [unions.setdefault(each, {each}) for each in group]
        whole = max(parts, key=len, default=set())
        for part in parts:
            if part is not whole:
                whole |= part
                unions.update(dict.fromkeys(part, whole))
    return list({id(each): each for each in unions.values()}.values())
