"""A cycle of waiting through a view or an alias ends, whichever thread closes it."""

import threading
from contextlib import nullcontext

import pytest

from atomicinfer.runtime import _waits, alias, atomic_set, guarded, holding, unit_of_work, view


@atomic_set("n")
class Part:
    @unit_of_work
    def touch(self): ...

    @guarded(True)
    def guarded(self): ...


@atomic_set("n")
class Plain:
    @unit_of_work
    def touch(self): ...


@atomic_set("part")
@alias("part")
class Owner:
    def __init__(self, part):
        self.part = part


@view("read", reads=("x",))
@view("write", writes=("x",))
class Config: ...


def enter(*args):
    with holding(*args):
        pass


class Nested:
    """A thread that holds something, and takes its next step when told."""

    def __init__(self, threads, held, step):
        self.threads, self.told, inside = threads, threading.Event(), threading.Event()

        def run():
            self.ident = threading.get_ident()
            with holding(*held) if held else nullcontext():
                inside.set()
                assert self.told.wait(threads.timeout)
                step()

        self.future = threads.start(run)
        assert inside.wait(threads.timeout)

    def block(self):
        self.told.set()
        self.threads.until(
            lambda: self.ident in _waits.for_views | _waits._for_sets or self.future.done()
        )

    def outcome(self):
        error = self.future.exception(self.threads.timeout)
        return error and str(error).partition(":")[0]


def outcomes(order, *parties):
    for party in parties[::order]:
        party.block()
    return [party.outcome() for party in parties]


@pytest.fixture(params=["holding", "unit", "guarded"])
def used(request):
    """An object with a set, and one of the ways of waiting for it."""
    part = Part() if request.param == "guarded" else Plain()
    use = {"holding": lambda: enter(part), "unit": part.touch}.get(request.param) or part.guarded
    use()  # so that it takes the short cut
    return part, use


def test_of_two_owners_that_swap_parts_one_gets_an_error(threads):
    x, y = Plain(), Plain()
    a, b = Owner(x), Owner(y)
    first = Nested(threads, [a], lambda: setattr(a, "part", y))
    second = Nested(threads, [b], lambda: setattr(b, "part", x))
    found = outcomes(1, first, second)
    assert (found, a.part, b.part) in (([None, "deadlock"], y, y), (["deadlock", None], x, x))
    assert threads.busy(a) == threads.busy(b) == set()


@pytest.mark.parametrize("order", [1, -1])
def test_an_alias_against_a_nested_unit(threads, used, order):
    (outer, use), inner, owner = used, Plain(), Owner(None)
    assigner = Nested(threads, [outer], lambda: setattr(owner, "part", inner))
    assert outcomes(order, assigner, Nested(threads, [inner], use)) == ["deadlock", None]
    assert owner.part is None


@pytest.mark.parametrize("order", [1, -1])
def test_a_view_against_a_set(threads, used, order):
    (part, use), config = used, Config()
    reader = Nested(threads, [part], lambda: enter(config, "read"))
    assert outcomes(order, reader, Nested(threads, [config, "write"], use)) == ["deadlock", None]


@pytest.mark.parametrize("order", [1, -1])
def test_a_reader_passes_a_writer_that_waits_for_its_set(threads, used, order):
    (part, use), config = used, Config()
    early = Nested(threads, [config, "read"], use)
    late = Nested(threads, [part], lambda: enter(config, "read"))
    writer = Nested(threads, [], lambda: enter(config, "write"))
    writer.block()
    assert outcomes(order, early, late) == [None, None]
    assert writer.outcome() is None


def test_a_chain_of_waiting_that_is_no_cycle_is_no_error(threads, used):
    (part, use), config, owner = used, Config(), Owner(None)
    leave = threads.hold(part)
    parties = [
        Nested(threads, [config, "write"], use),
        Nested(threads, [owner], lambda: enter(config, "read")),
        Nested(threads, [Plain()], lambda: setattr(owner, "part", Plain())),
    ]
    for party in parties:
        party.block()
    with pytest.raises(TimeoutError):  # long enough for the alias to look
        parties[-1].future.result(3 * _waits._PATIENCE)
    leave()
    assert [party.outcome() for party in parties] == [None] * 3
