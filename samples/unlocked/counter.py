"""A counter without a lock. Two threads can read the same value, and one increment is lost."""

import threading

WORKERS = 2
ROUNDS = 20


class Counter:
    def __init__(self) -> None:
        self.value = 0

    def increment(self) -> None:
        value = self.value
        self.value = value + 1

    def current(self) -> int:
        return self.value

    def reset(self) -> None:
        self.value = 0


def work(counter: Counter) -> None:
    for _ in range(ROUNDS):
        counter.increment()


def main() -> None:
    counter = Counter()
    threads = [threading.Thread(target=work, args=(counter,)) for _ in range(WORKERS)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert counter.current() == WORKERS * ROUNDS, "an increment was lost"
    print(f"counter: counted to {counter.current()}")


if __name__ == "__main__":
    main()
