"""Programs of many short tasks, one for each sort of task. speed.py measures their growth."""

COUNT = 10_000
LIBRARY = """
class Tally:
    total = 0
    def add(self):
        self.total += 1
"""
PRELUDE = """
import asyncio, sys
from tally import Tally
count, tally = int(sys.argv[1]), Tally()
"""
PROGRAMS = {
    "asyncio, all at once": """
async def task():
    await asyncio.sleep(0)
    tally.add()
async def main():
    async with asyncio.TaskGroup() as group:
        for _ in range(count):
            group.create_task(task())
asyncio.run(main())
""",
    "asyncio, all waiting for a lock": """
async def task(lock):
    async with lock:
        await asyncio.sleep(0)
        tally.add()
    await asyncio.sleep(0.01)
async def main():
    lock = asyncio.Lock()
    await asyncio.gather(*[task(lock) for _ in range(count)])
asyncio.run(main())
""",
    "asyncio, 100 at a time": """
async def task(lock, results):
    async with lock:
        await asyncio.sleep(0)
        tally.add()
    results.put_nowait(1)
async def collect(results):
    for _ in range(count):
        await results.get()
async def main():
    lock, results = asyncio.Lock(), asyncio.Queue()
    collector = asyncio.create_task(collect(results))
    for _ in range(count // 100):
        await asyncio.gather(*[task(lock, results) for _ in range(100)])
    await collector
asyncio.run(main())
""",
    "jobs of a pool": """
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(4) as pool:
    for future in [pool.submit(tally.add) for _ in range(count)]:
        future.result()
""",
    "gevent": """
import gevent, gevent.pool
def task():
    gevent.sleep(0)
    tally.add()
pool = gevent.pool.Pool(100)
for _ in range(count):
    pool.spawn(task)
pool.join()
""",
    "calls in an audit": """
for _ in range(10 * count):
    tally.add()
    Tally().add()
""",
}
