from collections import defaultdict

from hypothesis import example, given, seed, settings
from hypothesis import strategies as st

import oracle
from atomicinfer.infer.paper.machine import MAX_PATH, ROOT, Machine


def production(trace):
    machine, stacks, found = Machine(), defaultdict(list), {}
    for thread, event, *operands in trace:
        stack = stacks[thread]
        if event == "enter":
            method, arguments = operands
            stack.append((method, scope := machine.enter({})))
            for name, value in arguments:
                if value:
                    scope.name(ROOT, name, value)
        elif event == "exit":
            method, scope = stack.pop()
            for seen in machine.exit(thread, scope):
                status = (
                    "interleaved" if seen.interleaved else "atomic",
                    "direct" if seen.direct else "indirect",
                )
                key = method, seen.path
                found[key] = oracle.join(found.get(key, status), status)
        else:
            number, field, value = operands
            scope = stack[-1][1]
            if value:
                scope.name(number, field, value)
            machine.access(thread, scope, (number, field), field, writes=event == "put")
    return found


@st.composite
def traces(draw):
    """Few objects and fields, so that cycles, aliasing and conflicts are the rule."""
    objects = st.integers(1, draw(st.sampled_from([1, 2, 6])))
    values = st.none() | objects
    unique_methods = draw(st.booleans())  # otherwise a join could hide a difference
    depths, trace = defaultdict(int), []
    events = st.sampled_from(["enter", "exit", "get", "get", "put", "put"])
    steps = st.tuples(st.integers(1, 3), events)
    for thread, event in draw(st.lists(steps, min_size=8, max_size=60)):
        if event == "enter" or not depths[thread]:
            method = len(trace) if unique_methods else draw(st.sampled_from("mn"))
            trace.append((thread, "enter", method, [("this", draw(objects)), ("p", draw(values))]))
            depths[thread] += 1
        elif event == "exit":
            trace.append((thread, "exit"))
            depths[thread] -= 1
        else:
            trace.append((thread, event, draw(objects), draw(st.sampled_from("fg")), draw(values)))
    return trace + [(thread, "exit") for thread, depth in depths.items() for _ in range(depth)]


# A callee reads, another thread writes, and then the caller's write is not even marked direct.
BROKEN_CHAIN = [
    (1, "enter", "outer", [("this", 1)]),
    (1, "enter", "inner", [("this", 1)]),
    (1, "get", 1, "f", None),
    (1, "exit"),
    (2, "enter", "other", [("this", 1)]),
    (2, "put", 1, "f", None),
    (1, "put", 1, "f", None),
    (1, "exit"),
]


@seed(2013)
@settings(max_examples=600, deadline=None, database=None)
@given(traces())
@example(BROKEN_CHAIN)
def test_the_machine_observes_what_the_paper_does(trace):
    expected = {key: s for key, s in oracle.observe(trace).items() if len(key[1]) <= MAX_PATH + 1}
    assert production(trace) == expected


def test_a_write_by_another_thread_is_a_witness_and_a_read_is_not():
    def status(other_event):
        return production(
            [
                (1, "enter", "m", [("this", 1)]),
                (1, "get", 1, "f", None),
                (2, "enter", "n", []),
                (2, other_event, 1, "f", None),
                (1, "exit"),
            ]
        )["m", ("this", "f")]

    assert status("put") == ("interleaved", "direct")
    assert status("get") == ("atomic", "direct")


def test_paths_stop_at_their_bound():
    chain = [(1, "get", number, "next", number + 1) for number in range(1, 20)]
    found = production([(1, "enter", "walk", [("this", 1)]), *chain, (1, "exit")])
    assert max(len(path) for _, path in found) == MAX_PATH + 1
