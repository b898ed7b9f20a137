"""redis-pool-count: see case.json."""

import os
import sys
import threading
import types

sys.modules["distutils"] = types.ModuleType("distutils")
sys.modules["distutils.version"] = types.SimpleNamespace(StrictVersion=str)

from redis import ConnectionPool

TIMEOUT = 60


class Stub:
    def __init__(self, **options):
        self.pid = os.getpid()

    def connect(self):
        pass

    def can_read(self):
        return False


def take(n, i, pool, held):
    held[n].append(pool.get_connection("GET"))
    if i % 3 == 2:
        pool.release(held[n].pop())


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


def repeat(n, step, count, *args):
    """Call step(n, i, *args) `count` times and return the names of the exceptions."""
    errors = []
    for i in range(count):
        try:
            step(n, i, *args)
        except Exception as exc:
            errors.append(type(exc).__name__)
    return errors


def report(errors):
    problems = [error for own in errors for error in own]
    print(len(problems), "problems", sorted(set(problems))[:3])


def main():
    pool = ConnectionPool(connection_class=Stub, max_connections=1000)
    held = [[] for _ in range(4)]
    errors = run_threads(repeat, 4, take, 30, pool, held)
    made = len(pool._available_connections) + len(pool._in_use_connections)
    report([*errors, ["lost count"] * (made - pool._created_connections)])


if __name__ == "__main__":
    main()
