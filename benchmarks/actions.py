"""Many active objects on four workers, beside a thread for each object.

The objects form a chain, and each passes on the tokens that it is given. Each way runs in its own
process, so that it has its own peak of memory.
"""

import argparse
import multiprocessing
import resource
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

from atomicinfer.runtime import Workers, action, atomic_set, guarded

WORKERS = 4


@atomic_set("token")
class Active:
    def __init__(self, output: Callable[[int], None]) -> None:
        self.output = output
        self.token: int | None = None

    @guarded(lambda self: self.token is None)
    def put(self, token: int) -> None:
        self.token = token

    @action(lambda self: self.token is not None)
    def pass_on(self) -> None:
        assert self.token is not None
        self.output(self.token + 1)
        self.token = None


class Threaded:
    def __init__(self, output: Callable[[int], None], tokens: int) -> None:
        self.output = output
        self.token: int | None = None
        self.changed = threading.Condition()
        self.thread = threading.Thread(target=self.pass_on, args=(tokens,), daemon=True)
        self.thread.start()

    def put(self, token: int) -> None:
        with self.changed:
            while self.token is not None:
                self.changed.wait()
            self.token = token
            self.changed.notify_all()

    def pass_on(self, tokens: int) -> None:
        for _ in range(tokens):
            with self.changed:
                while (token := self.token) is None:
                    self.changed.wait()
            self.output(token + 1)
            with self.changed:
                self.token = None
                self.changed.notify_all()


def on_workers(objects: int, tokens: int, output: Callable[[int], None]) -> None:
    with Workers(WORKERS):
        for _ in range(objects):
            output = Active(output).put
        for token in range(tokens):
            output(token)


def on_threads(objects: int, tokens: int, output: Callable[[int], None]) -> None:
    chain = []
    for _ in range(objects):
        chain.append(Threaded(output, tokens))
        output = chain[-1].put
    for token in range(tokens):
        output(token)
    for link in chain:
        link.thread.join()


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measure(way: Callable[..., None], objects: int, tokens: int) -> tuple[float, int]:
    arrived: list[int] = []
    before, start = peak_bytes(), time.perf_counter()
    way(objects, tokens, arrived.append)
    seconds = time.perf_counter() - start
    assert arrived == [objects + token for token in range(tokens)]
    return seconds, peak_bytes() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=10_000)
    parser.add_argument("--tokens", type=int, default=10)
    options = parser.parse_args()
    print(f"{options.tokens} tokens through a chain of {options.objects:,} objects")
    for label, way in ((f"{WORKERS} workers", on_workers), ("a thread per object", on_threads)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            run = process.submit(measure, way, options.objects, options.tokens)
            try:
                seconds, memory = run.result()
            except RuntimeError as error:  # the system may not allow that many threads
                print(f"{label:<20} failed: {error}")
            else:
                print(f"{label:<20} {seconds:6.2f} s {memory / 2**20:7.1f} MiB more at the peak")


if __name__ == "__main__":
    main()
