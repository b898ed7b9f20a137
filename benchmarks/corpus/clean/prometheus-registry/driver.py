"""prometheus-registry: see case.json."""

import threading

from prometheus_client import CollectorRegistry, Counter, Gauge

TIMEOUT = 60


def worker(n, registry, hits):
    for i in range(12):
        hits.labels(str(i % 4)).inc()
        gauge = Gauge(f"own_{n}_{i}", "temporary", registry=registry)
        gauge.set(i)
        assert list(registry.collect())
        registry.unregister(gauge)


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
    registry = CollectorRegistry()
    run_threads(worker, 3, registry, Counter("hits", "hits", ["path"], registry=registry))


if __name__ == "__main__":
    main()
