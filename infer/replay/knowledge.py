"""Vector clocks that share their parts, so that a join costs what differs and not what is known.

A vector is a list of trees that are never changed. Tree `d` has the ticks of the slots with `d + 1`
digits in base 32: it is a list of ticks if `d` is 0, and else a list of trees of depth `d - 1`.
"""

from typing import Any

_NOTHING: list[Any] = []
_BITS = 5


def _depth(slot: int) -> int:
    depth = 0
    while slot >> _BITS * (depth + 1):
        depth += 1
    return depth


def _tick_of(vector: list[Any], slot: int) -> int:
    at = depth = _depth(slot)
    node = vector
    while at < len(node):
        if depth < 0:
            tick: int = node[at]
            return tick
        node, at, depth = node[at], slot >> _BITS * depth & 31, depth - 1
    return 0


def _set(node: list[Any], at: int, depth: int, slot: int, tick: int) -> list[Any]:
    changed = node[:]
    while len(changed) <= at:
        changed.append(0 if depth < 0 else _NOTHING)
    if depth < 0:
        changed[at] = tick
    else:
        changed[at] = _set(changed[at], slot >> _BITS * depth & 31, depth - 1, slot, tick)
    return changed


def _join(mine: list[Any], theirs: list[Any], base: list[Any], depth: int) -> list[Any]:
    """`mine` is known to cover `base`. `depth` is -1 for whole vectors."""
    if theirs is mine or theirs is base or not theirs:
        return mine
    if not mine:
        return theirs
    result, is_theirs = mine, len(theirs) >= len(mine)
    for at in range(len(theirs)):
        other = theirs[at]
        if at >= len(mine):
            result = result + theirs[at:]
            break
        own = best = mine[at]
        if own is not other:
            if depth:
                known = base[at] if at < len(base) else _NOTHING
                best = _join(own, other, known, at if depth < 0 else depth - 1)
            elif other >= own:
                best = other
        is_theirs &= best is other
        if best is not own:
            result = mine[:] if result is mine else result
            result[at] = best
    return theirs if is_theirs else result


class Knowledge:
    """`known` is replaced, never changed, so others can share it."""

    def __init__(self) -> None:
        self.known = self._base = _NOTHING

    def covers(self, slot: int, tick: int) -> bool:
        return _tick_of(self.known, slot) >= tick

    def note(self, slot: int, tick: int) -> None:
        if slot and not self.covers(slot, tick):
            self.known = _set(self.known, _depth(slot), _depth(slot), slot, tick)

    def absorb(self, known: list[Any]) -> None:
        """What it absorbed last is likely to share most of its parts with this."""
        self.known, self._base = _join(self.known, known, self._base, -1), known
