"""The incremental evaluator against the definition of the logic over whole histories."""

import operator
import random
from contextlib import suppress

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from atomicinfer.runtime import always, event, guarded, previous, since, sometime, unit_of_work
from atomicinfer.runtime._classes.layout import layout_of
from atomicinfer.runtime._guards.formulas import formula_of

OPERATORS = {
    "not": operator.invert,
    "and": operator.and_,
    "or": operator.or_,
    "previous": previous,
    "since": since,
    "sometime": sometime,
    "always": always,
}

formulas = st.recursive(
    st.tuples(st.just("event"), st.sampled_from(["a", "b", "probe"]))
    | st.tuples(st.just("above"), st.integers(0, 1))
    | st.tuples(st.just("constant"), st.booleans()),
    lambda inner: (
        st.tuples(st.sampled_from(["not", "previous", "sometime", "always"]), inner)
        | st.tuples(st.sampled_from(["and", "or", "since"]), inner, inner)
    ),
    max_leaves=8,
)
calls = st.lists(st.tuples(st.sampled_from(["a", "b", "fail"]), st.integers(0, 2)), max_size=10)


def build(tree):
    match tree:
        case "event", method:
            return event(method)
        case "above", limit:
            return formula_of(lambda self: self.x > limit)
        case "constant", value:
            return formula_of(value)
    return OPERATORS[tree[0]](*map(build, tree[1:]))


def holds(tree, states, k):
    match tree:
        case "event", method:
            return states[k][0] == method
        case "above", limit:
            return states[k][1] > limit
        case "constant", value:
            return value
        case "not", f:
            return not holds(f, states, k)
        case "and", f, g:
            return holds(f, states, k) and holds(g, states, k)
        case "or", f, g:
            return holds(f, states, k) or holds(g, states, k)
        case "previous", f:
            return k > 0 and holds(f, states, k - 1)
        case "sometime", f:
            return any(holds(f, states, j) for j in range(k + 1))
        case "always", f:
            return all(holds(f, states, j) for j in range(k + 1))
        case "since", f, g:
            return any(
                holds(g, states, j) and all(holds(f, states, i) for i in range(j + 1, k + 1))
                for j in range(k + 1)
            )
    raise AssertionError(tree)


@seed(0)
@settings(max_examples=200, deadline=None, database=None)
@given(formulas, st.integers(0, 2), calls, st.booleans())
def test_a_call_runs_exactly_when_its_guard_holds_of_the_history(tree, start, script, completes):
    class Subject:
        x = start

        @unit_of_work
        def a(self, x):
            self.x = x

        @guarded(True)
        def b(self, x):
            self.x = x

        @unit_of_work
        def fail(self, _):
            raise LookupError

        @guarded(build(tree), timeout=0)
        def probe(self):
            if not completes:
                raise LookupError

    subject, states = Subject(), [(None, start)]
    for method, x in [("fail", 0), *script]:
        with suppress(LookupError):
            getattr(subject, method)(x)
            states.append((method, x))
        expected, ran = holds(tree, states, len(states) - 1), True
        try:
            subject.probe()
            states.append(("probe", subject.x))
        except LookupError:
            pass
        except TimeoutError:
            ran = False
        assert ran == expected


def test_an_event_evaluates_each_predicate_once_however_long_the_history():
    seen = []

    class Subject:
        @guarded(always(sometime(previous(seen.append)) | True))
        def step(self):
            pass

    subject = Subject()
    for _ in range(50):
        subject.step()
    assert len(seen) == 51


def test_a_formula_with_many_states_keeps_a_bounded_number_of_them():
    long_ago = event("a")
    for _ in range(12):
        long_ago = previous(long_ago)

    class Subject:
        def a(self): ...

        @guarded(True)
        def b(self): ...

        @guarded(long_ago, timeout=0)
        def probe(self):
            raise LookupError

    subject, script = Subject(), random.Random(0).choices("ab", k=2000)
    for at, method in enumerate(script):
        getattr(subject, method)()
        with pytest.raises(LookupError if at >= 12 and script[at - 12] == "a" else TimeoutError):
            subject.probe()
    assert len(layout_of(Subject).evaluator.moments) == 1024


def test_pythons_own_connectives_are_refused():
    with pytest.raises(TypeError, match="no truth value"):
        _ = event("a") and event("b")
