"""Small changes to a module's text that keep every line's number, so that locks can follow."""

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
    is_dropped: bool = False


def is_one_line(node: ast.expr | ast.stmt) -> bool:
    return node.lineno == node.end_lineno


def replaced(node: ast.expr | ast.stmt, text: str) -> Edit:
    return Edit(node.lineno, node.col_offset, node.end_col_offset or 0, text)


def around(node: ast.expr, opening: str, closing: str) -> list[Edit]:
    end = node.end_col_offset or 0
    first = Edit(node.lineno, node.col_offset, node.col_offset, opening)
    return [first, Edit(node.end_lineno or 0, end, end, closing)]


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
