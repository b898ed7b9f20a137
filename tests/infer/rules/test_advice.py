"""Advice does no harm, and an alarm that may be the test's doing says so."""

import pytest
from twins import only_alarm

from support import alarms

COUNTER = """
    from unittest import mock
    class Counter:
        def __init__(self, lock):
            self.lock, self.count = lock, 0
        def bump(self):
            with self.lock:
                self._bump()
        def _bump(self):
            self.count += 1
"""


@pytest.mark.parametrize(("lock", "hangs"), [("Lock", True), ("RLock", False)])
def test_a_plain_lock_is_never_to_be_taken_twice(analyze, lock, hangs):
    fix = only_alarm(
        analyze(f"""
            class Stock:
                def __init__(self):
                    self.lock, self.count = threading.{lock}(), 5
                def set(self, count):
                    with self.lock:
                        self.count = count
            def sell(stock):
                stock.set(stock.count - 1)
            stock = Stock()
            in_turn(lambda: sell(stock), lambda: sell(stock))
        """)
    ).fix
    assert ("would hang" in fix, fix.startswith("Hold Stock.lock")) == (hangs, not hangs)


def test_advice_closes_no_cycle(analyze):
    analysis = analyze("""
        outer, inner, total = threading.Lock(), threading.Lock(), 0
        def rate():
            with outer:
                return 2
        def careless():
            global total
            total += rate()
        def careful():
            global total
            with outer, inner:
                pass
            with inner:
                total += 1
        in_turn(lambda: careful(), lambda: careful(), lambda: careless())
    """)
    assert only_alarm(analysis).fix.startswith("Take app.outer and then app.inner")


def test_a_copy_is_not_offered_if_a_bug_would_stay(analyze):
    analysis = analyze("""
        cache = dict.fromkeys("abc")
        def evict():
            del cache[next(iter(cache))]
        in_turn(lambda: evict(), lambda: evict())
    """)
    assert "copy" not in only_alarm(analysis).fix


def test_different_locks_are_called_different(analyze):
    analysis = analyze("""
        locks, total = {"a": threading.Lock(), "b": threading.Lock()}, [0]
        def work(name):
            with locks[name]:
                total[0] += 1
        in_turn(lambda: work("a"), lambda: work("b"), lambda: work("a"))
    """)
    alarm = only_alarm(analysis)
    assert "different locks" in alarm.message
    assert alarm.fix.startswith("Add a lock")


def test_a_mocked_lock_is_named(analyze):
    calls = "    counter = Counter(mock.MagicMock()); in_turn(counter.bump, counter.bump)"
    source = COUNTER.replace("self._bump()", "self.count += 1") + calls
    alarm = only_alarm(analyze(source))
    assert alarm.severity == "warning"
    assert "may be a mock" in alarm.message


def test_who_calls_a_private_method_unlocked_is_blamed(project, analyze):
    project.write("test_counter.py", "def test(counter):\n    counter._bump()\n")
    calls = """
    import test_counter
    counter = Counter(threading.Lock())
    in_turn(counter.bump, counter.bump, lambda: test_counter.test(counter))
    """
    alarm = only_alarm(analyze(COUNTER + calls))
    assert (alarm.severity, alarm.position.file) == ("warning", "test_counter.py")
    assert "calls the private Counter._bump" in alarm.message


def test_state_of_tests_is_a_warning_and_comes_last(project, analyze):
    project.write("test_it.py", "calls = 0\ndef spy():\n    global calls\n    calls += 1\n")
    analysis = analyze("""
        import test_it
        pool = None
        def work():
            global pool
            test_it.spy()
            if pool is None:
                pool = []
            pool.append(1)
        in_turn(lambda: work(), lambda: work())
    """)
    own, tests = alarms(analysis)
    assert (own.fields, tests.fields) == (("app.pool",), ("test_it.calls",))
    assert tests.severity == "warning"
    assert "Test code" in tests.message
