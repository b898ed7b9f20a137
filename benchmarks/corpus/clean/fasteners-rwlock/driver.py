"""fasteners-rwlock: see case.json."""

import threading
import time

from fasteners import ReaderWriterLock

TIMEOUT = 60


def worker(n, lock):
    for i in range(25):
        with lock.write_lock() if (i + n) % 3 == 0 else lock.read_lock():
            time.sleep(0)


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
    run_threads(worker, 4, ReaderWriterLock())


if __name__ == "__main__":
    main()
