"""Names the parts of what comes of a trial, so that trials can be compared part by part."""

from enum import StrEnum
from typing import NamedTuple

SERIALLY = "one after the other"


class Sort(StrEnum):
    """Of several parts that differ, a proof quotes the one whose sort comes first."""

    RAISED = "raised"  # the exception that ended a party's operation
    FIELD = "field"
    RESULT = "result"
    OUTPUT = "output"  # what a party printed, sent or passed to other code
    IDENTITY = "identity"  # how many objects the parties got, where one would be right
    CHANGED = "changed"  # a container that is none of the finding's fields
    PRINTED = "printed"  # how often the whole program printed a line
    UNCAUGHT = "uncaught"
    TEST = "test"
    STATUS = "status"  # of the program, or of the answer to a request
    HANG = "hang"
    ROWS = "rows"  # how many a table has


class Part(NamedTuple):
    """Such as the item `['a']` of the field `app.cache`. Its `str` is how it is sent and stored."""

    sort: str
    name: str = ""
    """Of the field or table, the index of the party, or what tells a failure from others."""
    path: str | None = ""
    """From there to one plain value; None if the part is a failure rather than a value."""

    def __str__(self) -> str:
        return f"{self.sort} {self.name}" + ("" if self.path is None else f"\t{self.path}")

    @staticmethod
    def parse(text: str) -> "Part":
        root, tab, path = text.partition("\t")
        sort, _, name = root.partition(" ")
        return Part(sort, name, path if tab else None)

    @property
    def root(self) -> "Part":
        return Part(self.sort, self.name)


def shortened(value: str, longest: int = 80) -> str:
    return value[:longest] + "..." * (len(value) > longest)
