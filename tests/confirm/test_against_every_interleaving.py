"""Generated programs, whose every interleaving can be worked out, are the judge of `confirm`.

ATOMICINFER_PROGRAMS=300 pytest -s tries more of them, and prints how many real bugs were proved.
"""

import json
import os
import random
from functools import cache

import pytest

FIELDS = "xy"
PROGRAM = """\
import threading
class Shared:
    def __init__(self):
        self.x, self.y, self.lock = 1, 2, threading.Lock()
    def first(self):
        a = b = 3
{}
        return a, b
    def second(self):
        a = b = 5
{}
        return a, b
shared = Shared()
threads = [threading.Thread(target=each) for each in (shared.first, shared.second)]
[each.start() for each in threads]
[each.join() for each in threads]
print(shared.x, shared.y)
"""


def operation(chance):
    """Statements of one access each, some of them perhaps under the lock."""
    steps = []
    for _ in range(chance.randint(1, 4)):
        field, local = chance.choice(FIELDS), chance.choice("ab")
        reads = chance.random() < 0.5
        steps.append(
            ("get", field, local, 0) if reads else ("put", field, local, chance.randint(1, 9))
        )
    if chance.random() < 0.5:
        start = chance.choice([0, 0, chance.randrange(len(steps))])
        end = chance.choice([len(steps), len(steps), chance.randint(start + 1, len(steps))])
        steps[start:end] = [("lock", "", "", 0), *steps[start:end], ("unlock", "", "", 0)]
    return tuple(steps)


def source(steps):
    lines, depth = [], 2
    for kind, field, local, added in steps:
        text = {"get": f"{local} = self.{field}", "put": f"self.{field} = {local} + {added}"}
        if kind != "unlock":
            lines.append("    " * depth + text.get(kind, "with self.lock:"))
        depth += (kind == "lock") - (kind == "unlock")
    return "\n".join(lines)


def outcomes(operations, *, serially):
    @cache
    def go_on(done, locals_, fields, is_locked):
        left = [at for at in (0, 1) if done[at] < len(operations[at])]
        begun = [at for at in left if done[at]]
        found = set() if left else {(locals_, fields)}
        for at in (serially and begun) or left:
            kind, field, local, added = operations[at][done[at]]
            own, shared = dict(zip("ab", locals_[at], strict=True)), dict(fields)
            if kind == "get":
                own[local] = shared[field]
            elif kind == "put":
                shared[field] = own[local] + added
            elif kind == "lock" and is_locked:
                continue
            found |= go_on(
                tuple(count + (each == at) for each, count in enumerate(done)),
                tuple(tuple(own.values()) if each == at else locals_[each] for each in (0, 1)),
                tuple(shared.items()),
                kind == "lock" or (is_locked and kind != "unlock"),
            )
        return found

    return go_on((0, 0), ((3, 3), (5, 5)), (("x", 1), ("y", 2)), False)


@pytest.mark.timeout(3600)
def test_no_proof_is_false_and_bugs_are_proved(project):
    chance, real, proved = random.Random(27), 0, 0
    for _ in range(int(os.environ.get("ATOMICINFER_PROGRAMS", "16"))):
        operations = operation(chance), operation(chance)
        text = PROGRAM.format(*map(source, operations))
        project.write("app.py", text)
        project.command("run", "--confirm", "--no-jitter", "-o", project.trace, "app.py")
        findings = json.loads((project.trace / "analysis.json").read_text())["findings"]
        has_failed = any(each["proof"] for each in findings)
        is_bug = outcomes(operations, serially=False) != outcomes(operations, serially=True)
        assert is_bug or not has_failed, text
        real, proved = real + is_bug, proved + has_failed
        if is_bug and not has_failed:
            print(text)
    print(f"{proved} of {real} bugs were proved")
    assert proved >= real / 3 > 0
