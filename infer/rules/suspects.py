"""Places that no rule blames, but that are worth a trial: only `confirm` can make them findings."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

from msgspec.structs import replace

from atomicinfer.infer.model import Finding, Party, Step, fingerprint, short
from atomicinfer.infer.observations import Use
from atomicinfer.infer.rules.sharing import Rival, Sharing
from atomicinfer.infer.rules.wording import finding, step


def unordered(sharing: Sharing, alarming: set[str]) -> Iterator[Finding]:
    """For each field, the writes that neither a lock nor any order keeps from another access."""
    races: dict[str, list[tuple[Use, Rival]]] = defaultdict(list)
    left_out = alarming | sharing.stored
    for use, rivals in sharing.rivals.items():
        for rival in rivals if use.writes and use.field not in left_out else ():
            if rival.races and rival.conflict.same_item and not rival.conflict.roots:
                races[use.field].append((use, rival))
    for field, found in sorted(races.items()):
        # An operation has done the most by its last write.
        found.sort(key=lambda each: (-each[0].position.line, each[0], each[1].use))
        rival = found[0][1]
        every = [(step(0, own), step(1, each.use)) for own, each in found]
        yield _suspect(field, (rival.own_party, rival.party), every)


def closings(sharing: Sharing) -> Iterator[Finding]:
    """For each Event, the threads that may go on although it is set by then."""
    for name, group in groupby(sorted(sharing.evidence.closings), key=lambda each: each.name):
        found = list(group)
        every = [
            (
                Step(0, f"finds {short(name)} not set", each.test.stack[0], (), "clear", name),
                Step(1, f"sets {short(name)}", each.setter.stack[0], (), "signal", name),
            )
            for each in found
        ]
        yield _suspect(name, (found[0].test.party(()), found[0].setter.party(())), every)


def _suspect(field: str, parties: tuple[Party, Party], every: list[tuple[Step, Step]]) -> Finding:
    """It gets its words if it is made to fail."""
    whole = finding("data-race", "note", [field], ("", ""), parties, every[0])
    return replace(whole, id=fingerprint("suspect", [field]), other_steps=tuple(every))
