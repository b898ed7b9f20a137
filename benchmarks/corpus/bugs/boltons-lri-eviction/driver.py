"""boltons-lri-eviction: see case.json."""

import threading

from boltons.cacheutils import LRI

TIMEOUT = 60


def step(n, i, cache):
    assert cache[i % 17] == str(i % 17)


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
    report(run_threads(repeat, 4, step, 60, LRI(max_size=5, on_miss=str)))


if __name__ == "__main__":
    main()
