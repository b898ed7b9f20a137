"""Keeps the schedule that made a finding fail, and follows it again."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

import msgspec

from atomicinfer.confirm import outcomes, wording
from atomicinfer.confirm.outcomes import Difference
from atomicinfer.confirm.runs import Runner
from atomicinfer.infer.model import Proof
from atomicinfer.tracer.scheduling.parts import Part
from atomicinfer.tracer.scheduling.plan import Note, Plan, from_data, to_data


def _digest(files: Iterable[str]) -> str:
    digest = hashlib.sha256()
    for path in map(Path, files):
        try:
            digest.update(path.read_bytes() if path.is_file() else b"")
        except OSError:
            continue
    return digest.hexdigest()[:16]


def make(plan: Plan, difference: Difference, files: Iterable[str]) -> Proof:
    """`files` are those of the code on the parties' stacks."""
    here = os.getcwd() + os.sep
    paths = tuple(sorted({each.removeprefix(here) for each in files}))
    turns = tuple(wording.turns(plan.schedule)) if plan.schedule else ()
    shows = {str(part): value for part, value in difference.items()}
    return Proof(turns, to_data(plan), shows, paths, _digest(paths))


def holds(proof: Proof, runner: Runner) -> bool:
    """Whether one run shows the same again. With other code, the same value could be right."""
    if _digest(proof.files) != proof.digest or not proof.shows:
        return False
    try:
        plan = msgspec.convert(from_data(proof.plan), Plan)
    except (KeyError, TypeError, msgspec.ValidationError):  # of another release
        return False
    run = runner.run(plan)
    difference = {Part.parse(part): value for part, value in proof.shows.items()}
    return bool(run.notes(Note.MET)) and outcomes.of(run).shows(difference)
