"""Circular attributes reach the least fixed point, whatever the schedule."""

import itertools
import random
import threading
from functools import partial

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from atomicinfer.runtime import circular, memoised
from atomicinfer.runtime._attributes import fixpoint

SIZE = 6
nodes = st.integers(0, SIZE - 1)
small_sets = st.frozensets(st.integers(0, 3), max_size=2)
# A term: the node to test, what it must hold, the node to read then, and whether to shift that.
terms = st.tuples(nodes, small_sets, nodes, st.booleans())
systems = st.lists(st.tuples(small_sets, st.lists(terms, max_size=3)), min_size=SIZE, max_size=SIZE)


def apply(equation, read):
    """A monotonic equation whose dependencies grow with the values."""
    value, own_terms = equation
    for tested, needed, source, shifts in own_terms:
        if needed <= read(tested):
            value |= {min(each + shifts, 5) for each in read(source)}
    return value


def sequential_fixed_point(system):
    values = [frozenset()] * SIZE
    while (after := [apply(each, values.__getitem__) for each in system]) != values:
        values = after
    return values


class Turns:
    """Runs one thread at a time, and lets a seed choose the next at each `switch`."""

    def __init__(self, count, number, timeout):
        self.random, self.timeout = random.Random(number), timeout
        self.gates = [threading.Semaphore(0) for _ in range(count)]
        self.running, self.alive = self.gates[0], list(self.gates)
        self.running.release()

    def run(self, index, function):
        assert self.gates[index].acquire(timeout=self.timeout)
        try:
            return function()
        finally:
            self.alive.remove(self.running)
            self.hand_over()

    def hand_over(self):
        if self.alive:
            self.running = self.random.choice(self.alive)
            self.running.release()

    def switch(self):
        if self.alive and self.random.random() < 0.3:
            own = self.running
            self.hand_over()
            assert own.acquire(timeout=self.timeout)


@pytest.mark.parametrize("room", [None, 1, 3])
@seed(2017)
@settings(
    max_examples=150,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(systems, st.sets(nodes), st.lists(nodes, min_size=1, max_size=3), st.integers())
def test_threads_reach_the_sequential_fixed_point(
    threads, monkeypatch, room, system, indirect, starts, schedule
):
    if room:  # the stack is deep at every call, or at every third
        calls = itertools.count()
        monkeypatch.setattr(fixpoint, "_is_deep", lambda: next(calls) % room == 0)
    turns = Turns(len(starts), schedule, threads.timeout)

    class Solver:
        @circular(frozenset())
        def value(self, node):
            return apply(system[node], self.read)

        @memoised
        def plain(self, node):
            value = self.value(node)
            turns.switch()
            return value

        def read(self, node):
            turns.switch()
            value = self.plain(node) if node in indirect else self.value(node)
            turns.switch()
            return value

        def query(self, start):
            return {node: self.read(node) for node in (*range(start, SIZE), *range(start))}

    solver = Solver()
    queries = [partial(turns.run, n, partial(solver.query, at)) for n, at in enumerate(starts)]
    answers = threads.together(*queries)
    for node, expected in enumerate(sequential_fixed_point(system)):
        assert solver.plain(node) == expected
        assert all(answer[node] is solver.value(node) for answer in answers)


def test_a_thread_goes_on_from_the_approximation_of_one_that_is_stuck(threads):
    stuck, resume, seen = threading.Event(), threading.Event(), []

    @circular(0)
    def height():
        seen.append(below := height())
        if below == 3 and not stuck.is_set():
            stuck.set()
            assert resume.wait(threads.timeout)
        return min(below + 1, 5)

    first = threads.start(height)
    assert stuck.wait(threads.timeout)
    assert threads.run(height) == 5
    resume.set()
    assert first.result(threads.timeout) == 5
    assert seen == [0, 1, 2, 3, 3, 4, 5]


def test_a_cycle_is_finished_before_another_reads_it():
    @circular(0)
    def height():
        return min(height() + 1, 3)

    @memoised
    def is_low():
        return height() < 3

    @circular(False)
    def alarm():
        return alarm() or is_low()

    assert (alarm(), is_low()) == (False, False)


def test_an_object_made_during_a_loop_keeps_its_identity():
    @memoised
    def token():
        return object()

    @circular(frozenset())
    def tokens():
        return tokens() | {token()}

    assert tokens() == {token()}


def test_an_exception_leaves_no_approximation_as_final():
    failures = [KeyError()]

    @memoised
    def successor():
        return height() + 1

    @circular(0)
    def height():
        if successor() == 3 and failures:
            raise failures.pop()
        return min(successor(), 5)

    with pytest.raises(KeyError):
        height()
    assert (successor(), height()) == (6, 5)


def test_plain_attributes_on_a_cycle_are_reused_within_an_iteration():
    calls = []

    @memoised
    def diamond(depth):
        calls.append(depth)
        return max(diamond(depth - 1), diamond(depth - 1)) if depth else height()

    @circular(0)
    def height():
        return min(diamond(12) + 1, 2)

    assert height() == 2
    assert len(calls) == 3 * 13


LONG = 10_000


@pytest.mark.parametrize("spacing", [1, 2, LONG])
def test_a_cycle_may_be_longer_than_the_stack(spacing):
    runs = []

    def equation(node):
        runs.append(node)
        after = (node + 1) % LONG
        return (plain if after % spacing else reached)(after) | ({node} & {0, 77, LONG - 1})

    reached, plain = circular(frozenset())(equation), memoised(equation)
    assert all(reached(node) == {0, 77, LONG - 1} for node in range(0, LONG, spacing))
    assert len(runs) <= 8 * LONG


def test_long_branches_are_final_before_they_are_read():
    @circular(0)
    def height(branch, node):
        return height(branch, node - 1) if node else min(height(branch, 500) + 1, 2)

    @circular(False)
    def any_is_low():
        return any(height(branch, 500) < 2 for branch in range(20))

    assert any_is_low() is False


def test_an_error_at_the_end_of_a_long_chain_reaches_its_handler():
    @circular(0)
    def depth(node):
        if node == 2000:
            raise StopIteration
        try:
            return depth(node + 1) + 1
        except StopIteration:
            if node != 5:
                raise
            return 0

    assert depth(0) == 5
    with pytest.raises(StopIteration):
        depth(6)


def test_an_equation_that_catches_everything_publishes_nothing_false():
    @circular(0)
    def depth(node):
        try:
            return depth(node - 1) + 1 if node else 0
        except BaseException:
            return -1

    assert depth(2000) == 2000


def test_what_unwinding_cannot_help_is_left_to_the_recursion_limit(threads):
    class Fresh:
        @circular(0)
        def depth(self, left):
            return Fresh().depth(left - 1) + 1 if left else 0

    @memoised
    def endless():
        return endless()

    assert threads.run(Fresh().depth, 140) == 140
    for query in (partial(Fresh().depth, LONG), circular(0)(lambda: endless())):
        with pytest.raises(RecursionError):
            threads.run(query)
