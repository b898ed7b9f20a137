"""Evaluates attributes: algorithms 2 and 3 of "Concurrent Circular Reference Attribute Grammars".

Unlike there, each strongly connected component has its own fixed-point loop. The components are
found on the way, as in Tarjan's algorithm, so only the attributes on a cycle see approximations.

A cycle may be longer than Python's stack. So the algorithms are generators, which yield to have
their equation run. When the stack gets deep, the equations are unwound and the generators stay as
they are. The equations then run again, innermost first, each with the answer that it had asked for.
"""

import sys
from collections.abc import Callable, Generator
from contextvars import ContextVar
from threading import get_ident
from typing import Any, Final

from .._frames import transparent
from .store import Cell

_NONE: Final = sys.maxsize
_MOST_FRAMES: Final = 500  # whatever the recursion limit, since the C stack has its own
_MOST_CALLS: Final = 1_000_000  # so that endless recursion still ends
_MOST_STRAYS: Final = 8

_Steps = Generator[None, object, object]


class _Unwind(BaseException):
    """Clears the stack of equations, which will be run again."""


class _Call:
    """An evaluation that has begun."""

    __slots__ = ("answers", "awaited", "cell", "compute", "place", "steps")

    def __init__(self, cell: Cell, compute: Callable[[], object], steps: _Steps, place: int):
        self.cell, self.compute, self.steps, self.place = cell, compute, steps, place
        # The value or error of each attribute that the equation was in when it was unwound.
        self.answers: dict[Cell, tuple[object, Exception | None]] = {}
        self.awaited: Cell | None = None  # the latest of them, until it asks again


class _Iteration:
    """What one thread knows of the fixed-point loops that it is in."""

    __slots__ = (
        "calls",
        "changed",
        "lowest",
        "may_unwind",
        "provisional",
        "thread",
        "unwinding",
        "visited",
    )

    def __init__(self) -> None:
        self.thread = get_ident()
        self.calls: list[_Call] = []  # the innermost last
        self.may_unwind, self.unwinding = True, False
        # The place of each circular attribute in the order of visits, and its value at the visit.
        self.visited: dict[Cell, tuple[int, object]] = {}
        self.lowest = _NONE  # the first place whose approximation the running equation has used
        self.changed = False
        # Plain attributes that used an approximation: the epoch, `lowest` and the value.
        self.provisional: dict[Cell, tuple[int, int, object]] = {}

    def leave(self, place: int, *, publish: bool = False) -> None:
        """Forget the visits from `place` on."""
        self.provisional.clear()
        while len(self.visited) > place:
            cell, (_, value) = self.visited.popitem()
            if publish:
                cell.publish(value)

    def abandon(self, depth: int) -> None:
        while len(self.calls) > depth:
            self.calls.pop().steps.close()


# Not a thread-local, because greenlets that share a thread must not share an iteration.
_current: ContextVar[_Iteration | None] = ContextVar("iteration", default=None)

UNWOUND: set[_Iteration] = set()  # while there is one, `evaluate` must see final values asked for


@transparent
def evaluate(cell: Cell, compute: Callable[[], object], is_circular: bool) -> Any:
    """The value is final, unless the caller is on a cycle with the attribute."""
    iteration = _current.get()
    # A copy of the context can reach another thread, or outlive the loop.
    if not (iteration and iteration.calls and iteration.thread == get_ident()):
        if not is_circular:
            return cell.state[0] if cell.state[1] else cell.publish(compute())
        iteration = _Iteration()
    elif iteration.unwinding:  # an equation caught it
        raise _Unwind
    elif answer := (caller := iteration.calls[-1]).answers.get(cell):
        if caller.awaited is cell:
            caller.awaited = None
        if answer[1] is not None:
            raise answer[1]
        return answer[0]
    if cell.state[1]:
        return cell.state[0]
    steps = (_circular if is_circular else _plain)(iteration, cell)
    try:
        next(steps)
    except StopIteration as known:
        return known.value
    iteration.calls.append(_Call(cell, compute, steps, len(iteration.visited)))
    if len(iteration.calls) == 1:
        return _run_outermost(iteration)
    if iteration.may_unwind and _is_deep():
        iteration.unwinding = True
        raise _Unwind
    return _run(iteration)


def _is_deep() -> bool:
    try:
        sys._getframe(min(sys.getrecursionlimit() // 2, _MOST_FRAMES))
    except ValueError:
        return False
    return True


@transparent
def _run(iteration: _Iteration) -> object:
    """Takes the innermost call to its end, unless it is unwound."""
    depth, call = len(iteration.calls) - 1, iteration.calls[-1]
    try:
        while True:
            value = call.compute()
            if iteration.unwinding:
                raise _Unwind
            call.answers.clear()
            call.awaited = None
            try:
                call.steps.send(value)
            except StopIteration as end:
                return end.value
    except Exception:
        if iteration.unwinding:  # an equation made another exception of it
            raise _Unwind from None
        raise
    finally:
        if not iteration.unwinding:
            iteration.abandon(depth)


@transparent
def _run_outermost(iteration: _Iteration) -> object:
    calls, strays = iteration.calls, 0
    unwound: dict[tuple[Cell, int], _Call] = {}
    token = _current.set(iteration)
    try:
        while True:
            depth, call = len(calls), calls[-1]
            try:
                answer: tuple[object, Exception | None] = _run(iteration), None
            except _Unwind:
                UNWOUND.add(iteration)
                iteration.unwinding = False
                # Unwinding gets nowhere if equations ask new objects each time that they run, or
                # on a cycle without a circular attribute. Those are left to the recursion limit.
                strays += call.awaited is not None
                if strays > _MOST_STRAYS or len(calls) > _MOST_CALLS:
                    iteration.may_unwind = False
                for each in calls[depth:]:
                    if unwound.setdefault((each.cell, each.place), each) is not each:
                        iteration.may_unwind = False
                continue
            except Exception as error:
                if not calls or isinstance(error, RecursionError):
                    raise
                answer = None, error
            if not calls:
                return answer[0]
            unwound.pop((call.cell, call.place), None)
            calls[-1].answers[call.cell] = answer
            calls[-1].awaited = call.cell
    finally:
        UNWOUND.discard(iteration)
        _current.reset(token)
        iteration.abandon(0)


def _plain(iteration: _Iteration, cell: Cell) -> _Steps:
    """Algorithm 3, except that a value that used no approximation is memoised even in a loop."""
    outer, epoch = iteration.lowest, Cell.epoch[0]
    known = iteration.provisional.get(cell)
    # An older value could make its reader undo the progress of another thread.
    if known is not None and known[0] == epoch:
        iteration.lowest = min(outer, known[1])
        return known[2]
    iteration.lowest = _NONE
    try:
        value = yield
        if iteration.lowest == _NONE:
            return cell.publish(value)
        iteration.provisional[cell] = (epoch, iteration.lowest, value)
        return value
    finally:
        iteration.lowest = min(outer, iteration.lowest)


def _circular(iteration: _Iteration, cell: Cell) -> _Steps:
    """Algorithm 2. Case 2 is repeated as case 1 if the attribute is the first of its component."""
    if visit := iteration.visited.get(cell):  # case 3
        iteration.lowest = min(iteration.lowest, visit[0])
        return cell.state[0]
    place = len(iteration.visited)
    outer_lowest, outer_changed = iteration.lowest, iteration.changed
    try:
        while True:
            iteration.lowest, iteration.changed = _NONE, False
            previous = cell.state
            if previous[1]:
                break
            iteration.visited[cell] = (place, previous[0])
            value = yield
            if iteration.lowest == _NONE:  # on no cycle
                cell.publish(value)
            elif value is not previous[0] and value != previous[0]:
                iteration.changed = True
                cell.advance(previous, value)
            if iteration.lowest < place:
                break
            # If no equation raised its value, the whole component is at the fixed point.
            iteration.leave(place, publish=not iteration.changed)
    except BaseException:
        iteration.leave(place)
        raise
    finally:
        if iteration.lowest < place:
            iteration.lowest = min(iteration.lowest, outer_lowest)
            iteration.changed |= outer_changed
        else:
            iteration.lowest, iteration.changed = outer_lowest, outer_changed
    return cell.state[0]
