"""Guards as objects: the constraint language of Jeeg (2.1), a temporal logic of the past."""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeAlias


class Formula:
    """Combine formulas with `&`, `|` and `~`. One side may be a predicate on the instance."""

    __slots__ = ("atom", "operands", "operator")

    def __init__(self, operator: str, *operands: "Condition", atom: Any = None) -> None:
        self.operator = operator
        self.operands = tuple(map(formula_of, operands))
        self.atom = atom  # a predicate, the name of a method, or a truth value

    def __and__(self, other: "Condition") -> "Formula":
        return Formula("and", self, other)

    def __rand__(self, other: "Condition") -> "Formula":
        return Formula("and", other, self)

    def __or__(self, other: "Condition") -> "Formula":
        return Formula("or", self, other)

    def __ror__(self, other: "Condition") -> "Formula":
        return Formula("or", other, self)

    def __invert__(self) -> "Formula":
        return Formula("not", self)

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "a formula has no truth value; combine formulas with &, | and ~, outside any lambda"
        )

    def parts(self) -> Iterator["Formula"]:
        """Itself and all its subformulas."""
        yield self
        for operand in self.operands:
            yield from operand.parts()

    def rewritten(self, leaf: Callable[["Formula"], "Formula"]) -> "Formula":
        if not self.operands:
            return leaf(self)
        return Formula(self.operator, *(each.rewritten(leaf) for each in self.operands))


Condition: TypeAlias = Formula | Callable[[Any], object] | bool


def formula_of(condition: Condition) -> Formula:
    if isinstance(condition, Formula):
        return condition
    if isinstance(condition, bool):
        return Formula("constant", atom=condition)
    if not callable(condition):
        raise TypeError(f"a guard is a formula or a function of the instance, not {condition!r}")
    return Formula("predicate", atom=condition)


def event(method: str, /) -> Formula:
    """Holds if `method` is the last one that completed."""
    if not isinstance(method, str) or not method:
        raise TypeError(f"event takes the name of a method, not {method!r}")
    return Formula("event", atom=method)


def previous(condition: Condition, /) -> Formula:
    """Holds if `condition` held one event ago. It is false before the first event."""
    return Formula("previous", condition)


def since(condition: Condition, start: Condition, /) -> Formula:
    """Holds if `start` held at some time, and `condition` at all times after that."""
    return Formula("since", condition, start)


def sometime(condition: Condition, /) -> Formula:
    """Holds if `condition` has held at some time, now included."""
    return since(True, condition)


def always(condition: Condition, /) -> Formula:
    """Holds if `condition` has held at all times, now included."""
    return ~sometime(~formula_of(condition))


super_guard = Formula("super_guard")
"""The guard that the method would have without this declaration, or true if it has none."""
