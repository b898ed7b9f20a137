"""What the runtime's locking costs without contention, and whether readers overlap."""

import threading
import time
import timeit
from dataclasses import dataclass

from atomicinfer.runtime import alias, atomic_set, unit_for, unit_of_work, view

READERS = 8
PAUSE = 0.05


class ByHand:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.total = 0

    def add(self, amount: int) -> None:
        with self.lock:
            self.total += amount


@atomic_set("total")
class OneSet:
    def __init__(self) -> None:
        self.total = 0

    @unit_of_work
    def add(self, amount: int) -> None:
        self.total += amount

    @unit_of_work
    @unit_for("other")
    def absorb(self, other: "OneSet") -> None:
        self.total += other.total

    @unit_of_work
    def pause(self) -> None:
        time.sleep(PAUSE)


@atomic_set("other")
class TwoSets(OneSet):
    pass


@atomic_set("total", "part")
@alias("part")
class Aliasing(OneSet):
    def __init__(self) -> None:
        super().__init__()
        self.part = OneSet()


@atomic_set("total", "parts")
@alias("parts", elements=True)
class Elements(OneSet):
    def __init__(self) -> None:
        super().__init__()
        self.parts = [OneSet() for _ in range(100)]


@atomic_set("total")
@dataclass
class Record:
    total: int = 0


@atomic_set("total", "parts")
@alias("parts", elements=True)
class Records(OneSet):
    def __init__(self) -> None:
        super().__init__()
        self.parts = [Record() for _ in range(100)]


@view("read", reads=("total",), preferred=("pause",))
@view("write", writes=("total",), preferred=("add",))
class Viewed:
    def __init__(self) -> None:
        self.total = 0

    def add(self, amount: int) -> None:
        self.total += amount

    def pause(self) -> None:
        time.sleep(PAUSE)


def costs() -> dict[str, float]:
    """Nanoseconds for each call: the best of many short rounds, taken in turn against noise."""
    cases = {
        "hand-written with self.lock": (ByHand(), "add(1)"),
        "unit of work": (OneSet(), "add(1)"),
        "unit of work, aliased object": (Aliasing().part, "add(1)"),
        "unit of work, owner of an alias": (Aliasing(), "add(1)"),
        "unit of work, two sets": (TwoSets(), "add(1)"),
        "unit of work with unit_for": (OneSet(), "absorb(other)"),
        "unit of work, 100 aliased elements": (Elements(), "add(1)"),
        "the same, elements with __eq__": (Records(), "add(1)"),
        "preferred method of a view": (Viewed(), "add(1)"),
    }
    timers = {
        label: timeit.Timer(f"subject.{call}", globals={"subject": subject, "other": OneSet()})
        for label, (subject, call) in cases.items()
    }
    rounds = [{label: each.timeit(1000) for label, each in timers.items()} for _ in range(30)]
    return {label: min(each[label] for each in rounds) * 1e6 for label in cases}


def time_readers(subject: OneSet | Viewed) -> float:
    threads = [threading.Thread(target=subject.pause) for _ in range(READERS)]
    start = time.perf_counter()
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return time.perf_counter() - start


def main() -> None:
    measured = costs()
    baseline = measured["hand-written with self.lock"]
    for label, cost in measured.items():
        print(f"{label:36} {cost:7.0f} ns {cost / baseline:6.1f} times")
    print(f"\n{READERS} readers that each block for {PAUSE * 1000:.0f} ms")
    for label, subject in (("in a unit of work", OneSet()), ("in a read view", Viewed())):
        print(f"{label:36} {time_readers(subject) * 1000:7.0f} ms")


if __name__ == "__main__":
    main()
