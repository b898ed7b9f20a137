"""jinja-lru: see case.json."""

import threading

from jinja2.utils import LRUCache

TIMEOUT = 60


def worker(n, cache):
    for i in range(50):
        key = (i * i + n) % 9
        if cache.get(key) is None:
            cache[key] = str(key)
        if i % 24 == 23:
            cache.clear()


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
    run_threads(worker, 4, LRUCache(5))


if __name__ == "__main__":
    main()
