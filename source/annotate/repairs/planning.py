"""Chooses the alarms that can be ended without a lock. A repair covers a whole alarm, or none."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from atomicinfer.infer.model import Finding, Step, listed, short, whole
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.annotate.repairs.editing import Edit
from atomicinfer.source.annotate.repairs.patterns import REPAIRS, Race
from atomicinfer.source.program.entities import Function


class Repairs:
    def __init__(self, recorded: Recorded, without: Mapping[str, str]) -> None:
        """`without` has the names of the parts to leave out. A lock may then be tried for those."""
        self._recorded = recorded
        self.edits: dict[str, list[Edit]] = defaultdict(list)
        """By the path of their module."""
        self.parts: dict[str, list[Finding]] = {}
        self.messages: list[str] = []
        for alarm in recorded.alarms:
            name = f"the repair of {alarm.id}"
            found = [self._repair(alarm, each) for each in (alarm.steps, *alarm.other_steps)]
            sure = [each for each in found if each]
            # An alarm lists only some of its interleavings, but all of its functions.
            covered = {function for function, _, _ in sure}
            named = {self._function(name) for name in alarm.functions}
            if (
                name not in without
                and len(sure) == len(found)
                and named <= covered
                and self._fit(sure)
            ):
                self.parts[name] = [alarm]
                what = listed(whole(alarm.fields))
                self.messages += dict.fromkeys(
                    f"{short(f.name)} {does} {what}" for f, does, _ in sure
                )

    def _function(self, name: str) -> Function | None:
        outer = name.partition(".<locals>.<")[0]
        return next(iter(self._recorded.functions.get(outer, ())), None)

    def _repair(
        self, alarm: Finding, steps: Sequence[Step]
    ) -> tuple[Function, str, list[Edit]] | None:
        pauses = [each for each in steps if each.access in ("await", "switch")]
        own = [each for each in steps if each.party == steps[0].party and each not in pauses]
        rival = [each for each in steps if each.party != steps[0].party]
        function = self._recorded.at(own[0].position) if own else None
        if function is None or function.module.path in self._recorded.off_limits:
            return None
        text = self._recorded.texts[function.module.path]
        race = Race(self._recorded, text, function, own, rival, bool(pauses))
        attempts = ((does, repair(race)) for repair, does in REPAIRS.get(alarm.kind, {}).items())
        return next(((function, does, edits) for does, edits in attempts if edits), None)

    def _fit(self, found: Sequence[tuple[Function, str, list[Edit]]]) -> bool:
        """Adds the edits, unless another repair has changed their lines in another way."""
        planned = {path: list(edits) for path, edits in self.edits.items()}
        for function, _, edits in found:
            known = planned.setdefault(function.module.path, [])
            new = [each for each in edits if each not in known]
            if {each.line for each in new} & {each.line for each in known}:
                return False
            known += new
        self.edits.update(planned)
        return True

    def ended(self) -> Iterator[Finding]:
        return (alarm for alarms in self.parts.values() for alarm in alarms)
