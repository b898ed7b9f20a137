"""The bounded, history and lockable buffers of Jeeg.

Each subclass changes when methods may run, and repeats no method body to do so.
"""

from collections import deque
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

from atomicinfer.runtime import atomic_set, event, guard, guarded, super_guard

ITEMS = 40


@atomic_set("items", "log")
class Buffer:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.items: deque[int] = deque()
        self.log: list[str] = []  # only for the assertions; no guard reads it

    @guarded(lambda self: len(self.items) < self.capacity)
    def put(self, item: int) -> None:
        assert len(self.items) < self.capacity
        self.log.append("put")
        self.items.append(item)

    @guarded(lambda self: len(self.items) > 0)
    def get(self) -> int:
        self.log.append("get")
        return self.items.popleft()


class HistoryBuffer(Buffer):
    @guarded(~event("get") & (lambda self: len(self.items) > 0))
    def gget(self) -> int:
        """Like `get`, but never straight after one."""
        self.log.append("gget")
        return self.items.popleft()


@guard("put", super_guard & ~event("lock"))
@guard("get", super_guard & ~event("lock"))
class LockableBuffer(Buffer):
    @guarded(~event("lock"))
    def lock(self) -> None:
        self.log.append("lock")

    @guarded(True)
    def unlock(self) -> None:
        self.log.append("unlock")


def produce(buffer: Buffer, count: int) -> None:
    for item in range(count):
        buffer.put(item)


def consume(buffer: Buffer, count: int) -> list[int]:
    return [buffer.get() for _ in range(count)]


def bounded(pool: ThreadPoolExecutor) -> None:
    buffer = Buffer(3)
    consumers = [pool.submit(consume, buffer, ITEMS // 2) for _ in range(2)]
    pool.submit(produce, buffer, ITEMS).result()
    assert sorted(item for each in consumers for item in each.result()) == list(range(ITEMS))


def history(pool: ThreadPoolExecutor) -> None:
    # With room for one item, a put follows every get, so gget cannot be left waiting for good.
    buffer = HistoryBuffer(1)
    plain = pool.submit(consume, buffer, ITEMS // 2)
    choosy = pool.submit(lambda: [buffer.gget() for _ in range(ITEMS // 2)])
    pool.submit(produce, buffer, ITEMS).result()
    assert sorted(plain.result() + choosy.result()) == list(range(ITEMS))

    buffer = HistoryBuffer(3)
    produce(buffer, 2)
    buffer.get()
    blocked = pool.submit(buffer.gget)  # although there is an item
    buffer.put(2)
    assert blocked.result() == 1
    assert buffer.log == ["put", "put", "get", "put", "gget"]


def lockable(pool: ThreadPoolExecutor) -> None:
    buffer = LockableBuffer(3)
    producer = pool.submit(produce, buffer, ITEMS)
    consumer = pool.submit(consume, buffer, ITEMS)
    for _ in range(ITEMS):
        buffer.lock()
        buffer.unlock()
    producer.result()
    assert consumer.result() == list(range(ITEMS))
    assert all(after == "unlock" for before, after in pairwise(buffer.log) if before == "lock")


def main() -> None:
    with ThreadPoolExecutor(3) as pool:
        bounded(pool)
        history(pool)
        lockable(pool)
    print(f"three buffers each passed on {ITEMS} items")


if __name__ == "__main__":
    main()
