"""responses-registry-pop: see case.json."""

import socket
import threading

import requests
import responses

TIMEOUT = 60


def step(n, i, url, bodies):
    with requests.Session() as session:
        session.trust_env = False
        bodies[n].append(session.get(url, timeout=5).text)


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
    with socket.socket() as own, responses.RequestsMock(assert_all_requests_are_fired=False) as fake:
        own.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{own.getsockname()[1]}/job"
        for i in range(24):
            fake.add("GET", url, body=str(i))
        bodies = [[] for _ in range(3)]
        errors = run_threads(repeat, 3, step, 8, url, bodies)
        report([*errors, ["wrong response"] * (24 - len({b for own in bodies for b in own}))])


if __name__ == "__main__":
    main()
