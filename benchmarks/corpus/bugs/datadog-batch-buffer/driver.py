"""datadog-batch-buffer: see case.json."""

import contextlib
import socket
import threading
import time

from datadog.dogstatsd.base import DogStatsd

TIMEOUT = 60


def step(n, i, client):
    if n == 0:
        with client:
            client.increment("batched")
            time.sleep(0.002)
            client.increment("batched")
    else:
        client.increment("single")
        time.sleep(0.001)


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
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        client = DogStatsd("127.0.0.1", sink.getsockname()[1], disable_telemetry=True)
        errors = run_threads(repeat, 3, step, 30, client)
        sink.setblocking(False)
        received = 0
        with contextlib.suppress(BlockingIOError):
            while True:
                received += len(sink.recv(65536).split())
        report([*errors, ["lost or repeated metric"] * abs(120 - received)])


if __name__ == "__main__":
    main()
