"""Finds the lines of a text's classes and functions, at a tenth of the cost of parsing it."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

_STRING = r"QQQ(?:[^Q\\]++|\\.|Q(?!QQ))*+QQQ|Q(?:[^Q\\\n]++|\\.)*+Q"
# Comments, a backslash that joins two lines, and strings.
_OPAQUE = re.compile(
    "|".join([r"#[^\n]*+", r"\\\n", *(_STRING.replace("Q", quote) for quote in "'\"")]), re.DOTALL
)
_BRACKETS = str.maketrans("[]{}", "()()", "\f")
_HEADER = re.compile(r"(?:async\s+)?(def|class)\s+(\w+)")
_REMEMBERED = 256  # texts; the reports ask about those that replay did


class Extent(NamedTuple):
    """The lines of a definition: its first decorator, its header and its last line."""

    first: int
    header: int
    last: int
    name: str
    """The qualified one."""
    is_function: bool


def _bracketed(match: re.Match[str]) -> str:
    text = match[0]
    return "" if text[0] == "#" else "(" + "\n" * text.count("\n") + ")"


@lru_cache(_REMEMBERED)
def extents(text: str) -> Sequence[Extent]:
    """In the order of their headers. An f-string that reuses its own quotes may mislead it."""
    found: list[Extent] = []
    around: list[tuple[int, int]] = []  # the indent and index of each open definition
    depth = first = last = 0
    lines = _OPAQUE.sub(_bracketed, text).translate(_BRACKETS).split("\n")
    for number, line in enumerate([*lines, "pass"], 1):
        if not (code := line.lstrip()):
            continue
        header = _HEADER.match(code) if code[0] in "adc" else None
        if header or depth <= 0 or number > len(lines):
            depth, indent = 0, len(line) - len(code)
            while around and indent <= around[-1][0]:
                index = around.pop()[1]
                found[index] = found[index]._replace(last=last)
            if header:
                outer = found[around[-1][1]] if around else None
                prefix = outer.name + ".<locals>" * outer.is_function + "." if outer else ""
                around.append((indent, len(found)))
                name, is_function = prefix + header[2], header[1] == "def"
                found.append(Extent(first or number, number, number, name, is_function))
            first = (first or number) if code[0] == "@" else 0
        depth += code.count("(") - code.count(")")
        last = number
    return found
