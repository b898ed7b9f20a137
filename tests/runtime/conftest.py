import threading
import time
from concurrent.futures import Future

import pytest

from atomicinfer.runtime import _waits, holding
from atomicinfer.runtime._classes.state import state_of
from atomicinfer.runtime._sets.locks import give_back
from atomicinfer.runtime._views import locks as view_locks


class Threads:
    """Forces schedules. Every wait has a time-out, and a stuck thread does not stop the run."""

    timeout = 30

    def start(self, function, *args):
        future = Future()

        def run():
            try:
                future.set_result(function(*args))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future

    def run(self, function, *args):
        return self.start(function, *args).result(self.timeout)

    def together(self, *functions):
        return [each.result(self.timeout) for each in [self.start(f) for f in functions]]

    def hold(self, *args):
        """Holds something in another thread, until the returned function is called."""
        inside, leave = threading.Event(), threading.Event()

        def stay():
            with holding(*args):
                inside.set()
                assert leave.wait(self.timeout)

        future = self.start(stay)
        assert inside.wait(self.timeout)
        return lambda: (leave.set(), future.result(self.timeout))

    def busy(self, obj):
        """The sets and views of `obj` that a new thread would have to wait for."""
        state = state_of(obj)

        def is_busy(name):
            if name in state.locks:
                lock = state.locks[name].current()
                got = lock.raw.acquire(False)
            else:
                lock = view_locks.Request({state.views: state.layout.modes[name]})
                got = lock.acquire(False)
            give_back([lock])
            return not got

        return self.run(lambda: set(filter(is_busy, [*state.locks, *state.layout.views])))

    def queue_length(self):
        return len(_waits.for_views)

    def await_queue(self, length):
        self.until(lambda: self.queue_length() == length)

    def until(self, condition):
        deadline = time.monotonic() + self.timeout
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.001)


@pytest.fixture
def threads():
    return Threads()


@pytest.fixture(autouse=True)
def _no_debug_mode(monkeypatch):
    monkeypatch.delenv("ATOMICINFER_DEBUG", raising=False)
