"""Decides which lock goes around which statements.

Alarms that share a field, a function or the lock that they lack make one part of the patch, with
one lock. Each that could serve is tried in turn, and is taken if it ends an alarm and cannot hang.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial

import networkx as nx

from atomicinfer.infer.model import Finding, attribute_of, listed, owner_of, whole
from atomicinfer.source.annotate import obstacles
from atomicinfer.source.annotate.limits import BEYOND_LOCKS, left_alone
from atomicinfer.source.annotate.locks import brevity, choices
from atomicinfer.source.annotate.locks.choices import Lock
from atomicinfer.source.annotate.locks.covering import Covering
from atomicinfer.source.annotate.locks.safety import Part, Safety, Unfit
from atomicinfer.source.annotate.locks.uses import Uses, published
from atomicinfer.source.annotate.obstacles import Lines
from atomicinfer.source.annotate.recorded import Recorded

_NOT_BY_A_BLOCK = BEYOND_LOCKS | {"shared-scratch": "each call needs state of its own"}
_MOST_HOMES = 3  # modules that are tried as the home of a new lock


class Plan:
    def __init__(
        self, recorded: Recorded, alarms: Sequence[Finding], without: Mapping[str, str]
    ) -> None:
        """`without` has the names of the parts to leave out, with the reasons."""
        self._recorded = recorded
        self._obstacles = cache(partial(obstacles.of_lines, recorded))
        self._slow = cache(partial(brevity.of_lines, recorded))
        self._safety = Safety(recorded)
        self.parts = self._safety.parts
        self._left: dict[str, str] = {}
        """From an alarm's id to why it stays."""
        for alarm in alarms:
            if alarm.kind in _NOT_BY_A_BLOCK:
                self._left[alarm.id] = _NOT_BY_A_BLOCK[alarm.kind]
            elif not alarm.steps:
                self._left[alarm.id] = "it has no steps to hold together"
            elif any(step.access == "switch" for step in alarm.steps):
                self._left[alarm.id] = "greenlets need a lock of their own library"
        for group in _groups([each for each in alarms if each.id not in self._left]):
            name = listed(_fields(group))
            if name in without:
                self._left |= {each.id: without[name] for each in group}
            elif part := self._mend(name, group):
                self._safety.add(part)

    def describe(self) -> Iterator[str]:
        for _, lock, found, alarms in self.parts:
            functions = listed(each.function.name for each in found)
            name = f"{'the new ' * lock.is_new}{lock.text}"
            name = "a new lock for each instance" if lock.is_new and lock.owner else name
            yield f"{name} guards {listed(_fields(alarms))} in {functions}"
            if lock.is_new and lock.is_for_tasks and not lock.owner:
                yield f"{lock.text} is a global, so it serves one event loop only"
        for alarm in self._recorded.analysis.findings:
            if reason := self._left.get(alarm.id):
                yield left_alone(alarm, reason)

    def _mend(self, name: str, alarms: list[Finding]) -> Part | None:
        """Of the attempts that end the most alarms, the first."""
        for_tasks = all(any(step.access == "await" for step in each.steps) for each in alarms)
        lazy = {field for each in alarms for field in published(self._recorded, each)}
        best: Part | None = None
        reasons = {each.id: "no code that can be changed uses its fields" for each in alarms}
        for fields in filter(None, (lazy, _fields(alarms))):
            uses, found = Uses(self._recorded, fields), self._obstacles(for_tasks=for_tasks)
            slow: Lines = defaultdict(dict) if for_tasks else self._slow()
            for lock in self._locks(alarms, uses, for_tasks=for_tasks):
                covering = Covering(self._recorded, lock, uses, (found, slow))
                stay = covering.cover(alarms)
                ended = [each for each in alarms if each.id not in stay]
                part = Part(name, lock, covering.sections, ended)
                try:
                    self._safety.check(part, covering.held, uses, found, slow)
                except Unfit as unfit:
                    stay = dict.fromkeys(reasons, str(unfit)) | stay
                else:
                    if part.sections and len(ended) > (len(best.alarms) if best else 0):
                        best = part
                reasons |= stay
        ended = best.alarms if best else []
        self._left |= {each.id: reasons[each.id] for each in alarms if each not in ended}
        if ended and _fields(ended) != _fields(alarms):  # the others' fields need no lock
            return self._mend(name, ended)
        return best

    def _locks(self, alarms: list[Finding], uses: Uses, *, for_tasks: bool) -> Iterator[Lock]:
        recorded, fields = self._recorded, uses.fields
        old = list(choices.guards(recorded, fields))
        owners = {recorded.classes.get(owner_of(each)) for each in fields}
        if len(owners) == 1 and (owner := owners.pop()):
            old += choices.own_lock(recorded, owner)
        spans_objects = uses.of_other_objects or any(
            (home := recorded.classes.get(owner_of(each))) is None
            or recorded.is_class_attribute(home, attribute_of(each))
            for each in fields
        )
        for lock in old:
            is_too_narrow = lock.owner and not lock.is_of_class and spans_objects
            if lock.is_for_tasks == for_tasks and not is_too_narrow:
                yield lock
        homes = (recorded.at(each.position) for each in alarms)
        modules = dict.fromkeys(each.module for each in (*homes, *uses.lines) if each)
        taken = {each.lock.text for each in self.parts}
        ordered = sorted(fields, key=lambda each: (each not in alarms[0].fields, each))
        if not spans_objects:
            yield from choices.instance_lock(recorded, ordered, for_tasks)
        for module in [each for each in modules if each.path not in recorded.off_limits][
            :_MOST_HOMES
        ]:
            yield choices.global_lock(recorded, ordered, module, taken, for_tasks)


def _fields(alarms: Sequence[Finding]) -> set[str]:
    return {field for each in alarms for field in whole(each.fields)}


def _groups(alarms: Sequence[Finding]) -> list[list[Finding]]:
    graph: nx.Graph[str] = nx.Graph()
    for alarm in alarms:
        lacked = {lock for s in alarm.steps for lock in s.locks if alarm.kind == "missing-lock"}
        links = (*alarm.fields, alarm.position.function, *lacked)
        graph.add_edges_from((alarm.id, each) for each in links)
    return [[each for each in alarms if each.id in ids] for ids in nx.connected_components(graph)]
