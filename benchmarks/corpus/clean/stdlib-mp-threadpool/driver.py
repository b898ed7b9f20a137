"""stdlib-mp-threadpool: see case.json."""

import threading
import time
from multiprocessing.pool import ThreadPool

TIMEOUT = 60


def uneven(i):
    time.sleep(0.01 if i == 0 else 0)  # so that results arrive out of order
    return i


def worker(n, pool):
    for _ in range(4):
        assert list(pool.imap(uneven, range(8))) == list(range(8))
        assert pool.map(abs, range(6), 2) == list(range(6))
        assert pool.apply_async(abs, (-n,)).get(TIMEOUT) == n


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
    pool = ThreadPool(2)
    run_threads(worker, 3, pool)
    pool.close()
    pool.join()


if __name__ == "__main__":
    main()
