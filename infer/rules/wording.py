"""The words that all kinds of finding use."""

from atomicinfer.infer.model import Step, listed, short
from atomicinfer.infer.observations import Use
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


def does(use: Use) -> str:
    verb = _OWN_VERBS.get((use.container, use.writes)) or _VERBS[use.op]
    return f"{verb} {short(use.field)}"


def step(party: int, use: Use, suffix: str = "") -> Step:
    return Step(
        party, does(use) + suffix, use.position, use.locks, Op(use.op).name.lower(), use.field
    )


class Words:
    """Phrases about the `function` to change, its `rival`, and `others` that use the fields."""

    def __init__(
        self, function: str, rival: str, fields: set[str], others: set[str], actor: str
    ) -> None:
        self.actor = actor
        self.who, self.other, self.what = short(function), short(rival), listed(fields)
        self.meanwhile = f"{self.other} can change it"
        if self.other == self.who:
            self.meanwhile = f"another {actor} can do the same"
        self.where = f"in {self.who}"
        self.lock = self.hold = self.reason = ""
        self.makes_objects = False
        """What is stored is a new object each time."""
        self.is_sole_story = True
        """No other kind of harm has the same cause, so a cure for this kind alone will do."""
        self._rest = others - {function}

    def otherwise(self, cure: str) -> str:
        return f" Or {cure}" if self.is_sole_story else ""

    def use_lock(self, guard: str) -> None:
        self.lock, self.hold = short(guard), f"Hold {short(guard)}"

    def add_lock(self, sort: str) -> None:
        self.lock, self.hold = "one lock", f"Add {sort}, and hold it"
        self.where += f", and in {listed(self._rest)}" if self._rest else ""
