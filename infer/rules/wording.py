"""The words that all kinds of finding use."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from atomicinfer.infer.model import Finding, Party, Severity, Step, fingerprint, short
from atomicinfer.infer.observations import Example, Use
from atomicinfer.tracefile.events import Op

MEMOISE = "declare it @memoised, from atomicinfer.runtime, so that all threads get one value."

_VERBS: dict[int, str] = {
    Op.GET: "reads",
    Op.PUT: "writes",
    Op.DELETE: "deletes",
    Op.GET_ITEM: "reads an item of",
    Op.FIND: "looks in",
    Op.SIZE: "checks the size of",
    Op.SCAN: "reads all of",
    Op.ITERATE: "iterates over",
    Op.PUT_ITEM: "replaces an item of",
    Op.INSERT: "adds to",
    Op.ENSURE: "adds to",
    Op.REMOVE: "removes from",
    Op.DISCARD: "removes from",
    Op.REWRITE: "rearranges",
}
_OWN_VERBS = {
    ("generator", True): "advances",
    ("handle", True): "sets up",
    ("handle", False): "relies on",
}
_OF_STORES: dict[tuple[str, int], str] = {
    ("rows", Op.GET): "looks for rows of",
    ("rows", Op.FIND): "looks for rows of",
    ("rows", Op.SIZE): "counts or sums the rows of",
    ("rows", Op.INSERT): "inserts into",
    ("rows", Op.ENSURE): "inserts into",
    ("rows", Op.DISCARD): "deletes from",
    ("column", Op.SIZE): "counts or sums by",
    ("key", Op.FIND): "looks for",
    ("key", Op.ENSURE): "writes",
    ("key", Op.REWRITE): "changes",
}
_AWAITED = {
    "": "{}",
    "end": "the end of {}",
    "result": "the result of {}",
    "event": "{} to be set",
    "room": "room in {}",
    "item": "an item from {}",
    "done": "all items of {} to be done",
    "notice": "a notify on {}",
    "permit": "a permit of {}",
    "change": "a change of {}",
}


def does(use: Use) -> str:
    verb = _OWN_VERBS.get((use.container, use.writes)) or _VERBS[use.op]
    return f"{_OF_STORES.get((use.container, use.op), verb)} {short(use.field)}"


def step(party: int, use: Use, suffix: str = "") -> Step:
    event = Op.QUERY if use.stored.client else Op(use.op)
    return Step(party, does(use) + suffix, use.position, use.locks, event.name.lower(), use.field)


def awaited(name: str, sort: str) -> str:
    """What a thread waits for. An object that no field holds goes by its class."""
    last = name.rpartition(".")[2]
    what = f"a {last.strip('<>')}" if last.startswith("<") else short(name)
    is_all = sort == "end" and last == "<object>"
    return "the threads that are no daemons" if is_all else _AWAITED[sort].format(what)


def who(example: Example) -> str:
    """Its innermost traced function or, if there is none, its thread."""
    known = [each for each in example.stack if each.line]
    return short(known[0].function) if known else example.thread


class Advice(NamedTuple):
    text: str
    is_lock: bool = False
    """It is to hold `Words.lock`, which other facts may rule out."""


class Words(NamedTuple):
    """The phrases from which a kind makes its message and its advice."""

    actor: str
    """What the parties are, such as "thread" or "request"."""
    who: str
    """The function to change."""
    other: str
    """The rival's function."""
    what: str
    """The fields."""
    lock: str
    hold: str
    """How advice to hold that lock begins, which may be by adding it."""
    where: str
    """The functions that must hold it."""
    excuse: str
    makes_objects: bool
    """What is stored is a new object each time."""
    is_sole_story: bool
    """No other kind of harm has the same cause, so a cure for this kind alone will do."""

    @property
    def meanwhile(self) -> str:
        is_same = self.other == self.who
        return f"another {self.actor} can do the same" if is_same else f"{self.other} can change it"

    def holding(self, extent: str, otherwise: str = "") -> Advice:
        """`otherwise` needs no lock, but cures this kind of harm alone."""
        rest = f" Or, with no lock, {otherwise}" if otherwise and self.is_sole_story else ""
        return Advice(f"{self.hold} {extent}.{rest}", is_lock=True)


def finding(
    kind: str,
    severity: Severity,
    fields: Iterable[str],
    words: tuple[str, str],
    parties: Sequence[Party],
    steps: Sequence[Step],
    observed: bool = False,
    identity: Sequence[str] = (),
) -> Finding:
    """One that comes from no hazard. It lies at the first of its parties' lines that is known."""
    names = sorted(set(fields))
    places = [party.stack[0] for party in parties]
    return Finding(
        id=fingerprint(kind, identity or names or [each.function for each in places]),
        kind=kind,
        severity=severity,
        observed=observed,
        fields=tuple(names),
        functions=tuple(sorted({each.function for each in places if each.line})),
        message=words[0],
        fix=words[1],
        position=next((each for each in places if each.line), places[0]),
        threads=tuple(parties),
        steps=tuple(steps),
        created_at=None,
    )
