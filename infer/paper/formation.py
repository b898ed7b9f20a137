"""Section 6: from observations to atomic sets, aliases and units of work."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from atomicinfer.infer import annotations
from atomicinfer.infer.annotations import Annotations, merge
from atomicinfer.infer.model import Alias, AtomicSet, Tie, UnitOfWork, Witness, owner_of
from atomicinfer.infer.paper.machine import Path
from atomicinfer.infer.paper.observations import (
    ITEM,
    STATIC,
    THIS,
    Method,
    PaperObservations,
    Status,
)


class _Row(NamedTuple):
    method: Method
    path: Path
    status: Status

    @property
    def is_internal(self) -> bool:
        """What a constructor observes counts as external (7.2)."""
        return len(self.path) == 2 and self.path[0] in (THIS, STATIC) and not self.method.constructs


def _prune(observations: PaperObservations) -> list[_Row]:
    """6.1. Only a proper prefix prunes, so that a witness itself stays."""
    statuses = observations.statuses
    witnesses = {key for key, status in statuses.items() if status.interleaved}
    return [
        _Row(method, path, status)
        for (method, path), status in sorted(statuses.items(), key=lambda item: item[0])
        if not any((method, path[:length]) in witnesses for length in range(2, len(path)))
    ]


def extend(internal: list[set[str]], external: Iterable[set[str]]) -> list[set[str]]:
    """Each external suggestion goes to the internal one that it shares most with, less the fields
    that have a set already. One that shares nothing is a set of its own."""
    sets = [set(each) for each in internal]
    placed = {field for each in internal for field in each}
    for suggestion in external:
        shared = [len(each & suggestion) for each in internal]
        if any(shared):
            sets[shared.index(max(shared))] |= suggestion - placed
        else:
            sets.append(set(suggestion))
    return sets


def _suggestions(rows: Iterable[_Row]) -> dict[tuple[Method, str], set[str]]:
    """One for each method and class. The fields of `this` are one class, whoever declares them."""
    found = defaultdict(set)
    for row in rows:
        field = row.path[-1]
        is_this = row.is_internal and row.path[0] == THIS
        found[row.method, THIS if is_this else owner_of(field)].add(field)
    return found


def _sets(
    rows: list[_Row], non_atomic: set[str], guard_of: Callable[[set[str]], Iterable[str]]
) -> list[AtomicSet]:
    """6.2. Indirect accesses count for intAtomic too: section 3's getLength() needs them."""
    atomic = [
        row
        for row in rows
        if not row.status.interleaved and row.path[-1] != ITEM and row.path[-1] not in non_atomic
    ]
    internal = _suggestions(row for row in atomic if row.is_internal)
    external = _suggestions(row for row in atomic if not row.is_internal)
    counts: Counter[str] = Counter()
    for row in atomic:
        counts[row.path[-1]] += row.status.count
    sets = extend(merge(internal.values()), merge(external.values()))
    homes = {field: index for index, fields in enumerate(sets) for field in fields}
    ties = defaultdict(list)
    for (method, _), suggestion in [*internal.items(), *external.items()]:
        for index in {homes[field] for field in suggestion}:
            if len(tied := suggestion & sets[index]) > 1:
                ties[index].append(Tie(method.function, tuple(sorted(tied))))
    return sorted(
        annotations.atomic_set(
            fields, guard_of(fields), ties[index], sum(map(counts.__getitem__, fields))
        )
        for index, fields in enumerate(sets)
    )


def _successions(rows: list[_Row]) -> Iterator[tuple[tuple[str, bool], _Row]]:
    """The rows whose path is p.f.g or p.f.[].g, with f and whether elements lie between."""
    for row in rows:
        holders = [name for name in row.path[1:-1] if name != ITEM]
        if holders and row.path[-1] != ITEM:
            yield (holders[-1], row.path[-2] == ITEM), row


def _aliases(rows: list[_Row], sets: Mapping[str, AtomicSet]) -> list[Alias]:
    """6.3. An alias joins two sets, so a field that is in none has none."""
    successions = [(holder, row) for holder, row in _successions(rows) if holder[0] in sets]
    non_atomic = {(holder, row.path[-1]) for holder, row in successions if row.status.interleaved}
    successors: dict[tuple[str, bool], Counter[str]] = defaultdict(Counter)
    for holder, row in successions:
        if (holder, row.path[-1]) not in non_atomic:
            successors[holder][row.path[-1]] += row.status.count
    return annotations.aliases(successors, sets)


def _units_of_work(rows: list[_Row], sets: Mapping[str, AtomicSet]) -> list[UnitOfWork]:
    """6.4. A block is a unit of work in its own right; it goes by the name of its function."""
    atomic: Counter[tuple[Method, str, str]] = Counter()
    interleaved = set()
    for method, (parameter, field, *rest), status in rows:
        if not rest and parameter not in (THIS, STATIC) and field in sets:
            atomic[method, parameter, sets[field].id] += status.count
            if status.interleaved:
                interleaved.add((method, parameter, sets[field].id))
    counts: Counter[tuple[str, str, str]] = Counter()
    for (method, parameter, name), count in atomic.items():
        if (method, parameter, name) not in interleaved:
            counts[method.function, parameter, name] += count
    return annotations.units_of_work(counts)


def _without_static_constants(rows: list[_Row], changes: Callable[[str], object]) -> list[_Row]:
    """Java compiles a constant into its readers, so the paper's traces never show one."""
    leading_on = {row.path[1] for row in rows if len(row.path) > 2 and row.path[-1] != ITEM}
    return [
        row
        for row in rows
        if row.path[0] != STATIC or row.path[1] in leading_on or changes(row.path[1])
    ]


def form(
    observations: PaperObservations,
    guard_of: Callable[[set[str]], Iterable[str]],
    changes: Callable[[str], object],
) -> Annotations:
    rows = _without_static_constants(_prune(observations), changes)
    witnesses = {
        Witness(row.path[-1], *row.status.witness, observed=True)
        for row in rows
        if row.is_internal and row.status.direct and row.status.witness and row.path[-1] != ITEM
    }
    sets = _sets(rows, {witness.field for witness in witnesses}, guard_of)
    homes = annotations.by_field(sets)
    return Annotations(sets, _aliases(rows, homes), _units_of_work(rows, homes), sorted(witnesses))
