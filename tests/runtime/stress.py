"""Hammers one feature from many threads. A program of its own, so that nothing turns the GIL on."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from atomicinfer import runtime as rt

THREADS, ROUNDS = 8, 1500


def crowd(work):
    start = threading.Barrier(THREADS, timeout=30)
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(lambda number: (start.wait(), work(number))[1], range(THREADS)))


def sets():
    for _ in range(10):  # a new class each time, so that its first use races too

        @rt.atomic_set("balance")
        class Account:
            balance = 0

            @rt.unit_of_work
            @rt.unit_for("other")
            def pay(self, other):
                self.balance -= 1
                other.balance += 2

        accounts = crowd(lambda _: Account())
        crowd(lambda n, a=accounts: [a[i % 3].pay(a[(i + n) % 3]) for i in range(ROUNDS // 10)])
        assert sum(each.balance for each in accounts) == THREADS * (ROUNDS // 10)


def aliases():
    @rt.atomic_set("count")
    class Part:
        count = 0

        @rt.unit_of_work
        def bump(self):
            self.count += 1

    @rt.alias("parts", elements=True)
    @rt.atomic_set("parts")
    class Whole:
        def __init__(self):
            self.parts = []

        @rt.unit_of_work
        def adopt(self, part):
            self.parts.append(part)

        @rt.unit_of_work
        def bump(self):
            for part in self.parts:
                part.count += 1

    def work(number, whole, part):
        if number == 0:
            whole.adopt(part)
        for _ in range(20):
            (part if number else whole).bump()

    for _ in range(ROUNDS // 20):
        whole, part = Whole(), Part()
        crowd(lambda number, whole=whole, part=part: work(number, whole, part))
        assert part.count == THREADS * 20


def views():
    @rt.view("read", reads=["low", "high"], preferred=["gap"])
    @rt.view("write", writes=["low", "high"], preferred=["move"])
    class Range:
        low = high = 0

        def gap(self):
            return self.high - self.low

        def move(self):
            self.low += 1
            self.high += 1

    shared = Range()
    gaps = crowd(lambda n: {(shared.gap if n % 2 else shared.move)() for _ in range(ROUNDS)})
    assert set().union(*gaps) == {0, None}
    assert shared.low == shared.high == THREADS // 2 * ROUNDS


def guards():
    class Slot:
        item = None

        @rt.guarded(~rt.event("put"), timeout=30)
        def put(self, item):
            self.item = item

        @rt.guarded(rt.event("put") & (lambda self: self.item is not None), timeout=30)
        def take(self):
            item, self.item = self.item, None
            return item

    slot = Slot()
    taken = crowd(lambda n: [slot.take() if n % 2 else slot.put(i) for i in range(ROUNDS // 3)])
    assert sorted(i for each in taken[1::2] for i in each) == sorted([*range(ROUNDS // 3)] * 4)


def actions():
    class Stage:
        def __init__(self, after):
            self.after, self.waiting = after, 0

        @rt.guarded(lambda self: self.after is None or self.waiting < 2)
        def offer(self):
            self.waiting += 1

        @rt.action(lambda self: self.after and self.waiting)
        def forward(self):
            self.waiting -= 1
            self.after.offer()

    with rt.Workers(4) as workers:
        last = Stage(None)
        firsts = [Stage(Stage(last)) for _ in range(3)]
        crowd(lambda n: [firsts[n % 3].offer() for _ in range(ROUNDS // 10)])
        workers.wait(30)
    assert last.waiting == THREADS * (ROUNDS // 10)


def attributes():
    class Node:
        @rt.memoised
        def token(self):
            return object()

        @rt.circular(frozenset())
        def reached(self):
            return self.after.reached() | {self.after}

    for _ in range(ROUNDS // 20):
        ring = [Node() for _ in range(THREADS)]
        for at, node in enumerate(ring):
            node.after = ring[at - 1]
        found = crowd(lambda n, ring=ring: (ring[n].reached(), *(node.token() for node in ring)))
        assert set(found) == {(frozenset(ring), *(node.token() for node in ring))}


if __name__ == "__main__":
    sys.setswitchinterval(1e-5)
    globals()[sys.argv[1]]()
    print("with the GIL" if getattr(sys, "_is_gil_enabled", lambda: True)() else "without")
