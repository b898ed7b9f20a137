"""The walks behind inherited and collection attributes: up to the root, and down a subtree."""

from collections.abc import Iterator
from inspect import ismethod
from typing import Any


def ancestors(node: object, parent: str) -> Iterator[tuple[object, object]]:
    """Each ancestor, the nearest first, with its child on the way to `node`."""
    above = _followed(getattr(node, parent))
    while above is not None:
        yield above, node
        node, above = above, _followed(getattr(above, parent, None))


def subtree(root: object, children: str) -> list[object]:
    """The survey phase: every node once, depth first, parents before their children."""
    found = {id(root): root}
    pending = [*_followed(getattr(root, children))][::-1]
    while pending:
        node = pending.pop()
        if id(node) not in found:
            found[id(node)] = node
            pending += [*_followed(getattr(node, children, ()))][::-1]
    return list(found.values())


def _followed(link: object) -> Any:
    return link() if ismethod(link) else link
