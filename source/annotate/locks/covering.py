"""Chooses the sections that put the uses of some fields under one lock."""

import ast
from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from atomicinfer.infer.model import Finding, Position, short, whole
from atomicinfer.source.annotate.locks import sections
from atomicinfer.source.annotate.locks.ending import Exclusion
from atomicinfer.source.annotate.locks.lock import Lock
from atomicinfer.source.annotate.locks.sections import Section
from atomicinfer.source.annotate.locks.uses import Uses, frames, interrupted
from atomicinfer.source.annotate.obstacles import Lines
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.entities import Function

_OF_SET_UP = {"check-then-act", "early-flag", "half-built-publication", "non-atomic-call"}
_FILLING = ("put", "put_item", "insert", "inside")


class Covering:
    def __init__(
        self, recorded: Recorded, lock: Lock, uses: Uses, blocking: Lines, slow: Lines
    ) -> None:
        """The `blocking` lines wait or call back; the `slow` ones are not known to be brief."""
        self._recorded, self._lock = recorded, lock
        self.uses, self.blocking, self.slow = uses, blocking, slow
        self._set_up: dict[Function, set[int]] = defaultdict(set)
        """The lines of lazy set-up, whose result every other thread must wait for anyway."""
        self._flagged: dict[Function, set[int]] = defaultdict(set)
        """The lines of work that a flag lets run only once. Nothing else mends such a flag."""
        self.sections: list[Section] = []
        self.existing = [
            Section(function, (node,))
            for function in (() if lock.is_new else recorded.bodies)
            for node in function.nodes
            if isinstance(node, ast.With | ast.AsyncWith) and lock.is_taken_by(function, node)
        ]
        """The sections that the program has already."""

    def cover(self, alarms: Sequence[Finding]) -> dict[str, str]:
        """Chooses the sections. Gives the id of each alarm that stays, with the reason."""
        work = {alarm.id: self._note_set_up(alarm) for alarm in alarms}
        wanted = self._wanted(alarms)
        for position in (each for positions in work.values() for each in positions):
            if function := self._recorded.at(position):
                wanted.setdefault(function, set()).add(position.line)
        for function, lines in wanted.items():
            if not (reason := self._why_not_in(function)):
                self.sections += sections.choose(function, lines, self._obstacles(function))
            elif self._lock.is_per_instance and self.uses.checks_then_acts(function):
                return {each.id: f"{short(function.name)} {reason}" for each in alarms}
        self._drop_helpers()
        locked = self._with(self.sections)
        hiding = locked.hiding(alarms)

        def is_ended(alarm: Finding) -> bool:
            # To lock a flag without its work would only silence the alarm.
            if work[alarm.id] and not set.intersection(*map(locked.around, work[alarm.id])):
                return False
            return locked.ends(alarm) or hiding.holds_together(alarm, alarm.steps)

        return {each.id: self._why(each) for each in alarms if not is_ended(each)}

    def _with(self, new: Sequence[Section]) -> Exclusion:
        return Exclusion(self._recorded, self._lock, [*new, *self.existing])

    def _note_set_up(self, alarm: Finding) -> list[Position]:
        """Notes its lines of set-up. If it is about a flag, gives that and the end of its work."""
        found = []
        for steps in (alarm.steps, *alarm.other_steps) if alarm.kind in _OF_SET_UP else ():
            own = interrupted(steps)
            lines: dict[Function, list[int]] = defaultdict(list)
            for frame in (frame for step in own for frame in frames(alarm, step)):
                if function := self._recorded.at(frame):
                    lines[function].append(frame.line)
            flag = own[0] if alarm.kind == "early-flag" and own[0].access == "put" else own[-1]
            start, function = flag.position, self._recorded.at(flag.position)
            is_stored = flag.access == "put"
            if function and is_stored and (end := sections.end_of_work(function, start.line)):
                found += [start, replace(start, line=end)]
                lines[function].append(end)
                self._flagged[function].update(range(start.line, end + 1))
            if own[-1].access in _FILLING:
                for function, numbers in lines.items():
                    numbers += self.uses.calls(function)  # a stack shows the way to one step only
                    self._set_up[function].update(range(min(numbers), max(numbers) + 1))
        return found

    def _why_not_in(self, function: Function) -> str | None:
        if place := self._recorded.off_limits.get(function.module.path):
            return f"is {place}"
        if self._lock.is_for_tasks and not isinstance(function.node, ast.AsyncFunctionDef):
            return "is no coroutine, so it cannot wait for an asyncio lock"
        if self._lock.spelled_in(function) is None:
            return "cannot reach a lock that the others can"
        return None

    def _obstacles(self, function: Function) -> dict[int, str]:
        """The lines that the lock must not be held across, with the reasons."""
        lock, slow = self._lock, self.slow[function]
        found = {line: str(slow[line]) for line in slow if line not in self._set_up[function]}
        for line, obstacle in self.blocking[function].items():
            may_call_back = lock.is_new and lock.is_reentrant and line in self._flagged[function]
            if not (may_call_back and obstacle.kind == "calls back"):
                found[line] = str(obstacle)
        for node in function.nodes:
            if isinstance(node, ast.Await | ast.AsyncFor | ast.AsyncWith):
                is_for_a_task = isinstance(node, ast.Await) and not isinstance(node.value, ast.Call)
                if is_for_a_task or not lock.is_for_tasks:
                    found[node.lineno] = f"awaits at line {node.lineno}"
            elif isinstance(node, ast.Yield | ast.YieldFrom):
                found[node.lineno] = f"yields at line {node.lineno}"
        return found

    def _wanted(self, alarms: Sequence[Finding]) -> dict[Function, set[int]]:
        """The lines to lock."""
        recorded, lock, uses = self._recorded, self._lock, self.uses
        held = {(each.function, line) for each in self.existing for line in each.lines}
        wanted: dict[Function, set[int]] = defaultdict(set)
        for function, seen_under in uses.lines.items():
            for line, locks in seen_under.items():
                if (function, line) not in held and not lock.is_among(locks):
                    wanted[function].add(line)
        alarms = [each for each in alarms if uses.fields.issuperset(whole(each.fields))]
        broken = [each for each in alarms if not self._with([]).is_unbroken(each)]
        operations = self._operations(broken)
        for function in dict.fromkeys([*wanted, *operations]) if lock.is_new else operations:
            # Between its own uses and those of its callees, another thread must not come either.
            lines = {*uses.lines.get(function, ()), *uses.calls(function)}
            wanted[function] |= {line for line in lines if (function, line) not in held}
        for alarm in alarms:
            for function, line in self._lines_of_steps(alarm, is_broken=alarm in broken):
                wanted[function].add(line)
        stepped = {(recorded.at(s.position), s.position.line) for a in alarms for s in a.steps}
        return {
            function: lines
            for function, lines in wanted.items()
            if not _is_one_test(function, lines) or (function, min(lines)) in stepped
        }

    def _operations(self, broken: Sequence[Finding]) -> list[Function]:
        """The functions that combine several uses, which must then be locked as one."""
        recorded, uses = self._recorded, self.uses
        found = [function for each in broken if (function := recorded.at(each.position))]
        for name in (name for each in broken for name in each.functions):
            found += (
                each for each in recorded.functions.get(name, ()) if len(uses.calls(each)) > 1
            )
        if self._lock.is_new:
            found += filter(uses.checks_then_acts, recorded.runs)
        return found

    def _lines_of_steps(self, alarm: Finding, *, is_broken: bool) -> list[tuple[Function, int]]:
        """Where a step must be locked in a caller, or together with the steps beside it."""
        recorded, found = self._recorded, []
        for step in alarm.steps:
            stack = [(f, each.line) for each in frames(alarm, step) if (f := recorded.at(each))]
            if is_broken and step.party == alarm.steps[0].party:
                found += [each for each in stack if each[0] is recorded.at(alarm.position)][:1]
            elif stack and self._why_not_in(stack[0][0]) and not self._lock.is_among(step.locks):
                found += stack[1:2]  # where the lock is out of reach, the caller takes it
        return found

    def _drop_helpers(self) -> None:
        """A private function that is only called under the lock needs no section of its own."""
        recorded = self._recorded
        for function in dict.fromkeys(e.function for e in self.sections if e.function.is_private):
            sites = [
                Position("", call.node.lineno, caller.name)
                for caller, body in recorded.bodies.items()
                for call in body.calls
                if function in recorded.callees(caller, call)[1]
            ]
            seen = {f.name for f in recorded.runs if function in recorded.recorded_callees(f)}
            others = [each for each in self.sections if each.function is not function]
            is_known = sites and seen <= {each.function for each in sites}
            if is_known and all(map(self._with(others).around, sites)):
                self.sections = others

    def _why(self, alarm: Finding) -> str:
        for position in (alarm.position, *(step.position for step in alarm.steps)):
            function = self._recorded.at(position)
            if function is None:
                return f"{short(position.function)} is no function whose source can be read"
            if reason := self._why_not_in(function):
                return f"{short(function.name)} {reason}"
            if found := self._obstacles(function):
                _, reason = min((abs(line - position.line), why) for line, why in found.items())
                return f"{short(function.name)} {reason}"
        return "no one block can hold its steps together"


def _is_one_test(function: Function, lines: set[int]) -> bool:
    """A lone `if` gains nothing from a lock, which would be held across all its branches."""
    tests = (each for each in function.nodes if isinstance(each, ast.If))
    return any(lines == {each.lineno} and each.body[0].lineno != each.lineno for each in tests)
