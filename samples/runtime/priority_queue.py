"""Lime's priority queue: a chain of active nodes, sorted, with an empty node at its end.

`add` and `remove` touch only the head. Actions carry the change down the chain, so several
changes are under way at once.
"""

import random

from atomicinfer.runtime import Workers, action, atomic_set, guarded


@atomic_set("least", "pending", "rest", "adding", "removing")
class PriorityQueue:
    def __init__(self) -> None:
        self.least = self.pending = 0
        self.rest: PriorityQueue | None = None
        self.adding = self.removing = False

    @guarded(lambda self: not self.removing)
    def empty(self) -> bool:
        return self.rest is None

    @guarded(lambda self: not self.adding and not self.removing)
    def add(self, element: int) -> None:
        if self.rest is None:
            self.least, self.rest = element, PriorityQueue()
        else:
            self.pending, self.adding = element, True

    @guarded(lambda self: not self.adding and not self.removing)
    def remove(self) -> int:
        self.removing = True
        return self.least

    @action(lambda self: self.adding)
    def do_add(self) -> None:
        assert self.rest is not None
        self.least, larger = sorted((self.least, self.pending))
        self.rest.add(larger)
        self.adding = False

    @action(lambda self: self.removing)
    def do_remove(self) -> None:
        if self.rest is None or self.rest.empty():
            self.rest = None
        else:
            self.least = self.rest.remove()
        self.removing = False


def main() -> None:
    elements = random.Random(0).choices(range(100), k=20)
    with Workers(4):
        queue = PriorityQueue()
        for element in elements:
            queue.add(element)
        assert [queue.remove() for _ in elements] == sorted(elements), "the order is wrong"
        assert queue.empty()
    print("20 elements came out in order")


if __name__ == "__main__":
    main()
