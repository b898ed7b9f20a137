"""What both rule sets do alike in forming annotations."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from atomicinfer.infer import graphs
from atomicinfer.infer.model import (
    Alias,
    AtomicSet,
    Confidence,
    Tie,
    UnitOfWork,
    Witness,
    attribute_of,
    owner_of,
)

_ENOUGH_FOR_HIGH = 50
_ENOUGH_FOR_MEDIUM = 5


class Annotations(NamedTuple):
    atomic_sets: list[AtomicSet]
    aliases: list[Alias]
    units_of_work: list[UnitOfWork]
    witnesses: list[Witness]
    """One or more for each non-atomic field."""


def confidence(count: int, *, backed: bool = True) -> Confidence:
    """How far `count` observations go. An annotation that no lock backs is medium at most."""
    if count >= _ENOUGH_FOR_HIGH and backed:
        return "high"
    return "medium" if count >= _ENOUGH_FOR_MEDIUM else "low"


def merge(suggestions: Iterable[Iterable[str]]) -> list[set[str]]:
    """The paper's merge: overlapping suggestions become their union."""
    return sorted(graphs.components(suggestions), key=sorted)


def atomic_set(
    fields: Iterable[str], guard: Iterable[str], ties: Iterable[Tie], count: int
) -> AtomicSet:
    """A set goes under the owner of most of its fields, and by the name of the first of those."""
    members = tuple(sorted(fields))
    owner = Counter(map(owner_of, members)).most_common(1)[0][0]
    first = next(attribute_of(field) for field in members if owner_of(field) == owner)
    guarded_by = tuple(sorted(guard))
    return AtomicSet(
        id=f"{owner}#{first}",
        owner=owner,
        fields=members,
        guarded_by=guarded_by,
        ties=tuple(sorted(set(ties))),
        count=count,
        confidence=confidence(count, backed=bool(guarded_by)),
    )


def by_field(sets: Iterable[AtomicSet]) -> dict[str, AtomicSet]:
    return {field: each for each in sets for field in each.fields}


def aliases(
    successors: Mapping[tuple[str, bool], Mapping[str, int]], sets: Mapping[str, AtomicSet]
) -> list[Alias]:
    """From each field, and whether through its elements, to the fields reached and how often."""
    found = []
    for (field, elements), reached in successors.items():
        by_target: dict[str, Counter[str]] = defaultdict(Counter)
        for successor, count in reached.items():
            if successor in sets:
                by_target[sets[successor].owner][sets[successor].id] += count
        for target, counts in by_target.items():
            ids, total = tuple(sorted(counts)), counts.total()
            found.append(
                Alias(field, target, ids, elements, len(ids) > 1, total, confidence(total))
            )
    return sorted(found)


def units_of_work(counts: Mapping[tuple[str, str, str], int]) -> list[UnitOfWork]:
    """From the accesses counted for each function, parameter and set."""
    return sorted(UnitOfWork(*unit, count, confidence(count)) for unit, count in counts.items())
