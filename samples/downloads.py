"""A download manager and the list it keeps its URLs in.

A list's `length` and `entries` must change together. The manager extends that promise to
its own methods: nobody may change `urls` between its `get` and its `remove`.
"""

from __future__ import annotations

import random
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

SEED = 1
WORKERS = 3
ROUNDS = 6
URLS_PER_ROUND = 4


class List:
    """A growable array of strings: the first `length` slots of `entries` are in use."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.length = 0
        self.entries: list[str | None] = [None] * 4

    def size(self) -> int:
        with self.lock:
            return self.length

    def get(self, index: int) -> str | None:
        with self.lock:
            return self.entries[index] if 0 <= index < self.length else None

    def add(self, entry: str | None) -> None:
        with self.lock:
            if self.length == len(self.entries):
                self.entries = self.entries + [None] * self.length
            self.entries[self.length] = entry
            self.length += 1

    def add_all(self, other: List) -> None:
        # Ordered by id, so that a.add_all(b) cannot deadlock with b.add_all(a).
        with min(self.lock, other.lock, key=id), max(self.lock, other.lock, key=id):
            for index in range(other.length):
                self.add(other.entries[index])

    def remove(self, index: int) -> None:
        with self.lock:
            if not 0 <= index < self.length:
                raise IndexError(index)
            self.length -= 1
            for slot in range(index, self.length):
                self.entries[slot] = self.entries[slot + 1]
            self.entries[self.length] = None

    def clear(self) -> None:
        with self.lock:
            self.entries = [None] * len(self.entries)
            self.length = 0


class DownloadManager:
    """Hands out each queued URL exactly once."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.urls = List()

    def enqueue_all(self, batch: List) -> None:
        with self.lock:
            self.urls.add_all(batch)

    def download_next(self) -> str | None:
        with self.lock:
            url = self.urls.get(0)
            if url is not None:
                self.urls.remove(0)
            return url

    def pending(self) -> int:
        with self.lock:
            return self.urls.size()


def urls_found(worker: int, turn: int) -> list[str]:
    rng = random.Random(f"{SEED}/{worker}/{turn}")
    return [f"/{worker}/{turn}/{n}.{rng.choice(['html', 'png'])}" for n in range(URLS_PER_ROUND)]


def work(
    worker: int, manager: DownloadManager, pages: List, images: List, barrier: threading.Barrier
) -> list[str]:
    """Collect URLs into the shared batches, then help to download them, round after round."""
    downloaded = []
    barrier.wait()
    for turn in range(ROUNDS):
        for found in urls_found(worker, turn):
            (pages if found.endswith(".html") else images).add(found)
            time.sleep(0)

        # Everyone stops adding: a URL that came between the copy and the clear would be lost.
        barrier.wait()
        for offset, batch in enumerate((pages, images)):
            if (turn + offset) % WORKERS == worker:
                manager.enqueue_all(batch)
                batch.clear()
        barrier.wait()

        while (url := manager.download_next()) is not None:
            downloaded.append(url)
            time.sleep(0)
    return downloaded


def main() -> None:
    manager, pages, images = DownloadManager(), List(), List()
    barrier = threading.Barrier(WORKERS)
    with ThreadPoolExecutor(WORKERS) as pool:
        futures = [pool.submit(work, n, manager, pages, images, barrier) for n in range(WORKERS)]
        done, _ = wait(futures, return_when=FIRST_EXCEPTION)
        barrier.abort()  # If a worker failed, the others must not wait for it.
    downloaded = [url for future in done for url in future.result()]

    expected = [
        url for n in range(WORKERS) for turn in range(ROUNDS) for url in urls_found(n, turn)
    ]
    assert sorted(downloaded) == sorted(expected)
    assert manager.pending() == pages.size() == images.size() == 0
    print(f"downloads: {len(downloaded)} URLs, each downloaded once")


if __name__ == "__main__":
    main()
