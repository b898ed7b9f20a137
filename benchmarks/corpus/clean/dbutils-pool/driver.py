"""dbutils-pool: see case.json."""

import sqlite3
import threading

from dbutils.pooled_db import PooledDB

TIMEOUT = 60


def worker(n, pool):
    for i in range(15):
        with pool.connection(shareable=False) as connection:
            cursor = connection.cursor()
            cursor.execute("select ?", (i,))
            assert cursor.fetchone() == (i,)
            cursor.close()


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
    pool = PooledDB(
        sqlite3, maxconnections=2, blocking=True, database=":memory:", check_same_thread=False
    )
    run_threads(worker, 4, pool)
    pool.close()


if __name__ == "__main__":
    main()
