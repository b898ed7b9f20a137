"""The annotations of an analysis, written as the decorators of `atomicinfer.runtime`."""

import json
from collections import defaultdict
from typing import NamedTuple

from atomicinfer.infer.model import CONSTRUCTORS, Analysis, Function, attribute_of, owner_of


class Suggestion(NamedTuple):
    """The decorators for a class, or for `method` of it."""

    method: str | None
    lines: list[str]


def suggest(analysis: Analysis) -> dict[str, list[Suggestion]]:
    """For each class, its own decorators and then those of its methods."""
    on_class: dict[str, list[str]] = defaultdict(list)
    for each in analysis.atomic_sets:
        name = _set_name(each.id)
        fields = dict.fromkeys([name, *map(attribute_of, each.fields)])
        on_class[each.owner].append(f"@atomic_set({_quoted(*fields)})")
    for alias in analysis.aliases:
        arguments = _quoted(attribute_of(alias.field), *map(_set_name, alias.target_sets))
        line = f"@alias({arguments}{', elements=True' * alias.elements})"
        note = "  # Several sets match: keep one, or merge them." * alias.ambiguous
        on_class[owner_of(alias.field)].append(line + note)
    units: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for unit in (each for each in analysis.units_of_work if each.parameter):
        units[unit.function][unit.parameter].append(unit.set)

    in_order = sorted(analysis.functions, key=lambda each: each.position)
    on_method = {each.name: ["@unit_of_work"] for each in in_order if _is_unit_of_work(each)}
    for method, parameters in units.items():
        on_method.setdefault(method, []).extend(
            f"@unit_for({_quoted(parameter, *_set_names(ids))})"
            for parameter, ids in parameters.items()
        )

    found: dict[str, list[Suggestion]] = defaultdict(list)
    for owner, lines in on_class.items():
        found[owner].append(Suggestion(None, lines))
    for method, lines in on_method.items():
        found[owner_of(method)].append(Suggestion(method, lines))
    classes = {owner.name for owner in analysis.owners if owner.kind == "class"}
    return {owner: each for owner, each in found.items() if owner in classes}


def _is_unit_of_work(function: Function) -> bool:
    """A method that waits, or lasts as long as its thread, would shut the other threads out."""
    lasts = function.blocks or function.is_thread_body
    return bool(function.sets) and not lasts and attribute_of(function.name) not in CONSTRUCTORS


def _set_names(ids: list[str]) -> list[str]:
    """None, which means all, for sets of several classes: each class must have every name."""
    owners = {each.rpartition("#")[0] for each in ids}
    return list(map(_set_name, ids)) if len(owners) == 1 else []


def _set_name(set_id: str) -> str:
    return set_id.rpartition("#")[2]


def _quoted(*names: str) -> str:
    return ", ".join(json.dumps(name, ensure_ascii=False) for name in names)
