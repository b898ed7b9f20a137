"""The words that all kinds of finding use."""

from collections.abc import Iterable

from atomicinfer.infer.model import Step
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


def short(name: str) -> str:
    """The last parts of a name: enough to find it by."""
    hidden = ("<locals>", "<genexpr>", "<lambda>", "__init__")
    *parents, last = name.split(".")
    parts = [part for part in parents if part not in hidden] + [last] * (last not in hidden[:-1])
    return ".".join(parts[-2:])


def listed(names: Iterable[str]) -> str:
    *most, last = sorted(set(map(short, names)))
    return f"{', '.join(most)} and {last}" if most else last


def does(use: Use) -> str:
    return f"{_VERBS[use.op]} {short(use.field)}"


def step(party: int, use: Use, suffix: str = "") -> Step:
    return Step(party, does(use) + suffix, use.position, use.locks)


class Words:
    """Phrases about the `function` to change, its `rival`, and `others` that use the fields."""

    def __init__(
        self, function: str, rival: str, fields: set[str], guard: str | None, others: set[str]
    ) -> None:
        self.who, self.other, self.what = short(function), short(rival), listed(fields)
        self.meanwhile = f"{self.other} can change it"
        if self.other == self.who:
            self.meanwhile = "another thread can do the same"
        self.lock = short(guard) if guard else "one lock"
        self.hold = f"Hold {self.lock}" if guard else "Add a lock, and hold it"
        rest = set() if guard else others - {function}
        self.where = f"in {self.who}, and in {listed(rest)}" if rest else f"in {self.who}"
