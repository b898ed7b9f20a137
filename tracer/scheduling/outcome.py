"""Gathers what the operations of a trial give, change and hand to the outside."""

import atexit
import sys

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer.scheduling import values
from atomicinfer.tracer.scheduling.parts import Part, Sort
from atomicinfer.tracer.scheduling.plan import Note, Notebook, Place, Plan
from atomicinfer.tracer.scheduling.values import Describing

_MOST_OUTPUTS = 50


class Outcome:
    def __init__(self, plan: Plan, note: Notebook) -> None:
        self._plan, self._note = plan, note
        self.attributes = {each.rpartition(".")[2] for each in plan.fields}
        self._read: dict[tuple[int, str], object] = {}  # by role and attribute, the last owner
        self._last: dict[int, tuple[object, str]] = {}  # by role, the last owner and attribute
        self._owners: dict[str, object] = {}  # of the fields, by the name of their class or module
        self._containers: dict[str, object] = {}  # of the fields whose owners were not seen
        self._changed: dict[str, list[object]] = {}
        self._results: dict[tuple[int, str], list[object]] = {}
        self._outputs: dict[int, list[str]] = {}

    def access(self, role: int, op: int, name: str, subject: object, places: list[Place]) -> None:
        """`name` is the attribute, if it is an access to one."""
        if name:
            self._read[role, name] = subject
            self._last[role] = subject, name
        for field in (each.field for each in places if each.field and subject is not None):
            home, _, attribute = field.rpartition(".")
            owner = subject if name else self._read.get((role, attribute))
            if owner is None:
                self._containers.setdefault(field, subject)
            else:
                self._owners.setdefault(home, owner)
        is_on_contents = Op.GET_ITEM <= op <= Op.REWRITE or op == Op.SEND
        if is_on_contents and not places and self._plan.has_changes and role in self._last:
            owner, attribute = self._last[role]
            if values.look_up(owner, attribute) is subject and attribute not in self.attributes:
                known = self._changed.setdefault(attribute, [])
                known += [subject] * all(each is not subject for each in known)

    def is_about(self, subject: object) -> bool:
        return any(each is subject for each in (*self._owners.values(), *self._containers.values()))

    def give(self, role: int, function: str, result: object) -> None:
        self._results.setdefault((role, function), []).append(result)

    def hand_out(self, role: int, what: object) -> None:
        outputs = self._outputs.setdefault(role, [])
        if len(outputs) < _MOST_OUTPUTS:
            what = what.decode("latin-1") if type(what) is bytes else what
            text = what if type(what) is str else Describing(is_ordered=True).text(what) + "\n"
            outputs.append(text)

    def _roots(self, roles: int) -> dict[Part, object]:
        roots: dict[Part, object] = {}
        for field in self._plan.fields:
            home, _, attribute = field.rpartition(".")
            if home in self._owners:
                roots[Part(Sort.FIELD, field)] = values.look_up(self._owners[home], attribute)
            elif field in self._containers:
                roots[Part(Sort.FIELD, field)] = self._containers[field]
        for name, known in self._changed.items():
            if len(known) == 1:
                roots[Part(Sort.CHANGED, name)] = known[0]
        for (role, function), given in self._results.items():
            result = given[0] if len(given) == 1 else tuple(given)
            roots[Part(Sort.RESULT, f"{role} {function}")] = result
        for role in range(roles):
            lines = "".join(self._outputs.get(role, ())).splitlines()
            roots[Part(Sort.OUTPUT, str(role))] = dict(enumerate(lines))
        return roots

    def take(self, roles: int) -> None:
        """All operations have ended, and nobody has gone on."""
        found: dict[str, str] = {}
        for root, value in self._roots(roles).items():
            is_ordered = self._plan.is_ordered and root.sort != Sort.CHANGED
            describing = Describing(is_ordered=is_ordered)
            leaves = dict(describing.leaves(str(root), value))
            # Which of the two ended last decides what is still under way.
            if root.sort == Sort.RESULT or not describing.is_under_way:
                found |= leaves
        self._note(Note.VALUES, found)
        results = [each[0] for each in self._results.values() if len(each) == 1]
        if len(results) == len({role for role, _ in self._results}) == 2:
            self._compare(*results)
        self._read.clear()
        self._last.clear()
        for each in (self._owners, self._containers, self._changed, self._results):
            each.clear()

    def _compare(self, one: object, other: object) -> None:
        """Two objects in place of one matter if they are locks, or if they are changed later."""

        def describe() -> list[str]:
            return [Describing(is_ordered=True).text(each) for each in (one, other)]

        def tell() -> None:
            if values.is_lock(one) or describe() != before:
                self._note(Note.VALUES, {str(Part(Sort.IDENTITY, "0")): "two"})

        before = describe()
        if one is not other and type(one) is type(other) and not sys.is_finalizing():
            if values.is_lock(one):
                tell()
            elif type(one) in (list, dict, set):  # keeping these alive runs no finaliser late
                atexit.register(tell)
