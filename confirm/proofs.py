"""Keeps the schedule that made a finding fail, and follows it again."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from atomicinfer.confirm import outcomes
from atomicinfer.confirm.outcomes import Difference
from atomicinfer.confirm.runs import Runner
from atomicinfer.infer.model import Proof, short
from atomicinfer.tracer.scheduling.plan import Event, Note, Plan, Schedule, from_data, to_data


def _digest(files: Iterable[str]) -> str:
    digest = hashlib.sha256()
    for path in map(Path, files):
        try:
            digest.update(path.read_bytes() if path.is_file() else b"")
        except OSError:
            continue
    return digest.hexdigest()[:16]


def _turns(schedule: Schedule) -> Iterator[str]:
    begun = set()
    for party, (event, place, number) in schedule.turns:
        function = short(schedule.parties[party].operation.function)
        who = f"{chr(ord('A') + party)} {'goes on' if party in begun else f'runs {function}'}"
        begun.add(party)
        line = f"{short(place.function)}:{place.line}" if place else ""
        yield (
            who
            + " "
            + {
                Event.END.value: "to its end",
                Event.STEP.value: f"up to its step at {line}",
                Event.AFTER.value: f"through its step at {line}",
                Event.INSIDE.value: f"into the middle of its step at {line}",
                Event.LOCK.value: "until it is about to take a lock",
                Event.PAUSE.value: "until it gives way",
            }[event]
            + f" (time {number})" * (number > 1 and event != Event.INSIDE)
        )


def make(plan: Plan, difference: Difference, files: Iterable[str]) -> Proof:
    """`files` are those of the code on the parties' stacks."""
    here = os.getcwd() + os.sep
    paths = tuple(sorted({each.removeprefix(here) for each in files}))
    turns = tuple(_turns(plan.schedule)) if plan.schedule else ()
    return Proof(turns, to_data(plan), difference, paths, _digest(paths))


def holds(proof: Proof, runner: Runner) -> bool:
    """Whether one run shows the same again. With other code, the same value could be right."""
    if _digest(proof.files) != proof.digest or not proof.shows:
        return False
    try:
        plan = msgspec.convert(from_data(proof.plan), Plan)
    except (KeyError, TypeError, msgspec.ValidationError):  # of another release
        return False
    run = runner.run(plan)
    return bool(run.notes(Note.MET)) and outcomes.shows(outcomes.of(run), proof.shows)
