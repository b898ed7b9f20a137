"""The contents of containers."""

import pytest

SEQUENCE, MAPPING, SET = "[3, 1, 2]", "{'a': 1}", "{1}"
CASES = [
    (SEQUENCE, "c[0]; c[0] = 1; del c[0]", "get_item put_item remove"),
    (SEQUENCE, "c[1:]; c[::2]; c[:1] = (); del c[:1]", "scan scan rewrite discard"),
    (SEQUENCE, "c += (1,); c *= 2; c + c; c == c", "insert rewrite scan scan scan scan"),
    (SEQUENCE, "c.append(1); c.pop(); c.index(1); c.clear()", "insert remove find discard"),
    (SEQUENCE, "c.sort(key=abs); c.reverse(); c.copy()", "rewrite rewrite scan"),
    (SEQUENCE, "saved = c.append; saved(1); saved(*(1,)); list.append(c, 1)", "insert " * 3),
    (SEQUENCE, "len(c); 1 in c; not c; 1 if c else 2; bool(c)", "size find size size scan"),
    (SEQUENCE, "for _ in c: pass", "iterate " * 4),
    (SEQUENCE, "for _ in enumerate(reversed(c)): break", "iterate"),
    (SEQUENCE, "next(iter(c))", "iterate"),
    (SEQUENCE, "x, y, z = c; (*c,); f'{c}'", "scan scan scan"),
    (SEQUENCE, "sorted(c); sum(c); max(c); tuple(c); ''.join(map(str, c))", "scan " * 5),
    (SEQUENCE, "heapq.heapify(c); heapq.heappush(c, 1); heapq.heappop(c)", "rewrite insert remove"),
    (SEQUENCE, "bisect.bisect(c, 1); bisect.insort(c, 1)", "find insert"),
    (SEQUENCE, "copy.copy(c); json.dumps(c); random.shuffle(c)", "find scan find scan rewrite"),
    (MAPPING, "c['a']; c['a'] = 2; c['b'] = 2; del c['a']", "get_item put_item insert remove"),
    (MAPPING, "c.get('a'); c.setdefault('b'); c.update(z=1)", "find ensure insert"),
    (MAPPING, "c.pop('a'); c.pop('a', None)", "remove discard"),
    (MAPPING, "for _ in c.items(): pass", "iterate iterate"),
    (MAPPING, "list(c.values()); 'a' in c.keys(); {**c}; dict(c)", "scan find scan scan"),
    (SET, "c.add(2); c.discard(2); c.remove(1); c |= c", "insert discard remove scan insert"),
    ("deque([1])", "c.appendleft(1); c.rotate(); c.popleft()", "insert rewrite remove"),
    ("deque([1])", "for _ in c: pass", "iterate iterate"),
    ("OrderedDict(a=1)", "c.move_to_end('a'); c.popitem(last=False)", "rewrite remove"),
    ("OrderedDict(a=1)", "for _ in c.values(): pass", "iterate iterate"),
    ("defaultdict(int)", "c['a']; c['a']", "ensure get_item"),
    ("bytearray(2)", "c[0] = 1; c.extend(b'x'); bytes(c)", "put_item insert scan"),
    ("weakref.WeakSet()", "c.add(len); len(c); c.discard(len)", "insert size discard"),
    ("Sublist([1])", "c.append(1); c[0]", "insert get_item"),
]
PROGRAM = """
import bisect, copy, heapq, json, random, weakref
from collections import OrderedDict, defaultdict, deque

class Sublist(list):
    pass

def keys(c): c["password"] = 1; c["other"] = 1; c["password"]
def items(c, item): c.append(item); c[-1]; c.pop()[0]
keys({}); items([], [1])
""" + "".join(
    f"def case{number}(c):\n    {body}\ncase{number}({container})\n"
    for number, (container, body, _) in enumerate(CASES)
)


@pytest.fixture(scope="module")
def recording(record):
    return record(PROGRAM)


@pytest.mark.parametrize("number", range(len(CASES)), ids=[body for _, body, _ in CASES])
def test_operations(recording, number):
    (enter,) = recording.select("enter", f"case{number}")
    events = recording.select(within=f"case{number}", object=enter["arguments"][0])
    seen = [event["event"] for event in events if event["event"] not in ("result", "manner")]
    assert seen == CASES[number][2].split()


def test_keys_are_told_apart_and_opaque(recording):
    first, other, again = (e["item"] for e in recording.select("insert get_item", "keys"))
    assert first == again != other
    assert "password" not in recording.traces[0].tables.names.values()


def test_an_item_keeps_its_identity(recording):
    container, item = recording.select("enter", "items")[0]["arguments"]
    events = recording.select("insert remove", "items", object=container)
    assert [event["value"] for event in events] == [item, item]


def test_a_trace_holds_no_values(project, read):
    source = """
        import sys
        class Bag: pass
        secret, table, bag = sys.argv[1], list(range(256)), Bag()
        sum(table[byte] for byte in secret.encode())
        bag.__dict__["token-" + secret] = 1
        hasattr(bag, secret), setattr(bag, "la" + "TER".lower(), 2), getattr(bag, "spelled", 0)
        def use(): return bag.later
        use()
    """
    project.command("record", "-o", project.trace, project.write("app.py", source), "hunter")
    recording = read(project.trace)
    assert b"hunter" not in recording.traces[0].path.read_bytes()
    fields = [
        event["field"] for event in recording.select("get put", label="Bag") if "field" in event
    ]
    assert fields[-5:] == ["<computed>", "<computed>", "later", "spelled", "later"]
    items = [event["item"] for event in recording.select("get_item", label="list")][-6:]
    assert len(set(items)) == 6
    assert min(items) >= 1 << 30


def test_a_loop_that_does_nothing_else_is_recorded_only_for_a_while(record):
    source = """
        class Box: pass
        def idle(numbers, more):
            for _ in zip(numbers, more): pass
        def busy(numbers, box):
            for box.last in numbers: pass
        def mixed(items):
            for _ in items: pass
        numbers = list(range(1000))
        idle(numbers, numbers[:]), busy(numbers, Box()), mixed([*numbers, Box()])
    """
    recording = record(source)
    idle, busy, mixed = (recording.select("iterate", name) for name in ("idle", "busy", "mixed"))
    assert 50 < len(idle) < 200
    assert len({step["object"] for step in idle}) == 2
    assert len(busy) == 1001
    assert len([step for step in mixed if step.get("value")]) == 1
