"""Lime's map-reduce: mappers square their inputs, and a binary tree of reducers adds them up.

Each object has room for one round, so the guards keep the rounds apart as they move up the tree.
"""

from collections.abc import Callable

from atomicinfer.runtime import Workers, action, atomic_set, guarded, unit_of_work

MAPPERS = 8
ROUNDS = 5


@atomic_set("element")
class Mapper:
    def __init__(self, output: Callable[[int], None]) -> None:
        self.output = output
        self.element: int | None = None

    @guarded(lambda self: self.element is None)
    def map(self, element: int) -> None:
        self.element = element

    @action(lambda self: self.element is not None)
    def do_map(self) -> None:
        assert self.element is not None
        self.output(self.element**2)
        self.element = None


@atomic_set("left", "right")
class Reducer:
    def __init__(self, output: Callable[[int], None]) -> None:
        self.output = output
        self.left: int | None = None
        self.right: int | None = None

    @guarded(lambda self: self.left is None)
    def reduce_left(self, element: int) -> None:
        self.left = element

    @guarded(lambda self: self.right is None)
    def reduce_right(self, element: int) -> None:
        self.right = element

    @action(lambda self: self.left is not None and self.right is not None)
    def do_reduce(self) -> None:
        assert self.left is not None
        assert self.right is not None
        self.output(self.left + self.right)
        self.left = self.right = None


@atomic_set("sums")
class Results:
    def __init__(self) -> None:
        self.sums: list[int] = []

    @unit_of_work
    def append(self, total: int) -> None:
        self.sums.append(total)

    @unit_of_work
    def all(self) -> list[int]:
        return [*self.sums]


def mappers(count: int, output: Callable[[int], None]) -> list[Mapper]:
    """The leaves of a tree that sends its sums to `output`."""
    if count == 1:
        return [Mapper(output)]
    reducer, half = Reducer(output), count // 2
    return mappers(half, reducer.reduce_left) + mappers(count - half, reducer.reduce_right)


def main() -> None:
    rounds = [range(first, first + MAPPERS) for first in range(ROUNDS)]
    results = Results()
    with Workers(4) as workers:
        leaves = mappers(MAPPERS, results.append)
        for elements in rounds:
            for mapper, element in zip(leaves, elements, strict=True):
                mapper.map(element)
        workers.wait(timeout=30)
        expected = [sum(element**2 for element in elements) for elements in rounds]
        assert results.all() == expected, "two rounds were mixed"
    print(f"{ROUNDS} sums of squares are right")


if __name__ == "__main__":
    main()
