"""How long a short attribute query takes while a long one runs, with and without one lock."""

import statistics
import threading
import time
import timeit
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from atomicinfer.runtime import circular, memoised

ROUNDS = 5
RINGS = 100
RING_SIZE = 40


class Node:
    def __init__(self, number: int) -> None:
        self.number = number
        self.successors: list[Node] = []

    @circular(frozenset())
    def reachable(self) -> frozenset[int]:
        return frozenset({self.number}).union(*(each.reachable() for each in self.successors))


def ring(size: int) -> Node:
    nodes = [Node(number) for number in range(size)]
    for number, node in enumerate(nodes):
        node.successors = [nodes[number - 1], nodes[(number + 1) % size]]
    return nodes[0]


class Program:
    def __init__(self) -> None:
        self.rings = [ring(RING_SIZE) for _ in range(RINGS)]
        self.small = ring(3)

    @memoised
    def size(self) -> int:
        return sum(len(each.reachable()) for each in self.rings)


def race(lock: AbstractContextManager[object]) -> tuple[float, float, bool]:
    """The seconds until each answer, and whether the short query finished first."""
    program, begun = Program(), threading.Event()
    times: list[float] = []

    def long_query() -> None:
        with lock:
            times.append(time.perf_counter())
            begun.set()
            assert program.size() == RINGS * RING_SIZE
            times.append(time.perf_counter())

    thread = threading.Thread(target=long_query)
    thread.start()
    begun.wait()
    with lock:
        assert len(program.small.reachable()) == 3
    answered = time.perf_counter()
    thread.join()
    # Both count from the start of the long query, so the wait for the GIL is included.
    start, end = times
    return answered - start, end - start, answered < end


def nanoseconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=100_000, repeat=5)) * 1e4


def main() -> None:
    print(f"{'median of ' + str(ROUNDS):<14}{'short query':>14}{'long query':>14}  short first")
    for name, lock in (("no lock", nullcontext()), ("one lock", threading.Lock())):
        short, long, first = zip(*(race(lock) for _ in range(ROUNDS)), strict=True)
        medians = "".join(f"{statistics.median(each) * 1e3:>11.1f} ms" for each in (short, long))
        print(f"{name:<14}{medians}  {sum(first)} of {ROUNDS}")
    print(f"reading a memoised value: {nanoseconds(ring(3).reachable):.0f} ns")


if __name__ == "__main__":
    main()
