"""cheroot-selector-map: see case.json."""

import socket
import threading
import time
import types

from cheroot.connections import ConnectionManager

TIMEOUT = 60


class Idle:
    def __init__(self):
        self.socket, self.peer = socket.socketpair()
        self.rfile = types.SimpleNamespace(has_data=bool)

    def close(self):
        self.socket.close()
        self.peer.close()


def step(n, i, manager):
    if n == 0:
        manager.expire()
    else:
        manager.put(Idle())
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
    listener = Idle()
    manager = ConnectionManager(types.SimpleNamespace(socket=listener.socket, timeout=600))
    report(run_threads(repeat, 3, step, 25, manager))
    manager.close()


if __name__ == "__main__":
    main()
