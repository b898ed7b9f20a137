"""Evaluates attributes: algorithms 2 and 3 of "Concurrent Circular Reference Attribute Grammars".

Unlike there, each strongly connected component has its own fixed-point loop. The components are
found on the way, as in Tarjan's algorithm, so only the attributes on a cycle see approximations.
"""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from threading import get_ident
from typing import Any, Final

from .store import Cell

_NONE: Final = sys.maxsize


class _Iteration:
    """What one thread knows of the fixed-point loops that it is in."""

    __slots__ = ("changed", "lowest", "provisional", "thread", "visited")

    def __init__(self) -> None:
        self.thread = get_ident()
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


# Not a thread-local, because greenlets that share a thread must not share an iteration.
_current: ContextVar[_Iteration | None] = ContextVar("iteration", default=None)


def _ongoing() -> _Iteration | None:
    # A copy of the context can reach another thread, or outlive the loop.
    iteration = _current.get()
    return (
        iteration if iteration and iteration.visited and iteration.thread == get_ident() else None
    )


def evaluate_plain(cell: Cell, compute: Callable[[], object]) -> Any:
    """Algorithm 3, except that a value that used no approximation is memoised even in a loop."""
    iteration = _ongoing()
    if iteration is None:
        return cell.publish(compute())
    outer, epoch = iteration.lowest, Cell.epoch[0]
    known = iteration.provisional.get(cell)
    # An older value could make its reader undo the progress of another thread.
    if known is not None and known[0] == epoch:
        iteration.lowest = min(outer, known[1])
        return known[2]
    iteration.lowest = _NONE
    try:
        value = compute()
        if iteration.lowest == _NONE:
            return cell.publish(value)
        iteration.provisional[cell] = (epoch, iteration.lowest, value)
        return value
    finally:
        iteration.lowest = min(outer, iteration.lowest)


def evaluate_circular(cell: Cell, compute: Callable[[], object]) -> Any:
    """Algorithm 2. The value is final, unless the caller is on a cycle with the attribute."""
    iteration = _ongoing()
    if iteration is None:
        iteration = _Iteration()
        token = _current.set(iteration)
        try:
            return _iterate(iteration, cell, compute)
        finally:
            _current.reset(token)
    if visit := iteration.visited.get(cell):  # case 3
        iteration.lowest = min(iteration.lowest, visit[0])
        return cell.state[0]
    return _iterate(iteration, cell, compute)


def _iterate(iteration: _Iteration, cell: Cell, compute: Callable[[], object]) -> Any:
    """Case 2, repeated as case 1 if the attribute turns out to be the first of its component."""
    place = len(iteration.visited)
    outer_lowest, outer_changed = iteration.lowest, iteration.changed
    try:
        while True:
            iteration.lowest, iteration.changed = _NONE, False
            previous = cell.state
            if previous[1]:
                break
            iteration.visited[cell] = (place, previous[0])
            value = compute()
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
