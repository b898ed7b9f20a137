"""stdlib-cookiejar: see case.json."""

import email
import threading
import types
from http.cookiejar import CookieJar
from urllib.request import Request

TIMEOUT = 60


def worker(n, jar):
    for i in range(10):
        request = Request(f"http://site{i % 3}.test/")
        headers = email.message_from_string(f"Set-Cookie: c{n}={i}; Max-Age=600\n\n")
        jar.extract_cookies(types.SimpleNamespace(info=lambda: headers), request)
        jar.add_cookie_header(request)
        assert f"c{n}={i}" in request.get_header("Cookie")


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
    run_threads(worker, 3, CookieJar())


if __name__ == "__main__":
    main()
