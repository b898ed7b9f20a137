"""What the runtime puts around a method does not hide its caller, or the method itself."""

import logging
import sys
import threading
import warnings

import pytest

import atomicinfer
from atomicinfer.runtime import (
    alias,
    atomic_set,
    circular,
    guard,
    inherited,
    memoised,
    unit_for,
    unit_of_work,
    view,
)


def warn():
    warnings.warn("old", DeprecationWarning, stacklevel=3)
    logging.getLogger("frames").warning("old", stacklevel=3)


class Base:
    parent = None

    def guarded(self):
        warn()


@guard("guarded", True)
@view("v", reads=("x",), preferred=("preferred",))
@atomic_set("part", debug=True)
@alias("part")
class Api(Base):
    def __init__(self, warns=False):
        if warns:
            warn()

    def __setattr__(self, name, value):
        warn()

    def preferred(self):
        warn()

    @unit_of_work
    def unit(self):
        warn()

    @memoised
    def plain(self):
        warn()

    @circular(None)
    def loop(self):
        warn()

    @inherited("parent", "equation")
    def above(self):
        warn()


@pytest.mark.parametrize(
    "call",
    [
        lambda: Api(True),
        lambda: setattr(Api(), "other", 1),
        lambda: Api().guarded(),
        lambda: Api().preferred(),
        lambda: Api().unit(),
        lambda: Api().plain(),
        lambda: Api().loop(),
        lambda: Api().above(),
    ],
)
def test_a_stacklevel_names_the_caller(call, caplog):
    with pytest.warns(DeprecationWarning, match="old") as seen:
        call()
    place = __file__, call.__code__.co_firstlineno
    assert [(each.filename, each.lineno) for each in seen] == [place]
    assert [(each.pathname, each.lineno) for each in caplog.records] == [place]


@pytest.mark.skipif(getattr(sys.flags, "gil", None) == 0, reason="recording needs the GIL")
@pytest.mark.parametrize("decorator", [lambda cls: cls, alias("a")])
def test_a_field_that_a_unit_assigns_is_not_one_for_each_subclass(tmp_path, decorator):
    @atomic_set("a", "b")
    @decorator
    class Pair:
        @unit_of_work
        def __init__(self):
            self.a = self.b = 1

        def read(self):
            return self.a, self.b

    @unit_for("pair")
    def write(pair):
        pair.a = pair.b = 2

    def program():
        pairs = [Pair(), *(type(f"Sub{n}", (Pair,), {})() for n in range(3))]
        started = [
            threading.Thread(target=lambda m=m: [m(pair) for pair in pairs], daemon=True)
            for m in (write, Pair.read)
        ]
        for thread in started:
            thread.start()
        for thread in started:
            thread.join(30)

    with atomicinfer.record(tmp_path / "trace", include=[__name__]):
        program()
    (finding,) = atomicinfer.analyze(tmp_path / "trace").findings
    assert [field.split(".")[-2:] for field in finding.fields] == [["Pair", "a"], ["Pair", "b"]]
