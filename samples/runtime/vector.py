"""The Vector of Demsky and Lam's views paper: five views, three locks, two of them read-write.

Readers go on while `resize` copies the array, and wait only while it swaps the copy in.
"""

from concurrent.futures import ThreadPoolExecutor

from atomicinfer.runtime import holding, view

FIELDS = ("size", "_capacity", "array")


@view("read", reads=FIELDS, methods=("capacity",), preferred=("get",))
@view(
    "write",
    reads=("_capacity",),
    writes=("size", "array"),
    methods=("capacity",),
    preferred=("set",),
)
# Two threads that both copied and then upgraded would wait for each other, so this view excludes
# itself, although it has no hazard with itself.
@view(
    "xclRead",
    reads=FIELDS,
    methods=("capacity",),
    preferred=("resize",),
    incompatible=("write", "resize", "xclRead"),
)
@view("resize", writes=FIELDS)
@view("capacity", reads=("_capacity",), preferred=("capacity",))
class Vector:
    def __init__(self) -> None:
        self.size = 0
        self._capacity = 10
        self.array: list[int | None] = [None] * self._capacity

    def get(self, index: int) -> int | None:
        return self.array[index] if index < self.size else None

    def set(self, index: int, value: int) -> None:
        if index < self.capacity():
            self.array[index] = value
            self.size = max(self.size, index + 1)

    def resize(self, capacity: int) -> None:
        kept = self.array[: min(self.size, capacity)]
        array = kept + [None] * (capacity - len(kept))
        with holding(self, "resize"):
            self.array = array
            self._capacity = capacity
            self.size = len(kept)

    def capacity(self) -> int:
        return self._capacity


def exercise(vector: Vector, index: int) -> None:
    for value in range(20):
        vector.set(index, value)
        vector.resize(10 + value)
        assert vector.get(index) == value, "a resize lost a write"
        assert vector.capacity() >= 10


def main() -> None:
    vector = Vector()
    with ThreadPoolExecutor(4) as pool:
        for future in [pool.submit(exercise, vector, index) for index in range(4)]:
            future.result()
    print("80 resizes lost no write")


if __name__ == "__main__":
    main()
