"""pykka-actors: see case.json."""

import threading

import pykka

TIMEOUT = 60


class Adder(pykka.ThreadingActor):
    use_daemon_thread = True
    total = 0

    def on_receive(self, message):
        self.total += message
        return self.total


def worker(n, shared):
    for _ in range(5):
        own = Adder.start()
        assert own.ask(2, timeout=TIMEOUT) == 2
        shared.ask(1, timeout=TIMEOUT)
        assert pykka.ActorRegistry.get_by_urn(own.actor_urn) is own
        own.stop(timeout=TIMEOUT)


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
    shared = Adder.start()
    run_threads(worker, 3, shared)
    assert shared.ask(0, timeout=TIMEOUT) == 15
    shared.stop()


if __name__ == "__main__":
    main()
