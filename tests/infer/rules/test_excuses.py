"""Each excuse turns an alarm into a note with its name, and fails for a racy twin."""

import pytest
from twins import summary, twin

from atomicinfer.infer.rules.excuses import ARGUMENTS, EXCUSES, OF_STORES
from support import alarms

CASES = {
    "no-story": """
        level = 0
        def report():
            global level
            seen = level
            level = seen + 1  # racy
            level = len(__name__)  # safe
        in_turn(lambda: report(), lambda: report())
    """,
    "same-answer": """
        prices = {"tea": 1}
        def look():
            if "tea" in prices:
                return prices["tea"]
        def change():
            del prices["tea"]  # racy
            prices["tea"] = 2  # safe
        in_turn(lambda: look(), lambda: change())
    """,
    "caught": """
        prices = {"tea": 1}
        def look():
            try:
                if "tea" in prices:
                    return prices["tea"]
            except OSError:  # racy
            except KeyError:  # safe
                return None
        in_turn(lambda: look(), lambda: prices.pop("tea"))
    """,
    "rechecked": """
        lock, pool = threading.Lock(), None
        def get():
            global pool
            if pool is None:
                with lock:
                    if True:  # racy
                    if pool is None:  # safe
                        pool = []
            pool.append(1)
        in_turn(lambda: get(), lambda: get())
    """,
    "equal-values": """
        known = {}
        def get(key):
            if key not in known:
                known[key] = []  # racy
                known[key] = key.upper()  # safe
            known[key].append(1)  # racy
            return known[key]
        in_turn(lambda: get("a"), lambda: get("a"))
    """,
    "signal": """
        class Worker:
            def run(self, job):
                self.state = job  # racy
                self.state = "running"  # safe
                print(self.state)
        worker = Worker()
        in_turn(lambda: worker.run("a"), lambda: worker.run("b"))
    """,
    "next-state": """
        lock, state = threading.Lock(), "new"
        def run():
            global state
            with lock:
                if state != "new": return
                state = "running"
                print("claimed")
            state = "done"  # safe
        def cancel():
            global state
            state = "cancelled"  # racy
        in_turn(lambda: run(), lambda: run(), lambda: cancel())
    """,
    "meant-for-all": """
        class Gauge:
            last = 0
            def set(self, value):
                self.last = value
                return self.show()
            def show(self):
                return str(self.last)
        gauge = Gauge()
        in_turn(lambda: gauge.set(1), lambda: gauge.set(2))  # racy
        in_turn(lambda: gauge.set(1), lambda: gauge.set(2), lambda: gauge.show())  # safe
    """,
    "claimed": """
        import asyncio
        busy, total = False, 0
        async def add():
            global busy, total
            while busy: await asyncio.sleep(0)  # safe
            busy = True
            total += await asyncio.sleep(0, 1)
            busy = False
        async def both():
            await asyncio.gather(add(), later())
        async def later():
            await asyncio.sleep(0.02); await add()
        asyncio.run(both())
    """,
    "woken": """
        import asyncio
        class Turnstile:
            def __init__(self):
                self.owner, self.waiters = None, []
            async def visit(self, name):
                if self.owner is not None:
                    self.waiters.append(turn := asyncio.get_running_loop().create_future())
                    await turn  # safe
                    await asyncio.sleep(0.05)  # racy
                    self.owner = name
                else:
                    self.owner = name
                await asyncio.sleep(0.01)
                self.owner = None
                if self.waiters: self.waiters.pop().set_result(None)
        async def main(gate):
            await asyncio.gather(gate.visit("ann"), gate.visit("bob"))
        asyncio.run(main(Turnstile()))
    """,
    "own-lock": """
        import library
        seen = library.Careless()  # racy
        seen = library.Careful()  # safe
        def add(key):
            seen[key] = 1
        in_turn(lambda: add("a"), lambda: add("b"))
    """,
}

LIBRARY = """
import collections.abc, threading

class Careless(collections.abc.MutableMapping):
    def __init__(self): self.data, self.lock = {}, threading.Lock()
    def __getitem__(self, key): return self.data[key]
    def __setitem__(self, key, value):
        if len(self.data) > 9:
            self.data.popitem()
        self.data[key] = value
    def __delitem__(self, key): del self.data[key]
    def __iter__(self): return iter(self.data)
    def __len__(self): return len(self.data)

class Careful(Careless):
    def __setitem__(self, key, value):
        with self.lock:
            super().__setitem__(key, value)
"""


# Those of stores are held against real servers, in tests/services.
@pytest.mark.parametrize("name", [name for name in EXCUSES if name not in OF_STORES])
def test_an_excuse_holds_for_the_safe_twin_alone(project, analyze, name):
    project.write("library.py", LIBRARY)
    safe = analyze(twin(CASES[name], "safe"), "--exclude", "library")
    assert summary(safe) == []
    messages = [each.message for each in safe.findings if each.excuse == name]
    verdict = "That is harmless" if name in ARGUMENTS else "not known to matter"
    assert messages
    assert all(verdict in each for each in messages)
    assert alarms(analyze(twin(CASES[name], "racy"), "--exclude", "library"))
