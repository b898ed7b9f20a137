"""The lock plan, and the schedules that views allow."""

import contextlib
import itertools
import runpy
import sys
import threading
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atomicinfer.runtime import atomic_set, holding, unit_of_work, view
from atomicinfer.runtime._classes.layout import layout_of
from atomicinfer.runtime._classes.state import state_of
from atomicinfer.runtime._views.plan import Clique, hazards, plan

SAMPLE = str(Path(__file__).resolve().parents[3] / "samples/runtime/vector.py")
Vector = runpy.run_path(SAMPLE)["Vector"]
FIGURE_3 = {
    "read": {"write", "resize"},
    "write": {"read", "write", "resize", "xclRead"},
    "xclRead": {"write", "resize", "xclRead"},
    "resize": {"read", "write", "resize", "capacity", "xclRead"},
    "capacity": {"resize"},
}


def enter(*args):
    with holding(*args):
        pass


def test_hazards():
    found = hazards({"r": {"a"}, "other": {"b"}}, {"w": {"a"}})
    assert found == {"r": {"w"}, "w": {"r", "w"}, "other": set()}


def test_the_vector_gets_the_papers_three_locks():
    assert set(plan(FIGURE_3)) == {
        Clique(("read", "resize", "write"), "read"),
        Clique(("resize", "write", "xclRead"), None),
        Clique(("capacity", "resize"), "capacity"),
    }
    assert layout_of(Vector).modes["resize"].locks == 0b111


@settings(derandomize=True, database=None, deadline=None)
@given(st.dictionaries(st.sampled_from("abcde"), st.sets(st.sampled_from("abcde"))))
def test_a_plan_separates_exactly_the_incompatible_views(graph):
    def edge(a, b):
        return b in graph.get(a, ()) or a in graph.get(b, ())

    cliques = plan(graph)
    assert cliques == plan(dict(reversed(graph.items())))
    for a, b in itertools.product("abcde", repeat=2):
        apart = any({a, b} <= set(c.views) and not a == b == c.reader for c in cliques)
        rival_readers = a == b and any(edge(a, c) and not edge(c, c) for c in "abcde")
        assert apart == edge(a, b) or (apart and rival_readers)


@pytest.mark.parametrize("name", FIGURE_3)
def test_a_view_excludes_what_the_paper_says(threads, name):
    vector = Vector()
    with holding(vector, name):
        assert threads.busy(vector) == FIGURE_3[name]
    assert threads.busy(vector) == set()


def test_readers_overlap(threads):
    vector, barrier = Vector(), threading.Barrier(4, timeout=threads.timeout)

    def read():
        with holding(vector, "read"):
            barrier.wait()

    threads.together(*[read] * 4)


def test_a_waiting_writer_stops_new_readers_on_all_its_locks(threads):
    a, b = Vector(), Vector()
    with holding(a, "read"):
        writer = threads.start(enter, (a, "resize"), (b, "write"))
        threads.await_queue(1)
        assert {"read", "capacity"} <= threads.busy(a)
        assert "read" in threads.busy(b)
        # The writer waits for this thread, so this thread must not wait for the writer.
        enter((a, "read"), (a, "capacity"), (b, "read"))
    writer.result(threads.timeout)


def test_an_upgrade_passes_a_writer_that_waits_for_it(threads):
    vector = Vector()
    with holding(vector, "xclRead"):
        writer = threads.start(vector.set, 0, 1)
        threads.await_queue(1)
        vector.resize(20)
        assert vector.get(0) is None
    writer.result(threads.timeout)
    assert (vector.get(0), vector.capacity()) == (1, 20)


def test_two_upgrading_readers_are_an_error_and_not_a_hang(threads):
    vector = Vector()

    def upgrade():
        with holding(vector, "read"):
            enter(vector, "write")

    with holding(vector, "read"):
        other = threads.start(upgrade)
        threads.await_queue(1)
        with pytest.raises(RuntimeError, match="deadlock"):
            enter(vector, "write")
    other.result(threads.timeout)
    assert threads.busy(vector) == set()


@view("read", reads=("n",), preferred=("read",))
@view("write", writes=("n",), preferred=("write",))
class Cell:
    def read(self, then):
        return then()

    def write(self, then):
        return then()


def warm_cell():
    """Its next calls take the short cut."""
    cell = Cell()
    cell.read(int)
    cell.write(int)
    return cell


def test_a_writer_waits_for_a_sole_reader_and_goes_before_later_ones(threads):
    cell, order = warm_cell(), []

    def queue_up():
        assert threads.busy(cell) == {"write"}
        writer = threads.start(cell.write, lambda: order.append("write"))
        threads.await_queue(1)
        reader = threads.start(cell.read, lambda: order.append("read"))
        threads.await_queue(2)
        return writer, reader

    for each in cell.read(queue_up):
        each.result(threads.timeout)
    assert order == ["write", "read"]


def at_step(moment, act, function, *args):
    """Runs `act` at one of the points where CPython switches threads or handles a signal."""

    def count(frame, event, arg):
        nonlocal moment
        if event in ("call", "c_return"):
            moment -= 1
            if moment == 0:
                act()

    sys.setprofile(count)
    try:
        function(*args)
    finally:
        sys.setprofile(None)


@pytest.mark.parametrize("moment", range(1, 10))
def test_a_rival_at_any_step_of_the_short_cut_is_kept_out_and_woken(threads, moment):
    cell, rivals, inside = warm_cell(), [], []

    def arrive():
        rivals.append(threads.start(cell.write, lambda: list(inside)))
        threads.until(lambda: rivals[0].done() or threads.queue_length())

    at_step(moment, arrive, cell.write, lambda: (inside.append(1), inside.clear()))
    assert [each.result(threads.timeout) for each in rivals] in ([], [[]])
    assert threads.busy(cell) == set()


@pytest.mark.parametrize("moment", range(1, 8))
def test_an_interrupt_in_the_short_cut_leaks_no_view(threads, moment):
    def interrupt():
        raise KeyboardInterrupt

    cell = warm_cell()
    with contextlib.suppress(KeyboardInterrupt):
        at_step(moment, interrupt, cell.write, int)
    assert threads.busy(cell) == set()


def test_an_override_is_preferred_too(threads):
    class Child(Vector):
        def capacity(self):
            return state_of(self).views.held()

    child = Child()
    assert child.capacity() == {"capacity"}
    with holding(child, "write"):
        assert child.capacity() == {"write"}


def test_a_set_excludes_the_views_of_its_members(threads):
    @view("read", reads=("count",))
    @atomic_set("count")
    class Both:
        @unit_of_work
        def busy(self):
            return threads.busy(self)

    both = Both()
    assert both.busy() == both.busy() == {"count", "read"}


def test_debug_mode_tells_reading_from_writing(monkeypatch):
    monkeypatch.setenv("ATOMICINFER_DEBUG", "1")
    sample = runpy.run_path(SAMPLE)
    vector = sample["Vector"]()
    sample["exercise"](vector, 0)
    with pytest.raises(RuntimeError, match=r"Vector\.size was read outside the view"):
        _ = vector.size
    with holding(vector, "read"), pytest.raises(RuntimeError, match="size was written"):
        vector.size += 1
