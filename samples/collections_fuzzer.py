"""Three synchronised collections, and threads that run random operations on them.

Each thread tallies what it put in and took out. Whatever the schedule, the tallies must add up
to what the collections hold in the end.
"""

from __future__ import annotations

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

SEED = 6
WORKERS = 3
ROUNDS = 60
VALUES = 12


class ArrayList:
    """The first `size` slots hold the values; the rest hold None."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.slots: list[int | None] = [None] * 2
        self.size = 0

    def add(self, value: int) -> None:
        with self.lock:
            if self.size == len(self.slots):
                self.slots = self.slots + [None] * self.size
            self.slots[self.size] = value
            self.size += 1

    def remove(self, value: int) -> bool:
        with self.lock:
            if value not in self.slots:
                return False
            self.size -= 1
            for index in range(self.slots.index(value), self.size):
                self.slots[index] = self.slots[index + 1]
            self.slots[self.size] = None
            return True

    def checked_values(self) -> list[int]:
        with self.lock:
            values = [value for value in self.slots if value is not None]
            assert values == self.slots[: self.size]
            return values


class Node:
    """A link of a ring. A new node is a ring of one."""

    def __init__(self, value: int) -> None:
        self.value = value
        self.previous = self
        self.next = self


class LinkedList:
    """A doubly linked ring of `size` nodes and a `header` that holds no value."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.header = Node(-1)
        self.size = 0

    def add(self, value: int) -> None:
        with self.lock:
            node, last = Node(value), self.header.previous
            node.previous, node.next = last, self.header
            last.next = self.header.previous = node
            self.size += 1

    def remove(self, value: int) -> bool:
        with self.lock:
            node = self.header
            while (node := node.next) is not self.header:
                if node.value == value:
                    node.previous.next = node.next
                    node.next.previous = node.previous
                    self.size -= 1
                    return True
            return False

    def checked_values(self) -> list[int]:
        with self.lock:
            values = []
            node = self.header
            while (node := node.next) is not self.header:
                assert node.previous.next is node is node.next.previous
                values.append(node.value)
            assert len(values) == self.size
            return values


class Entry:
    def __init__(self, key: int, value: int) -> None:
        self.key = key
        self.value = value


class HashMap:
    """`size` entries, each in the bucket of its key. It grows to keep the buckets short."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.buckets: list[list[Entry]] = [[], []]
        self.size = 0

    def put(self, key: int, value: int) -> int | None:
        """Store a value and return the one it replaces."""
        with self.lock:
            if (entry := self._find(key)) is not None:
                old, entry.value = entry.value, value
                return old
            if self.size == len(self.buckets):
                self._grow()
            self._bucket(key).append(Entry(key, value))
            self.size += 1
            return None

    def pop(self, key: int) -> int | None:
        with self.lock:
            if (entry := self._find(key)) is None:
                return None
            self._bucket(key).remove(entry)
            self.size -= 1
            return entry.value

    def checked_values(self) -> list[int]:
        with self.lock:
            entries = self._entries()
            assert len(entries) == self.size
            for entry in entries:
                assert self._find(entry.key) is entry
            return [entry.value for entry in entries]

    def _bucket(self, key: int) -> list[Entry]:
        return self.buckets[key % len(self.buckets)]

    def _find(self, key: int) -> Entry | None:
        for entry in self._bucket(key):
            if entry.key == key:
                return entry
        return None

    def _entries(self) -> list[Entry]:
        return [entry for bucket in self.buckets for entry in bucket]

    def _grow(self) -> None:
        entries = self._entries()
        self.buckets = [[] for _ in range(2 * len(self.buckets))]
        for entry in entries:
            self._bucket(entry.key).append(entry)


Collection = ArrayList | LinkedList | HashMap


def fuzz_list(target: ArrayList | LinkedList, rng: random.Random, tally: Counter[int]) -> None:
    value = rng.randrange(VALUES)
    if rng.random() < 0.5:
        target.add(value)
        tally[value] += 1
    elif target.remove(value):
        tally[value] -= 1


def fuzz_map(target: HashMap, rng: random.Random, tally: Counter[int]) -> None:
    key, value = rng.randrange(VALUES), rng.randrange(VALUES)
    if rng.random() < 0.6:
        old = target.put(key, value)
        tally[value] += 1
    else:
        old = target.pop(key)
    if old is not None:
        tally[old] -= 1


def fuzz(worker: int, targets: list[Collection], start: threading.Barrier) -> list[Counter[int]]:
    """Return, for each target, the net number of times that this worker added each value."""
    rng = random.Random(f"{SEED}/{worker}")
    tallies = [Counter[int]() for _ in targets]
    start.wait()
    for _ in range(ROUNDS):
        for target, tally in zip(targets, tallies, strict=True):
            if rng.random() < 0.1:
                target.checked_values()
            elif isinstance(target, HashMap):
                fuzz_map(target, rng, tally)
            else:
                fuzz_list(target, rng, tally)
            time.sleep(0)
    return tallies


def main() -> None:
    targets: list[Collection] = [ArrayList(), LinkedList(), HashMap()]
    start = threading.Barrier(WORKERS)
    with ThreadPoolExecutor(WORKERS) as pool:
        futures = [pool.submit(fuzz, worker, targets, start) for worker in range(WORKERS)]

    for index, target in enumerate(targets):
        expected = Counter[int]()
        for future in futures:
            expected.update(future.result()[index])  # Unlike +, update keeps negative counts.
        assert Counter(target.checked_values()) == expected
    operations = WORKERS * ROUNDS * len(targets)
    print(f"collections_fuzzer: {operations} operations kept {len(targets)} collections intact")


if __name__ == "__main__":
    main()
