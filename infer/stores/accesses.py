"""What one statement does to one table or key."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from atomicinfer.tracefile.events import Op

KEY, ITEM, EVERY = "<key>", "<item>", "*"
"""The columns of a key: itself, and a field or member in it. The last is that of `SELECT *`."""


class Access(NamedTuple):
    table: str
    """Empty for a key."""
    op: Op
    """GET reads values, FIND only looks for rows, and SIZE counts or sums them. PUT changes rows,
    INSERT and ENSURE add some, DISCARD removes some, and REWRITE is a script."""
    equal: Mapping[str, int] = {}
    """The operand that each of these columns equals, in every row that it uses."""
    condition: frozenset[str] = frozenset()
    """The columns that decide which rows it gives or changes."""
    columns: tuple[str, ...] = ()
    """Those that it sets; or that it gives, in order, with "" for anything else."""
    relative: frozenset[str] = frozenset()
    """Those that the store itself computes from their old value."""
    constant: frozenset[str] = frozenset()
    extremes: frozenset[str] = frozenset()
    """Those of which it takes the highest or the lowest value."""
    joins: frozenset[str] = frozenset()
    """Those that it is joined by."""
    excludes: frozenset[str] = frozenset()
    """Those by which it leaves some rows out."""
    locks: Literal["", "share", "update"] = ""
    """As in `FOR UPDATE`."""

    @property
    def writes(self) -> bool:
        return self.op not in (Op.GET, Op.FIND, Op.SIZE)


class Meaning(NamedTuple):
    accesses: tuple[Access, ...] = ()
    verb: str = ""
    """What it does besides: "begin", "savepoint", "release", "commit", "isolate", "stage",
    "lock" (for the transaction), "hold" (for longer), "unlock", "watch" or "unwatch"."""
    about: str = ""
    """The isolation level, the table or the lock."""


class Unreadable(Exception):
    """Says what it is that cannot be followed."""
