"""stdlib-sched: see case.json."""

import sched
import threading

TIMEOUT = 60


def worker(n, scheduler):
    for i in range(25):
        scheduler.enter(0, i, int)
        late = scheduler.enter(1000, i, int)
        assert scheduler.queue and not scheduler.empty()
        scheduler.cancel(late)
        scheduler.run(blocking=False)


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
    scheduler = sched.scheduler()
    run_threads(worker, 3, scheduler)
    assert scheduler.empty()


if __name__ == "__main__":
    main()
