"""Sections 6 and 7, on real programs whose schedules are forced."""

import textwrap

import pytest

import atomicinfer
from atomicinfer.infer.paper.formation import extend
from support import SAMPLES, sets_of

# Each job runs in a thread of its own, and again in the main thread, one after the other.
IN_TURN = """
import threading

def in_turn(*jobs):
    for job in jobs * 2:
        thread = threading.Thread(target=job)
        thread.start()
        thread.join()
        job()
"""


@pytest.fixture
def paper(project):
    return lambda source: project.analyze(IN_TURN + textwrap.dedent(source), rules="paper")


@pytest.mark.parametrize("rules", ["paper", "evidence"])
def test_figure_one(project, rules):
    analysis = project.analyze(SAMPLES / "downloads.py", rules=rules)
    assert sets_of(analysis, "downloads.List") == [["entries", "length"]]
    (alias,) = analysis.aliases
    assert (alias.field, alias.target) == ("downloads.DownloadManager.urls", "downloads.List")
    assert (alias.target_sets, alias.ambiguous) == (("downloads.List#entries",), False)
    units = {(unit.function, unit.parameter, unit.set) for unit in analysis.units_of_work}
    assert ("downloads.List.add_all", "other", "downloads.List#entries") in units


def test_the_elevators_floor_has_two_sets_and_an_alias_to_choose(project):
    analysis = project.analyze(SAMPLES / "elevator.py", rules="paper")
    down, up = ["down_flag", "down_people"], ["up_flag", "up_people"]
    assert sets_of(analysis, "elevator.Floor") == [down, up]
    (alias,) = [each for each in analysis.aliases if each.field == "elevator.Controls.floors"]
    assert alias.elements
    assert alias.ambiguous
    assert alias.target_sets == ("elevator.Floor#down_flag", "elevator.Floor#up_flag")


def test_a_callees_access_counts_for_its_caller(paper):
    analysis = paper("""
        class List:
            length = entries = other = 0
            def get_length(self): return self.length
            def get(self): return self.get_length(), self.entries
            def unrelated(self): self.other = 1
        shared = List()
        in_turn(shared.get, shared.unrelated)
    """)
    assert sets_of(analysis, "app.List") == [["entries", "length"], ["other"]]


INTERRUPTED = """
    def interrupt(write):
        thread = threading.Thread(target=write)
        thread.start()
        thread.join()
"""


def test_a_witness_keeps_a_field_out_and_prunes_what_lies_behind_it(paper):
    analysis = paper(
        INTERRUPTED
        + """
    class Inner:
        def __init__(self): self.size = 0
    class Outer:
        def __init__(self): self.inner, self.steady = Inner(), 0
        def swap(self): self.inner = self.inner
        def use(self):
            self.steady += self.inner.size
            interrupt(self.swap)
    outer = Outer()
    in_turn(outer.use)
    """
    )
    assert analysis.non_atomic == ("app.Outer.inner",)
    (witness,) = analysis.witnesses
    assert (witness.access.function, witness.write.function) == ("app.Outer.use", "app.Outer.swap")
    assert sets_of(analysis, "app.Outer") == [["steady"]]
    assert sets_of(analysis, "app.Inner") == []
    assert analysis.aliases == ()


def test_an_interleaved_parameter_is_no_unit_of_work(paper):
    analysis = paper(
        INTERRUPTED
        + """
    class Box:
        value = 0
        def bump(self): self.value += 1
    def calm(box): return box.value
    def disturbed(box):
        box.value
        interrupt(box.bump)
    box = Box()
    in_turn(lambda: calm(box), lambda: disturbed(box))
    """
    )
    assert [(u.function, u.parameter) for u in analysis.units_of_work] == [("app.calm", "box")]


@pytest.mark.parametrize(("index", "aliased"), [(0, False), (1, True)])
def test_arrays_are_observed_by_index(paper, index, aliased):
    analysis = paper(
        INTERRUPTED
        + f"""
    class Cell:
        value = 0
    class Table:
        def __init__(self): self.cells = [first, second]
        def replace(self): self.cells[{index}] = (first, second)[{index}]
        def use(self):
            self.cells[0].value += 1
            interrupt(self.replace)
    first, second = Cell(), Cell()
    in_turn(Table().use)
    """
    )
    expected = [("app.Table.cells", True)] if aliased else []
    assert [(alias.field, alias.elements) for alias in analysis.aliases] == expected


@pytest.mark.parametrize("lock", ["Lock", "RLock"])
def test_waiting_closes_the_scope_and_reopens_it(paper, lock):
    analysis = paper(f"""
        class Box:
            def __init__(self):
                self.changed = threading.Condition(threading.{lock}())
                self.item = self.full = None
            def put(self):
                with self.changed:
                    self.item = self.full = True
                    self.changed.notify()
            def take(self):
                with self.changed:
                    threading.Thread(target=self.put).start()
                    while not self.full:
                        self.changed.wait()
                    self.item = self.full = None
        in_turn(Box().take)
    """)
    assert analysis.non_atomic == ()
    assert sets_of(analysis, "app.Box") == [["full", "item"]]
    assert analysis.atomic_sets[0].guarded_by == ("app.Box.changed",)


def test_lock_blocks_are_scopes_of_their_own(paper):
    analysis = paper(
        INTERRUPTED
        + """
    class Pair:
        def __init__(self):
            self.lock, self.left, self.right = threading.Lock(), 0, 0
        def poke(self):
            with self.lock: self.left += 1
            with self.lock: self.right += 1
        def both(self):
            with self.lock: self.left += 1
            interrupt(self.poke)
            self.lock.acquire()
            self.right += 1
            self.lock.release()
    in_turn(Pair().both)
    """
    )
    assert analysis.non_atomic == ()
    assert "lock" not in sets_of(analysis, "app.Pair")[0]


def test_a_monitor_is_no_witness_where_it_is_one(paper):
    analysis = paper(
        INTERRUPTED
        + """
    class Monitor:
        def __init__(self): self.lock = threading.Lock()
        def __enter__(self): self.lock.acquire()
        def __exit__(self, *error): self.lock.release()
    class Spider:
        def __init__(self): self.queue, self.count = Monitor(), 0
        def renew(self): self.queue = self.queue
        def crawl(self):
            with self.queue:
                self.count += 1
            self.count += 1
            interrupt(self.renew)
    in_turn(Spider().crawl)
    """
    )
    assert analysis.non_atomic == ()


def test_an_object_that_is_only_handed_on_is_not_shared(paper):
    analysis = paper("""
        class Route:
            def __init__(self): self.length = 0
            def measure(self): self.length += 1
        thread = threading.Thread(target=Route().measure)
        thread.start()
        thread.join()
    """)
    assert analysis.atomic_sets == ()


def test_a_constructor_extends_sets_and_merges_none(paper):
    analysis = paper("""
        class Floor:
            def __init__(self):
                self.up = self.down = 0
                in_turn(self.go_up, self.go_down)
                self.prepare()
            def prepare(self): self.up = self.down = 0
            def go_up(self): self.up += 1
            def go_down(self): self.down += 1
        Floor()
    """)
    assert sets_of(analysis, "app.Floor") == [["down"], ["up"]]


def test_extend_keeps_the_internal_sets_disjoint():
    internal = [{"a", "b"}, {"c"}]
    assert extend(internal, [{"a", "b", "c", "x"}, {"y"}]) == [{"a", "b", "x"}, {"c"}, {"y"}]


def test_traces_merge_in_any_order(project):
    source = """
        import sys
        class Point:
            x = y = z = 0
            def first(self): self.x = self.y = 1
            def second(self): self.y = self.z = 1
        in_turn(getattr(Point(), sys.argv[1]))
    """
    project.write("app.py", IN_TURN + textwrap.dedent(source))
    traces = [project.path / name for name in ("first", "second")]
    for trace in traces:
        assert project.command("record", "-o", trace, "app.py", trace.name).returncode == 0
    merged = atomicinfer.analyze(*traces, rules="paper")
    assert sets_of(merged, "app.Point") == [["x", "y", "z"]]
    assert atomicinfer.analyze(*traces[::-1], rules="paper") == merged
