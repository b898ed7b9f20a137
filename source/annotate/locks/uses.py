"""Where some fields are used, as recorded and in code that did not run."""

import ast
from collections import defaultdict
from collections.abc import Iterator, Sequence

from atomicinfer.infer.model import Finding, Position, Step, attribute_of, owner_of
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.entities import Function


class Uses:
    def __init__(self, recorded: Recorded, fields: set[str]) -> None:
        self._recorded, self.fields = recorded, fields
        self.lines: dict[Function, dict[int, frozenset[str] | None]] = defaultdict(dict)
        """The locks that each use was always seen under; None if it was not seen."""
        self.has_other_objects = False
        """Some function uses a field of an object other than its own."""
        accesses = [each for each in recorded.analysis.accesses if each.field in fields]
        contended = {recorded.at(each.position) for each in accesses if each.contended}
        # These only set an object up, or read the outcome. A method may be called at any time.
        alone = {recorded.at(each.position) for each in accesses} - contended
        for each in recorded.bodies:
            if each.owner or each not in alone or self._declares_globals(each):
                self.lines[each] = dict.fromkeys([*self._attributes(each), *self._globals(each)])
        for access in accesses:
            function = recorded.at(access.position)
            if function and (access.contended or access.position.line in self.lines[function]):
                lines, line = self.lines[function], access.position.line
                held, before = frozenset(access.locks), lines.get(line)
                lines[line] = held if before is None else held & before
        self.lines = {function: lines for function, lines in self.lines.items() if lines}

    def _declares_globals(self, function: Function) -> bool:
        module = function.module.imported_as
        is_declared = any(isinstance(each, ast.Global) for each in function.node.body)
        return is_declared and module in map(owner_of, self.fields)

    def _attributes(self, function: Function) -> Iterator[int]:
        """The lines on which its source uses one of the fields through an object or a class."""
        body, kinds = self._recorded.bodies[function], self._recorded.kinds
        first = function.first_parameter
        for use in body.uses:
            if use.context.deferred or use.indirect:
                continue
            *path, attribute = use.path
            owner = kinds.class_of(function, tuple(path))
            if path == [first] and function.owner and "staticmethod" not in function.decorators:
                owner = function.owner
            for home in owner.lineage if owner else ():
                if f"{home.name}.{attribute}" not in self.fields:
                    continue
                if self._recorded.is_class_attribute(home, attribute):
                    yield use.line
                elif path != [first]:
                    self.has_other_objects = True
                    yield use.line
                elif not function.is_constructor:
                    yield use.line

    def _globals(self, function: Function) -> list[int]:
        """The lines on which its source uses one of the fields as a global."""
        module, nodes = function.module.imported_as, function.nodes
        names = {attribute_of(each) for each in self.fields if owner_of(each) == module}
        if not names:
            return []
        declared = {name for each in nodes if isinstance(each, ast.Global) for name in each.names}
        stored = (path[0] for path, *_ in self._recorded.bodies[function].stores if len(path) == 1)
        names -= {*function.parameters, *stored} - declared
        return [each.lineno for each in nodes if isinstance(each, ast.Name) and each.id in names]

    def calls(self, function: Function) -> list[int]:
        """The lines of the calls that lead to a use."""
        calls = self._recorded.bodies[function].calls
        return [
            call.node.lineno
            for call in calls
            if not call.context.deferred
            and not self._recorded.reached(function, [call]).isdisjoint(self.lines)
        ]

    def checks_then_acts(self, function: Function) -> bool:
        """Whether one such call decides on another, so that locking each alone only hides it."""
        lines = self.calls(function)
        return any(
            node.lineno in lines and any(node.lineno < e <= (node.end_lineno or 0) for e in lines)
            for node in function.nodes
            if isinstance(node, ast.If)
        )


def interrupted(steps: Sequence[Step]) -> list[Step]:
    """Those of the party that takes the first step, and that the rival comes in between."""
    return [each for each in steps if each.party == steps[0].party]


def frames(alarm: Finding, step: Step) -> list[Position]:
    """A step's line, and then the calls that led there, where they are known."""
    stack = alarm.threads[step.party].stack if step.party < len(alarm.threads) else ()
    names = [each.function for each in stack]
    known = step.position.function in names
    return [step.position, *(stack[names.index(step.position.function) + 1 :] if known else ())]


def published(recorded: Recorded, alarm: Finding) -> set[str]:
    """The fields through which an object became visible before it was built."""
    if alarm.kind != "half-built-publication":
        return set()
    there = (
        each for each in recorded.analysis.accesses if each.position == alarm.steps[0].position
    )
    return {each.field for each in there if each.writes}
