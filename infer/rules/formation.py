"""Forms atomic sets, aliases and units of work from what could interleave."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from atomicinfer.infer import annotations
from atomicinfer.infer.annotations import Annotations
from atomicinfer.infer.model import AtomicSet, Position, Tie, UnitOfWork, Witness
from atomicinfer.infer.observations import IndirectUse, Pair
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.tracefile.events import Op

Guards = dict[str, str | None]
"""From each member of some set to the lock that guards it."""


def _is_flag(sharing: Sharing, field: str) -> bool:
    """Only ever set to constants and tested, and never read under its lock."""
    uses, guard = sharing.active(field), sharing.guards[field]
    reads = [use for use in uses if not use.writes]
    return (
        all(use.op == Op.PUT and use.facts.stores_constant for use in uses if use.writes)
        and all(use.op == Op.GET and use.facts.is_tested for use in reads)
        and not any(guard in use.locks for use in reads)
        and any(rival.races for use in uses for rival in sharing.rivals[use])
    )


def _used_together(pair: Pair, guards: Guards, sharing: Sharing) -> bool:
    """Fields under different locks stay apart, even if one function visits both in turn."""
    first, second = pair.first.field, pair.second.field
    if first == second or first not in guards or second not in guards:
        return False
    if guards[first] != guards[second]:
        return False
    if guards[first] is not None:
        return guards[first] in pair.held
    return pair.together and all(
        use in sharing.rivals or use.field not in sharing.contended
        for use in (pair.first, pair.second)
    )


def _members(sharing: Sharing, compound: set[str]) -> Guards:
    """`compound` are the fields with an alarm: a bug must not erase the set that would fix it."""
    guards = {
        field: sharing.guards[field]
        for field in sharing.contended - sharing.lock_fields
        if field in compound or field in sharing.stored or not _is_flag(sharing, field)
    }
    # A field that this run left to one thread still changes with the members around it.
    for pair in sharing.evidence.pairs:
        for use, other in ((pair.first, pair.second), (pair.second, pair.first)):
            guard = guards.get(other.field) if other.field in sharing.contended else None
            if use.writes and use.field not in sharing.contended and guard in pair.held:
                guards[use.field] = min(guard, guards.get(use.field) or guard)
    return guards


def _aliases(sharing: Sharing, guards: Guards) -> dict[tuple[str, bool], Counter[str]]:
    """A field is an alias if its object changes only inside its owner's methods or lock.

    An object with a lock of its own needs the owner's as well. The field joins `guards`.
    """
    indirect: dict[tuple[str, bool], list[IndirectUse]] = defaultdict(list)
    for each in sharing.evidence.indirect:
        is_telling = each.use in sharing.rivals and each.use.field in guards
        if is_telling and each.holder not in sharing.evidence.contested:
            indirect[each.holder, each.elements].append(each)
    successors = {}
    for (holder, elements), found in sorted(indirect.items()):
        summaries = sharing.evidence.uses
        locks = {each.lock for each in found}
        by_lock = len(locks) == 1 and "" not in locks
        by_method = all(each.in_method and not summaries[each.use].own_locks for each in found)
        is_flag = holder in sharing.contended and holder not in guards
        if (by_lock or by_method) and not is_flag:
            reached: Counter[str] = Counter()
            for use in {each.use for each in found}:
                reached[use.field] += summaries[use].count
            successors[holder, elements] = reached
            guards.setdefault(holder, locks.pop() if by_lock else guards[min(reached)])
    return successors


def _is_lone_value(sharing: Sharing, field: str, guard: str | None) -> bool:
    """Replaced whole and with no lock, which CPython, or a store, does atomically anyway."""
    uses = sharing.active(field)
    is_whole = field in sharing.stored or all(use.op <= Op.DELETE for use in uses)
    return guard is None and field in sharing.contended and is_whole


def _sets(sharing: Sharing, guards: Guards, needed: set[str]) -> list[AtomicSet]:
    links = [pair for pair in sharing.evidence.pairs if _used_together(pair, guards, sharing)]
    suggestions = [(pair.first.field, pair.second.field) for pair in links]
    tied: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for pair in links:
        tied[pair.first.field][pair.position.function] |= {pair.first.field, pair.second.field}
    sets = []
    for fields in annotations.merge([*suggestions, *([field] for field in guards)]):
        first = min(fields)
        guard = guards[first]
        if len(fields) == 1 and first not in needed and _is_lone_value(sharing, first, guard):
            continue
        by_function: dict[str, set[str]] = defaultdict(set)
        for field in fields:
            for function, together in tied[field].items():
                by_function[function] |= together
        ties = [Tie(function, tuple(sorted(each))) for function, each in by_function.items()]
        names = sharing.names_near(guard, fields) if guard else []
        sets.append(annotations.atomic_set(fields, names, ties, sharing.count(fields)))
    return sorted(sets)


def _units_of_work(sharing: Sharing, sets: Mapping[str, AtomicSet]) -> list[UnitOfWork]:
    counts: Counter[tuple[str, str, str]] = Counter()
    for found in sharing.evidence.calling.parameter_uses:
        if found.use.field in sets and found.use in sharing.rivals:
            unit = found.function, found.parameter, sets[found.use.field].id
            counts[unit] += sharing.evidence.uses[found.use].count
    return annotations.units_of_work(counts)


def _witnesses(sharing: Sharing, non_atomic: set[str]) -> list[Witness]:
    observed = {pair.first for pair, summary in sharing.evidence.pairs.items() if summary.observed}
    found: dict[tuple[str, Position, Position], bool] = defaultdict(bool)
    for use in (use for field in non_atomic for use in sharing.active(field)):
        for rival in sharing.rivals[use]:
            if rival.use.writes and rival.races:
                found[use.field, use.position, rival.use.position] |= use in observed
    return sorted(Witness(*where, seen) for where, seen in found.items())


def form(sharing: Sharing, compound: set[str]) -> Annotations:
    guards = _members(sharing, compound)
    successors = _aliases(sharing, guards)
    sets = _sets(sharing, guards, compound | {holder for holder, _ in successors})
    homes = annotations.by_field(sets)
    return Annotations(
        sets,
        annotations.aliases(successors, homes),
        _units_of_work(sharing, homes),
        _witnesses(
            sharing, sharing.contended - homes.keys() - sharing.lock_fields - sharing.stored
        ),
    )
