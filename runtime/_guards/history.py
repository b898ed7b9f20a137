"""Evaluates formulas one event at a time (Jeeg, 6).

A history is never stored: a temporal operator needs only what it found at the last event. Where
that depends on events alone, the steps form a finite automaton, which all instances share.
"""

from collections.abc import Callable, Mapping
from typing import Any

from .formulas import Formula

# Gets the instance, the last event, and the truth values of temporal subformulas by index.
Test = Callable[[object, str | None, Any], object]
Predicate = Callable[[object], object]

_MOST_MOMENTS = 1024  # for one class; any others are worked out again at each event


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


def _residue(formula: Formula, event: str | None, values: Mapping[Formula, bool]) -> Any:
    """What is left to test once the past is known: a predicate, or a truth value."""
    match formula.operator:
        case "constant" | "predicate":
            return formula.atom
        case "event":
            return event == formula.atom
        case "previous" | "since":
            return values[formula]
    left, *rest = (_residue(each, event, values) for each in formula.operands)
    if formula.operator == "not":
        return (lambda obj: not left(obj)) if callable(left) else not left
    (right,) = rest
    neutral = formula.operator == "and"
    if not callable(left):
        return right if left is neutral else left
    if right is neutral:
        return left
    second = _as_predicate(right)
    if neutral:
        return lambda obj: left(obj) and second(obj)
    return lambda obj: left(obj) or second(obj)


def _as_predicate(residue: Any) -> Predicate:
    return residue if callable(residue) else lambda obj: residue


class _Temporal:
    """An outermost temporal formula, as its temporal operators from the inside out."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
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
        self.guards = guards
        self.temporals: list[_Temporal] = []
        self.tests = {method: _compile(each, self._add) for method, each in guards.items()}
        parts = [part for each in guards.values() for part in each.parts()]
        self.events: set[str] = {part.atom for part in parts if part.operator == "event"}
        self.needs_history = bool(self.temporals or self.events)
        # The commonest guards, which a wrapper can try without the monitor.
        self.predicates: dict[str, Predicate] = {
            method: each.atom for method, each in guards.items() if each.operator == "predicate"
        }
        self._remembers_fields = any(
            part.operator == "predicate" for each in self.temporals for part in each.formula.parts()
        )
        self.moments: dict[object, Moment] = {}

    def start(self, obj: object) -> "History | Moment":
        """A history that begins in the present state."""
        if self._remembers_fields:
            return History(self, obj)
        return self.moment([each.initial for each in self.temporals], None)

    def moment(self, before: list[list[bool]], event: str | None) -> "Moment":
        key = event, *map(tuple, before)
        found = self.moments.get(key) or Moment(self, before, event)
        return self.moments.setdefault(key, found) if len(self.moments) < _MOST_MOMENTS else found

    def _add(self, formula: Formula) -> int:
        self.temporals.append(_Temporal(formula))
        return len(self.temporals) - 1


class Moment:
    """A history that depends on events alone. It never changes, so instances share it."""

    __slots__ = ("_before", "_evaluator", "_event", "_next", "_values", "predicates")

    def __init__(self, evaluator: Evaluator, before: list[list[bool]], event: str | None) -> None:
        steps = [t.step(None, event, b) for t, b in zip(evaluator.temporals, before, strict=True)]
        self._evaluator, self._event = evaluator, event
        self._values = [value for value, _ in steps]
        self._before = [kept for _, kept in steps]
        self._next: dict[str, Moment] = {}
        values = {t.formula: v for t, v in zip(evaluator.temporals, self._values, strict=True)}
        self.predicates = {
            method: _as_predicate(_residue(formula, event, values))
            for method, formula in evaluator.guards.items()
        }

    def after(self, obj: object, event: str) -> "Moment":
        found = self._next.get(event)
        if found is None:
            found = self._evaluator.moment(self._before, event)
            if len(self._evaluator.moments) < _MOST_MOMENTS:
                self._next[event] = found
        return found

    def holds(self, test: Test, obj: object) -> object:
        return test(obj, self._event, self._values)


class History:
    """What the guards need to know of one instance's past, where that depends on its fields."""

    __slots__ = ("_before", "_temporals", "_values", "event", "predicates")

    def __init__(self, evaluator: Evaluator, obj: object) -> None:
        self._temporals = evaluator.temporals
        self._before = [each.initial for each in self._temporals]
        self._values: list[bool | None] = []  # None where a predicate raised
        self.predicates = evaluator.predicates
        self.after(obj, None)

    def after(self, obj: object, event: str | None) -> "History":
        self.event = event
        self._values = [None] * len(self._temporals)
        for index in range(len(self._temporals)):
            try:
                self._step(obj, index)
            except Exception:
                # The method has completed, and its caller is not at fault. The error is for those
                # whose guard needs the value, and they will try again.
                continue
        return self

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
