"""Decides which lock goes around which statements.

Alarms that share a field, a function or the lock that they lack make one part of the patch, with
one lock. Each that could serve is tried in turn, and is taken if it ends an alarm and cannot hang.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial

import networkx as nx

from atomicinfer.infer.model import Finding, listed, whole
from atomicinfer.source.annotate import obstacles
from atomicinfer.source.annotate.limits import BEYOND_LOCKS, left_alone
from atomicinfer.source.annotate.locks import brevity, choices
from atomicinfer.source.annotate.locks.covering import Covering
from atomicinfer.source.annotate.locks.safety import Part, Safety, Unfit
from atomicinfer.source.annotate.locks.uses import Uses, published
from atomicinfer.source.annotate.obstacles import Lines
from atomicinfer.source.annotate.recorded import Recorded

_NOT_BY_A_BLOCK = BEYOND_LOCKS | {"shared-scratch": "each call needs state of its own"}


class Plan:
    def __init__(
        self, recorded: Recorded, alarms: Sequence[Finding], without: Mapping[str, str]
    ) -> None:
        """`without` has the names of the parts to leave out, with the reasons."""
        self._recorded = recorded
        self._blocking = cache(partial(obstacles.of_lines, recorded))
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
        self.new_locks = self._safety.new_locks()

    def describe(self) -> Iterator[str]:
        for _, lock, found, alarms in self.parts:
            functions = listed(each.function.name for each in found)
            name = f"the new {lock.text}" if lock.is_new else lock.text
            name = "a new lock for each instance" if lock.is_per_instance else name
            yield f"{name} guards {listed(_fields(alarms))} in {functions}"
            if lock.is_new and lock.is_for_tasks and not lock.owner:
                yield f"{lock.text} is a global, so it serves one event loop only"
        for alarm in self._recorded.analysis.findings:
            if reason := self._left.get(alarm.id):
                yield left_alone(alarm, reason)

    def _mend(self, name: str, alarms: list[Finding]) -> Part | None:
        """Of the attempts that end the most alarms, the first."""
        recorded = self._recorded
        for_tasks = all(any(step.access == "await" for step in each.steps) for each in alarms)
        publishing = {field for each in alarms for field in published(recorded, each)}
        best: Part | None = None
        reasons = {each.id: "no code that can be changed uses its fields" for each in alarms}
        taken = {each.lock.text for each in self.parts}
        blocking = self._blocking(for_tasks=for_tasks)
        slow: Lines = defaultdict(dict) if for_tasks else self._slow()
        # To lock only the field that publishes an object spares the object's readers the lock.
        for fields in filter(None, (publishing, _fields(alarms))):
            uses = Uses(recorded, fields)
            for lock in choices.candidates(recorded, alarms, uses, taken, for_tasks=for_tasks):
                covering = Covering(recorded, lock, uses, blocking, slow)
                stay = covering.cover(alarms)
                ended = [each for each in alarms if each.id not in stay]
                part = Part(name, lock, covering.sections, ended)
                try:
                    self._safety.check(part, covering)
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


def _fields(alarms: Sequence[Finding]) -> set[str]:
    return {field for each in alarms for field in whole(each.fields)}


def _groups(alarms: Sequence[Finding]) -> list[list[Finding]]:
    graph: nx.Graph[str] = nx.Graph()
    for alarm in alarms:
        lacked = {lock for s in alarm.steps for lock in s.locks if alarm.kind == "missing-lock"}
        links = (*alarm.fields, alarm.position.function, *lacked)
        graph.add_edges_from((alarm.id, each) for each in links)
    return [[each for each in alarms if each.id in ids] for ids in nx.connected_components(graph)]
