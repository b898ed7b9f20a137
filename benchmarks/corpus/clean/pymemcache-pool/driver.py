"""pymemcache-pool: see case.json."""

import threading
import time

from pymemcache.pool import ObjectPool

TIMEOUT = 60


class Client:
    uses = 0

    def close(self):
        self.uses = -1


def worker(n, pool):
    for i in range(30):
        with pool.get_and_release() as client:
            client.uses += 1
            time.sleep(0)
        if i % 7 == 0:
            pool.destroy(pool.get())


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
    run_threads(worker, 4, ObjectPool(Client, after_remove=Client.close, max_size=8))


if __name__ == "__main__":
    main()
