"""Evaluates formulas one event at a time (Jeeg, 6).

A history is never stored: a temporal operator needs only what it found at the last event.
"""

from collections.abc import Callable, Mapping
from typing import Any

from ._formulas import Formula

# Gets the instance, the last event, and the truth values of temporal subformulas by index.
Test = Callable[[object, str | None, Any], object]


def _compile(formula: Formula, index_of: Callable[[Formula], int]) -> Test:
    """Compiles down to the outermost temporal operators, whose values are looked up."""
    atom = formula.atom
    match formula.operator:
        case "constant":
            return lambda obj, event, values: atom
        case "predicate":
            return lambda obj, event, values: atom(obj)
        case "event":
            return lambda obj, event, values: event == atom
        case "previous" | "since":
            index = index_of(formula)
            return lambda obj, event, values: values[index]
    left, *rest = (_compile(each, index_of) for each in formula.operands)
    if formula.operator == "not":
        return lambda obj, event, values: not left(obj, event, values)
    (right,) = rest
    if formula.operator == "and":
        return lambda obj, event, values: left(obj, event, values) and right(obj, event, values)
    return lambda obj, event, values: left(obj, event, values) or right(obj, event, values)


class _Temporal:
    """An outermost temporal formula, as its temporal operators from the inside out."""

    def __init__(self, formula: Formula) -> None:
        self._operators: list[tuple[Test, Test | None]] = []
        self._add(formula)
        self.initial = [False] * len(self._operators)

    def _add(self, formula: Formula) -> int:
        first, *rest = [_compile(each, self._add) for each in formula.operands]
        self._operators.append((first, rest[0] if rest else None))
        return len(self._operators) - 1

    def step(self, obj: object, event: str | None, before: list[bool]) -> tuple[bool, list[bool]]:
        """Its value in a new state, and what to pass as `before` for the next one."""
        now: list[bool] = []
        kept = []
        for (operand, start), earlier in zip(self._operators, before, strict=True):
            if start is None:
                value = earlier
                kept.append(bool(operand(obj, event, now)))
            else:
                value = bool(start(obj, event, now) or (earlier and operand(obj, event, now)))
                kept.append(value)
            now.append(value)
        return now[-1], kept


class Evaluator:
    """The guards of one class, compiled."""

    def __init__(self, guards: Mapping[str, Formula]) -> None:
        self.temporals: list[_Temporal] = []
        self.tests = {method: _compile(each, self._add) for method, each in guards.items()}
        parts = [part for each in guards.values() for part in each.parts()]
        self.events: set[str] = {part.atom for part in parts if part.operator == "event"}
        self.needs_history = bool(self.temporals or self.events)
        # The commonest guards, which a wrapper can try without the monitor.
        self.predicates: dict[str, Callable[[object], object]] = {
            method: each.atom
            for method, each in guards.items()
            if each.operator == "predicate" and not self.needs_history
        }

    def _add(self, formula: Formula) -> int:
        self.temporals.append(_Temporal(formula))
        return len(self.temporals) - 1


class History:
    """What the guards need to know of one instance's past. It starts in the present state."""

    __slots__ = ("_before", "_temporals", "_values", "event")

    def __init__(self, evaluator: Evaluator, obj: object) -> None:
        self._temporals = evaluator.temporals
        self._before = [each.initial for each in self._temporals]
        self._values: list[bool | None] = []  # None where a predicate raised
        self.record(obj, None)

    def record(self, obj: object, event: str | None) -> None:
        self.event = event
        self._values = [None] * len(self._temporals)
        for index in range(len(self._temporals)):
            try:
                self._step(obj, index)
            except Exception:
                # The method has completed, and its caller is not at fault. The error is for those
                # whose guard needs the value, and they will try again.
                continue

    def holds(self, test: Test, obj: object) -> object:
        values = _Retrying(self, obj) if None in self._values else self._values
        return test(obj, self.event, values)

    def value(self, obj: object, index: int) -> bool:
        value = self._values[index]
        return self._step(obj, index) if value is None else value

    def _step(self, obj: object, index: int) -> bool:
        value, before = self._temporals[index].step(obj, self.event, self._before[index])
        self._values[index], self._before[index] = value, before
        return value


class _Retrying:
    def __init__(self, history: History, obj: object) -> None:
        self._history = history
        self._obj = obj

    def __getitem__(self, index: int) -> bool:
        return self._history.value(self._obj, index)
