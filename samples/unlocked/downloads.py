"""A download manager without locks. Two threads can get the same URL before either removes it."""

import threading

WORKERS = 2
URLS = [f"/page/{number}" for number in range(20)]


class List:
    """The first `length` slots of `entries` are in use."""

    def __init__(self) -> None:
        self.length = 0
        self.entries: list[str | None] = [None] * 4

    def size(self) -> int:
        return self.length

    def get(self, index: int) -> str | None:
        return self.entries[index] if index < self.length else None

    def add(self, entry: str) -> None:
        if self.length == len(self.entries):
            self.entries = self.entries + [None] * self.length
        self.entries[self.length] = entry
        self.length += 1

    def remove(self, index: int) -> None:
        if index < self.length:
            self.length -= 1
            for slot in range(index, self.length):
                self.entries[slot] = self.entries[slot + 1]
            self.entries[self.length] = None


class DownloadManager:
    """Should hand out each queued URL exactly once."""

    def __init__(self) -> None:
        self.urls = List()

    def enqueue(self, url: str) -> None:
        self.urls.add(url)

    def download_next(self) -> str | None:
        url = self.urls.get(0)
        if url is not None:
            self.urls.remove(0)
        return url

    def pending(self) -> int:
        return self.urls.size()


def work(manager: DownloadManager, downloaded: list[str]) -> None:
    for _ in range(len(URLS) // WORKERS):
        if (url := manager.download_next()) is not None:
            downloaded.append(url)


def main() -> None:
    manager = DownloadManager()
    for url in URLS:
        manager.enqueue(url)
    shares: list[list[str]] = [[] for _ in range(WORKERS)]
    threads = [threading.Thread(target=work, args=(manager, share)) for share in shares]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    downloaded = [url for share in shares for url in share]
    assert sorted(downloaded) == sorted(URLS), "a URL was downloaded twice, or never"
    print(f"downloads: {len(downloaded)} URLs, {manager.pending()} left")


if __name__ == "__main__":
    main()
