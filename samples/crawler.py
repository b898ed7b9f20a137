"""A web crawler with several download threads, and a small site on loopback for it to crawl.

Only the bookkeeping is locked. No lock is held during a download, so downloads overlap.
"""

import random
import re
import socketserver
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler

SEED = 4
WORKERS = 3
PAGES = 20
HOST = "127.0.0.1"
LINK = re.compile(r'href="([^"]+)"')


def build_site(rng: random.Random) -> dict[str, str]:
    """Link the pages as a binary tree, so that all are reachable, and add random cross links."""
    site = {}
    for page in range(PAGES):
        children = [child for child in (2 * page + 1, 2 * page + 2) if child < PAGES]
        targets = children + rng.sample(range(PAGES), 2)
        site[f"/{page}"] = "".join(f'<a href="/{to}">page {to}</a>' for to in targets)
    return site


SITE = build_site(random.Random(SEED))


class SiteHandler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        if self.path not in SITE:
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        body = SITE[self.path].encode()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Stay quiet: the default logs every request."""


class DownloadQueue:
    """Each path that was `seen` is `waiting`, `active` or done with."""

    def __init__(self, first: str) -> None:
        self.changed = threading.Condition()
        self.seen = {first}
        self.waiting = deque([first])
        self.active: set[str] = set()

    def schedule(self, path: str) -> None:
        with self.changed:
            if path not in self.seen:
                self.seen.add(path)
                self.waiting.append(path)
                self.changed.notify()

    def take(self) -> str | None:
        """Return the next path, or None once the crawl is over."""
        with self.changed:
            # An active download may still turn up new links.
            while not self.waiting and self.active:
                self.changed.wait()
            if not self.waiting:
                return None
            path = self.waiting.popleft()
            self.active.add(path)
            return path

    def finish(self, path: str) -> None:
        with self.changed:
            self.active.remove(path)
            if not self.active:
                self.changed.notify_all()


class Mirror:
    """The downloaded pages and their total size."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pages: dict[str, str] = {}
        self.size = 0

    def save(self, path: str, page: str) -> None:
        with self.lock:
            assert path not in self.pages, f"{path} was downloaded twice"
            self.pages[path] = page
            self.size += len(page)

    def snapshot(self) -> tuple[dict[str, str], int]:
        with self.lock:
            return dict(self.pages), self.size


class Spider:
    """One object, run by all the download threads."""

    def __init__(self, port: int, queue: DownloadQueue, mirror: Mirror) -> None:
        self.port = port
        self.queue = queue
        self.mirror = mirror

    def run(self, start: threading.Barrier) -> None:
        start.wait()
        while (path := self.queue.take()) is not None:
            try:
                page = self.download(path)
                self.mirror.save(path, page)
                for link in LINK.findall(page):
                    self.queue.schedule(link)
            finally:
                self.queue.finish(path)
            time.sleep(0)

    def download(self, path: str) -> str:
        connection = HTTPConnection(HOST, self.port)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            if response.status != HTTPStatus.OK:
                raise OSError(f"GET {path}: {response.status} {response.reason}")
            return response.read().decode()
        finally:
            connection.close()


def crawl(port: int) -> Mirror:
    mirror = Mirror()
    spider = Spider(port, DownloadQueue("/0"), mirror)
    start = threading.Barrier(WORKERS)
    with ThreadPoolExecutor(WORKERS) as pool:
        futures = [pool.submit(spider.run, start) for _ in range(WORKERS)]
    for future in futures:
        future.result()
    return mirror


def main() -> None:
    # HTTPServer would add only a look-up of the host's name, which can take seconds.
    with socketserver.ThreadingTCPServer((HOST, 0), SiteHandler) as server:
        serving = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01})
        serving.start()
        try:
            pages, size = crawl(server.server_address[1]).snapshot()
        finally:
            server.shutdown()
            serving.join()

    assert pages == SITE
    assert size == sum(len(page) for page in SITE.values())
    print(f"crawler: mirrored {len(pages)} pages, {size} characters")


if __name__ == "__main__":
    main()
