"""What a guarded buffer costs, against one written by hand with a Condition."""

import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from atomicinfer.runtime import event, guard, guarded, since, super_guard

ITEMS = 2000
ROUNDS = 9


class ByHand:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.items: deque[int] = deque()
        self.changed = threading.Condition()

    def put(self, item: int) -> None:
        with self.changed:
            while len(self.items) >= self.capacity:
                self.changed.wait()
            self.items.append(item)
            self.changed.notify_all()

    def get(self) -> int:
        with self.changed:
            while not self.items:
                self.changed.wait()
            self.changed.notify_all()
            return self.items.popleft()


class Guarded:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.items: deque[int] = deque()

    @guarded(lambda self: len(self.items) < self.capacity)
    def put(self, item: int) -> None:
        self.items.append(item)

    @guarded(lambda self: self.items)
    def get(self) -> int:
        return self.items.popleft()


@guard("put", super_guard & ~since(~event("resume"), event("pause")))
class Temporal(Guarded):
    def pause(self) -> None:
        pass

    def resume(self) -> None:
        pass


Kind = Callable[[int], ByHand | Guarded]


def alone(kind: Kind) -> float:
    buffer = kind(1)
    start = time.perf_counter()
    for item in range(ITEMS):
        buffer.put(item)
        buffer.get()
    return time.perf_counter() - start


def threaded(kind: Kind, *, pairs: int, capacity: int) -> float:
    buffer = kind(capacity)

    def produce() -> None:
        for item in range(ITEMS // pairs):
            buffer.put(item)

    def consume() -> None:
        for _ in range(ITEMS // pairs):
            buffer.get()

    threads = [threading.Thread(target=job) for job in (produce, consume) * pairs]
    start = time.perf_counter()
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return time.perf_counter() - start


def main() -> None:
    loads: dict[str, Callable[[Kind], float]] = {
        "one thread, never blocked": alone,
        "1 producer, 1 consumer, capacity 1": partial(threaded, pairs=1, capacity=1),
        "1 producer, 1 consumer, capacity 64": partial(threaded, pairs=1, capacity=64),
        "4 producers, 4 consumers, capacity 8": partial(threaded, pairs=4, capacity=8),
    }
    print(f"{'for each item':38} {'Condition':>12} {'guarded':>12} {'with since':>12}")
    for label, load in loads.items():
        # The kinds take turns, so that noise falls on all alike.
        rounds = [[load(kind) for kind in (ByHand, Guarded, Temporal)] for _ in range(ROUNDS)]
        base, *others = (sorted(times)[ROUNDS // 2] for times in zip(*rounds, strict=True))
        ratios = " ".join(f"{each / base:6.2f} times" for each in others)
        print(f"{label:38} {base / ITEMS * 1e9:9.0f} ns {ratios}")


if __name__ == "__main__":
    main()
