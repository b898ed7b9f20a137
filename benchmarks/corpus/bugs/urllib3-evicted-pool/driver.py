"""urllib3-evicted-pool: see case.json."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import urllib3

TIMEOUT = 60


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(204)
        self.end_headers()

    def log_message(self, *args):
        pass


def step(n, i, manager, ports):
    manager.request("GET", f"http://127.0.0.1:{ports[(n + i) % 3]}/", retries=False, timeout=10)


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
    servers = [ThreadingHTTPServer(("127.0.0.1", 0), Handler) for _ in range(3)]
    for server in servers:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    ports = [server.server_address[1] for server in servers]
    report(run_threads(repeat, 3, step, 8, urllib3.PoolManager(num_pools=2), ports))
    for server in servers:
        server.shutdown()
        server.server_close()


if __name__ == "__main__":
    main()
