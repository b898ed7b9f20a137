"""The program behind the files in this folder. It uses the events that version 2 added."""

import asyncio
import functools
import threading
from concurrent.futures import ThreadPoolExecutor


class Till:
    def __init__(self):
        self.lock, self.closed = threading.Lock(), threading.Event()
        self.cash = self.sales = 0

    @functools.cached_property
    def prices(self):
        return {"tea": 3}

    async def take(self, item):
        self.cash += await asyncio.sleep(0, self.prices[item])

    def count(self):
        self.sales += 1

    def close(self):
        with self.lock:
            self.closed.set()

    def await_closing(self):
        with self.lock:
            self.closed.wait()


async def main(till):
    await asyncio.gather(till.take("tea"), asyncio.create_task(till.take("tea"), name="second"))


till = Till()
asyncio.run(main(till))
with ThreadPoolExecutor(2) as pool:
    pool.submit(till.count)
    pool.submit(till.count)
waiter = threading.Timer(0.2, till.await_closing)
waiter.start()
till.close()
waiter.join()
