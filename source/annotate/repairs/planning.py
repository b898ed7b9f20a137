"""Chooses the alarms that can be ended without a lock. A repair covers a whole alarm, or none."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from atomicinfer.infer.model import Finding, Step, listed, short, whole
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.annotate.repairs.editing import Edit
from atomicinfer.source.annotate.repairs.patterns import REPAIRS
from atomicinfer.source.annotate.repairs.race import Race
from atomicinfer.source.program.entities import Function


class _Repair(NamedTuple):
    function: Function
    effect: str
    """What the function then does to the fields, as "loops over a copy of"."""
    edits: list[Edit]


class Repairs:
    def __init__(self, recorded: Recorded, without: Mapping[str, str]) -> None:
        """`without` has the names of the parts to leave out. A lock may then be tried for those."""
        self._recorded = recorded
        self.edits: dict[str, list[Edit]] = defaultdict(list)
        """By the path of their module."""
        self.parts: dict[str, list[Finding]] = {}
        self.messages: list[str] = []
        self.left: list[Finding] = []
        """The alarms that got no repair."""
        for alarm in recorded.alarms:
            name = f"the repair of {alarm.id}"
            found = [] if name in without else self._for_alarm(alarm)
            if found and self._add(found):
                self.parts[name] = [alarm]
                fields = listed(whole(alarm.fields))
                lines = (f"{short(each.function.name)} {each.effect} {fields}" for each in found)
                self.messages += dict.fromkeys(lines)
            else:
                self.left.append(alarm)

    def _for_alarm(self, alarm: Finding) -> list[_Repair]:
        """One for each of its interleavings, or none at all."""
        found = [self._for_steps(alarm, each) for each in (alarm.steps, *alarm.other_steps)]
        repairs = [each for each in found if each]
        # An alarm lists only some of its interleavings, but all of its functions.
        is_whole = {*map(self._function, alarm.functions)} <= {each.function for each in repairs}
        return repairs if is_whole and all(found) else []

    def _function(self, name: str) -> Function | None:
        """A lambda or comprehension counts as the function around it."""
        outer = name.partition(".<locals>.<")[0]
        return next(iter(self._recorded.functions.get(outer, ())), None)

    def _for_steps(self, alarm: Finding, steps: Sequence[Step]) -> _Repair | None:
        pauses = [each for each in steps if each.access in ("await", "switch")]
        own = [each for each in steps if each.party == steps[0].party and each not in pauses]
        rival = [each for each in steps if each.party != steps[0].party]
        function = self._recorded.at(own[0].position) if own else None
        if function is None or function.module.path in self._recorded.off_limits:
            return None
        race = Race(self._recorded, function, own, rival, bool(pauses))
        for pattern, effect in REPAIRS.get(alarm.kind, {}).items():
            if edits := pattern(race):
                return _Repair(function, effect, edits)
        return None

    def _add(self, repairs: Sequence[_Repair]) -> bool:
        """Adds the edits, unless another repair has changed their lines in another way."""
        planned = {path: list(edits) for path, edits in self.edits.items()}
        for function, _, edits in repairs:
            known = planned.setdefault(function.module.path, [])
            new = [each for each in edits if each not in known]
            if {each.line for each in new} & {each.line for each in known}:
                return False
            known += new
        self.edits.update(planned)
        return True
