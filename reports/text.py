"""Wording that the renderers share, and the one way to show users' text."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Final

from atomicinfer.infer.model import attribute_of, owner_of

# Controls but the tab, line separators, direction marks and lone surrogates: each can drive a
# terminal, reorder what the reader sees, or fail to encode.
HIDDEN: Final = re.compile(
    r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufeff]"
)


def visible(text: str) -> str:
    """`text` with control characters spelled as Python escapes."""
    return HIDDEN.sub(lambda match: ascii(match[0])[1:-1], text)


def counted(number: int, noun: str, plural: str = "") -> str:
    """A number with its noun, such as "1 run" or "1,200 events"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def joined(parts: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def first_few(names: Sequence[str], most: int, separator: str = ", ") -> str:
    """As in "a, b and 7 more"."""
    rest = len(names) - most
    return separator.join(names[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def relative(name: str, owner: str) -> str:
    """A field's, lock's or function's name without its owner, where that goes without saying."""
    return attribute_of(name) if owner_of(name) == owner else name


def short_names(names: Sequence[str], parts: int) -> list[str]:
    """The last parts of each dotted name, or all of it where those would not tell it apart."""
    tails = [".".join(name.replace(".<locals>", "").split(".")[-parts:]) for name in names]
    counts = Counter(tails)
    return [tail if counts[tail] == 1 else name for name, tail in zip(names, tails, strict=True)]


def source_lines(text: str) -> list[str]:
    """The lines of a source. `str.splitlines` would also break at form feeds and shift them."""
    lines = text.removeprefix("\ufeff").removesuffix("\n").split("\n")
    return [line.removesuffix("\r") for line in lines]
