"""ratelimit-window: see case.json."""

import itertools
import threading

from ratelimit import RateLimitException, limits

TIMEOUT = 60


def worker(n, limited):
    for _ in range(40):
        try:
            limited()
        except RateLimitException:
            pass


def run_threads(worker, count, *args):
    """Call worker(n, *args) in `count` threads and return the results."""
    start = threading.Barrier(count)

    def body(n, box):
        start.wait(TIMEOUT)
        box.append(worker(n, *args))

    boxes = [[] for _ in range(count)]
    threads = [
        threading.Thread(target=body, args=(n, box), daemon=True)
        for n, box in enumerate(boxes)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(TIMEOUT)
    assert all(boxes), "a worker failed or did not finish"
    return [box[0] for box in boxes]


def main():
    run_threads(worker, 4, limits(calls=5, period=9, clock=itertools.count().__next__)(lambda: 1))


if __name__ == "__main__":
    main()
