"""Infers views from what each unit of work reads and writes, and plans their locks.

The views and the plan are those of "Views: Synthesizing Fine-Grained Concurrency Control".
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from atomicinfer.infer.model import Alias, AtomicSet, View, ViewLock, attribute_of
from atomicinfer.infer.rules.functions import Functions
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.runtime._views.plan import hazards, plan

Footprint = tuple[frozenset[str], frozenset[str]]
"""The fields that are only read, and those that are written."""


def _names(groups: Mapping[Footprint, list[str]]) -> dict[str, Footprint]:
    """A view is called read or write where that is enough, or else after its first method."""
    sorts = Counter("write" if writes else "read" for _, writes in groups)
    names: dict[str, Footprint] = {}
    for footprint, functions in sorted(groups.items(), key=lambda group: group[1]):
        sort = "write" if footprint[1] else "read"
        name = sort if sorts[sort] == 1 else attribute_of(functions[0])
        while name in names:
            name += "_"
        names[name] = footprint
    return names


def infer(
    sharing: Sharing, functions: Functions, sets: Mapping[str, AtomicSet], aliases: Iterable[Alias]
) -> tuple[list[View], list[ViewLock]]:
    # To change an aliased object is to write the field that holds it.
    holders = {alias.field for alias in aliases}
    changing: dict[str, set[str]] = defaultdict(set)
    for each in sharing.evidence.indirect:
        if each.holder in holders and each.use.writes:
            changing[each.use.position.function].add(each.holder)
    changes = functions.through_calls(changing)

    owners: dict[str, dict[Footprint, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in functions.units_of_work:
        reads = functions.reads[name]
        writes = functions.writes[name] | (reads & changes[name])
        for owner in {sets[field].owner for field in reads | writes}:
            own = {field for field in reads | writes if sets[field].owner == owner}
            owners[owner][frozenset(own - writes), frozenset(own & writes)].append(name)

    views, locks = [], []
    for owner, groups in owners.items():
        names = _names(groups)
        incompatible = hazards(
            {name: reads for name, (reads, _) in names.items()},
            {name: writes for name, (_, writes) in names.items()},
        )
        for name, footprint in names.items():
            parts = *footprint, groups[footprint], incompatible[name]
            views.append(View(owner, name, *(tuple(sorted(each)) for each in parts)))
        locks += [ViewLock(owner, tuple(sorted(c.views)), c.reader) for c in plan(incompatible)]
    return sorted(views), sorted(locks, key=lambda lock: (lock.owner, lock.views))
