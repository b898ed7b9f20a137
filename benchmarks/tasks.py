"""How time and memory grow from 10,000 to 100,000 short tasks, for each sort of task."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

SIZES = 10_000, 100_000
PRELUDE = """
import asyncio, sys
count = int(sys.argv[1])
class Tally:
    total = 0
    def add(self):
        self.total += 1
tally = Tally()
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
}


def measure(folder: Path, *words: str) -> tuple[float, float]:
    """CPU seconds, and megabytes at the peak."""
    quiet = subprocess.DEVNULL
    child = subprocess.Popen([sys.executable, *words], cwd=folder, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = status
    if status:
        sys.exit(f"{' '.join(words)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    print("| Tasks | Plain run | Recording | Analysis | Its memory |\n|---|---|---|---|---|")
    for name, source in PROGRAMS.items():
        rows = []
        for size in SIZES:
            with tempfile.TemporaryDirectory() as temporary:
                folder, program = Path(temporary), ("app.py", str(size))
                (folder / "app.py").write_text(PRELUDE + source)
                plain, _ = measure(folder, *program)
                record, _ = measure(folder, "-m", "atomicinfer", "record", "-o", "t", *program)
                rows.append((plain, record, *measure(folder, "-m", "atomicinfer", "analyze", "t")))
        cells = [
            f"{large / small:.1f} ({large:.1f} {unit})"
            for small, large, unit in zip(*rows, ("s", "s", "s", "MB"), strict=True)
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
