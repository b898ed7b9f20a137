"""From views to locks: hazards (views paper, 4.5) and the greedy clique cover (4.4)."""

from collections.abc import Mapping, Set
from itertools import combinations
from typing import NamedTuple


class Clique(NamedTuple):
    """One lock. It is a read-write lock if it has a `reader`, the view that may share it."""

    views: tuple[str, ...]
    reader: str | None


def hazards(reads: Mapping[str, Set[str]], writes: Mapping[str, Set[str]]) -> dict[str, set[str]]:
    """For each view, the views that write what it uses or use what it writes, itself included."""
    views = sorted({*reads, *writes})
    written = {view: set(writes.get(view, ())) for view in views}
    used = {view: written[view].union(reads.get(view, ())) for view in views}
    return {a: {b for b in views if written[a] & used[b] or written[b] & used[a]} for a in views}


def plan(incompatible: Mapping[str, Set[str]]) -> list[Clique]:
    """Locks that keep the incompatible views apart. Either view may name the other."""
    edges = {(a, b) for a, others in incompatible.items() for b in others}
    edges |= {(b, a) for a, b in edges}
    views = sorted({a for a, _ in edges})
    shared = {view for view in views if (view, view) not in edges}
    uncovered = {(a, b) for a, b in edges if a != b}
    cliques = []
    while uncovered:
        members = set(min(uncovered))
        while gains := {
            view: gain
            for view in views
            if view not in members
            and not (view in shared and members & shared)
            and all((view, member) in edges for member in members)
            and (gain := sum((view, member) in uncovered for member in members))
        }:
            members.add(max(gains, key=gains.__getitem__))
        readers = sorted(members & shared)
        if len(readers) > 1:
            # The paper wants a lock with several read modes here, which a Clique cannot express.
            # The second view gives up sharing with itself: safe, but less parallel.
            shared.discard(readers[1])
        cliques.append(Clique(tuple(sorted(members)), readers[0] if readers else None))
        for a, b in combinations(members, 2):
            uncovered -= {(a, b), (b, a)}
    covered = {view for clique in cliques for view in clique.views}
    return cliques + [Clique((view,), None) for view in views if view not in covered]
