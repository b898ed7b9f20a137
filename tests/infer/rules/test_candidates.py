"""Every result that no serial order gives has a candidate, by exhaustive interleaving."""

import itertools
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st

from atomicinfer.infer.rules import candidates
from atomicinfer.infer.rules.sharing import Sharing
from atomicinfer.infer.surveying import workers
from atomicinfer.tracefile.reader import find_files
from support import Project


class Access(NamedTuple):
    writes: bool
    field: str
    depth: int
    """How many helpers it goes through."""


class Block(NamedTuple):
    accesses: list
    is_locked: bool


ACCESSES = st.builds(Access, st.booleans(), st.sampled_from("xy"), st.sampled_from([0, 0, 1, 5]))
BLOCKS = st.builds(Block, st.lists(ACCESSES, min_size=1, max_size=2), st.booleans())
OPERATIONS = st.lists(BLOCKS, min_size=1, max_size=2)


def write_out(number, operations, lines):
    """Adds a class to `lines`. Gives each operation as (access, line, section) in order."""
    lines += [f"class C{number}:", "    def __init__(self):"]
    lines += ["        self.x = self.y = 0; self.lock = threading.Lock()"]
    placed = []
    for name, blocks in zip("ab", operations, strict=True):
        steps, body = [], [f"    def {name}(self):"]
        for section, block in enumerate(blocks):
            body.append("        with self.lock:" if block.is_locked else "        if True:")
            for access in block.accesses:
                text = f"self.{access.field}" + " = object()" * access.writes
                line = len(lines) + 1
                for _ in range(access.depth):
                    lines.append(f"    def h{len(lines)}(self): {text}")
                    text = f"self.h{len(lines) - 1}()"
                body.append(f"            {text}")
                where = line if access.depth else -len(body)
                steps.append((access, where, section if block.is_locked else None))
        placed.append([(a, n if n > 0 else len(lines) - n, s) for a, n, s in steps])
        lines += body
    lines.append(f"o = C{number}(); in_turn(o.a, o.b)")
    return placed


def schedules(operations):
    """Every merge of the two in which no section of one begins inside a section of the other."""
    size = sum(map(len, operations))
    for chosen in itertools.combinations(range(size), len(operations[0])):
        rest = [iter(each) for each in operations]
        order = [(at in chosen, next(rest[at not in chosen])) for at in range(size)]
        sections = [(who, section) for who, (_, _, section) in order if section is not None]
        if len(list(itertools.groupby(sections))) == len(set(sections)):
            yield [step for _, step in order]


def result(schedule):
    """Which write each read saw, and which stays."""
    seen = {}
    for access, line, _ in schedule:
        if access.writes:
            seen[access.field] = line
        else:
            seen[line] = seen.get(access.field)
    return seen


def happens(candidate, schedule):
    """Whether each party has an access before one of the other's that it conflicts with."""
    at = {line: index for index, (_, line, _) in enumerate(schedule)}
    uses = candidate.first, candidate.rival.use, candidate.rival_next or candidate.rival.use
    times = [at.get(use.position.line) for use in (*uses, candidate.second)]
    return None not in times and times[0] < times[1] and times[2] < times[3]


@pytest.mark.timeout(300)
@seed(1)
@settings(max_examples=15, deadline=None, database=None, phases=[Phase.generate])
@given(st.lists(st.tuples(OPERATIONS, OPERATIONS), min_size=30, max_size=30))
def test_every_result_that_no_serial_order_gives_has_a_candidate(programs):
    lines = ["import threading", "from turns import in_turn"]
    placed = [write_out(number, each, lines) for number, each in enumerate(programs)]
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder))
        project.write("turns.py", Path(__file__).with_name("turns.py").read_text())
        project.record("\n".join(lines))
        survey = workers.gather(find_files([project.trace]), "evidence")
    found = list(candidates.find(Sharing(survey.evidence)))
    for number, (one, other) in enumerate(placed):
        own = [each for each in found if each.first.field.startswith(f"app.C{number}.")]
        serial = result(one + other), result(other + one)
        for schedule in schedules((one, other)):
            if result(schedule) not in serial:
                assert any(happens(each, schedule) for each in own), (programs[number], schedule)
        if len(list(schedules((one, other)))) == 2:  # the lock allows serial orders alone
            assert own == [], programs[number]
