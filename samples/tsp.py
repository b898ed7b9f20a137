"""A branch-and-bound solver for the travelling-salesman problem.

Workers take the most promising partial tour from a shared queue and put back those of its
extensions that could still beat the shared best tour.
"""

import heapq
import itertools
import math
import random
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

SEED = 3
WORKERS = 3
CITIES = 7

Route = tuple[int, ...]


class Tour(NamedTuple):
    """A route from city 0. No round trip that starts with it is shorter than `bound`."""

    bound: int
    route: Route


class Map:
    """The distances between random cities. It never changes, so it needs no lock."""

    def __init__(self, rng: random.Random) -> None:
        points = [(rng.randrange(100), rng.randrange(100)) for _ in range(CITIES)]
        self.distance = [[round(math.dist(a, b)) for b in points] for a in points]

    def length(self, route: Route) -> int:
        return sum(self.distance[a][b] for a, b in itertools.pairwise(route))

    def tour(self, route: Route) -> Tour:
        """Bound a route: each city still to be left costs at least its shortest way out."""
        unvisited = [city for city in range(CITIES) if city not in route]
        rest = sum(
            min(self.distance[city][to] for to in (*unvisited, 0) if to != city)
            for city in (route[-1], *unvisited)
        )
        return Tour(self.length(route) + rest, route)


class BestTour:
    """The shortest round trip so far."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.length = sys.maxsize
        self.route: Route = ()

    def beaten_by(self, length: int) -> bool:
        with self.lock:
            return length < self.length

    def offer(self, length: int, route: Route) -> None:
        with self.lock:
            if length < self.length:
                self.length = length
                self.route = route

    def result(self) -> tuple[int, Route]:
        with self.lock:
            return self.length, self.route


class TourQueue:
    """Partial tours, lowest bound first, and the number that workers are still extending."""

    def __init__(self, first: Tour) -> None:
        self.changed = threading.Condition()
        self.heap = [first]
        self.busy = 0

    def put(self, tour: Tour) -> None:
        with self.changed:
            heapq.heappush(self.heap, tour)
            self.changed.notify()

    def take(self) -> Tour | None:
        """Return the next tour, or None once the search is over."""
        with self.changed:
            # An empty queue is not the end while a busy worker may refill it.
            while not self.heap and self.busy:
                self.changed.wait()
            if not self.heap:
                return None
            self.busy += 1
            return heapq.heappop(self.heap)

    def finish(self) -> None:
        with self.changed:
            self.busy -= 1
            if not self.busy:
                self.changed.notify_all()


def extend(tour: Tour, cities: Map, queue: TourQueue, best: BestTour) -> None:
    for city in range(CITIES):
        if city in tour.route:
            continue
        longer = cities.tour((*tour.route, city))
        if len(longer.route) == CITIES:
            # Only the way home is left, so the bound is exact.
            best.offer(longer.bound, (*longer.route, 0))
        elif best.beaten_by(longer.bound):
            queue.put(longer)


def solve(cities: Map, queue: TourQueue, best: BestTour, start: threading.Barrier) -> None:
    start.wait()
    while (tour := queue.take()) is not None:
        try:
            # The best tour only gets shorter, so a stale answer costs time and nothing else.
            if best.beaten_by(tour.bound):
                extend(tour, cities, queue, best)
        finally:
            queue.finish()
        time.sleep(0)


def brute_force(cities: Map) -> int:
    return min(cities.length((0, *order, 0)) for order in itertools.permutations(range(1, CITIES)))


def main() -> None:
    cities = Map(random.Random(SEED))
    queue, best = TourQueue(cities.tour((0,))), BestTour()
    start = threading.Barrier(WORKERS)
    with ThreadPoolExecutor(WORKERS) as pool:
        futures = [pool.submit(solve, cities, queue, best, start) for _ in range(WORKERS)]
    for future in futures:
        future.result()

    length, route = best.result()
    assert sorted(route[1:]) == list(range(CITIES))
    assert length == cities.length(route) == brute_force(cities)
    print(f"tsp: the shortest tour of {CITIES} cities has length {length}")


if __name__ == "__main__":
    main()
