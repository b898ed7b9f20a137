"""Small changes to a module's text, in two steps.

Locks are planned by line number. So `begin` keeps every line where it is, the locks are added, and
only then does `finish` add and drop lines, which it finds by a comment that `begin` has left.
"""

import ast
import re
from collections.abc import Sequence
from typing import NamedTuple

_MARK = re.compile(r"^([ \t]*)(.*)  #<repair (\d+)>$", re.MULTILINE)


class Edit(NamedTuple):
    """Replaces part of one line, and perhaps puts whole statements before or after that line."""

    line: int
    start: int = 0
    end: int = 0
    """Both count bytes of UTF-8, as `ast` does."""
    text: str = ""
    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()
    """Both are indented like the line; a tab at the start of one stands for a further level."""
    is_dropped: bool = False


def is_one_line(node: ast.expr | ast.stmt) -> bool:
    return node.lineno == node.end_lineno


def replaced(node: ast.expr | ast.stmt, text: str) -> Edit:
    return Edit(node.lineno, node.col_offset, node.end_col_offset or 0, text)


def appended(node: ast.expr, text: str) -> Edit:
    end = node.end_col_offset or 0
    return Edit(node.end_lineno or 0, end, end, text)


def _moves_lines(edit: Edit) -> bool:
    return bool(edit.before or edit.after or edit.is_dropped)


def begin(text: str, edits: Sequence[Edit]) -> str:
    """Changes the lines, and marks those around which `finish` is to add or drop some."""
    lines = [each.encode() for each in text.split("\n")]
    for at, edit in sorted(enumerate(edits), key=lambda each: each[1], reverse=True):
        line = lines[edit.line - 1]
        mark = f"  #<repair {at}>" * _moves_lines(edit)
        lines[edit.line - 1] = (
            line[: edit.start] + edit.text.encode() + line[edit.end :] + mark.encode()
        )
    return b"\n".join(lines).decode()


def finish(text: str, edits: Sequence[Edit]) -> str:
    def expand(match: re.Match[str]) -> str:
        indent, edit = match[1], edits[int(match[3])]
        step = "\t" if "\t" in indent else "    "
        lines = (*edit.before, *[match[2]] * (not edit.is_dropped), *edit.after)
        return "\n".join(indent + re.sub(r"^\t", step, each) for each in lines) or "\0"

    while any(map(_moves_lines, edits)) and _MARK.search(text):
        text = _MARK.sub(expand, text).replace("\0\n", "")
    return text
