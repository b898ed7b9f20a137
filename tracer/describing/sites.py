"""Gives a site to each stretch of source that matters, and one to the rest of each line."""

from collections.abc import Iterator
from types import CodeType

from atomicinfer.tracefile.events import Layout
from atomicinfer.tracer.describing.bytecode import Instruction

_Span = tuple[int | None, int | None, int | None, int | None]
_LIMIT = 1 << Layout.SITE_BITS


def number(
    code: CodeType, instructions: list[Instruction], numbers: Iterator[int]
) -> tuple[int, tuple[int, ...], str]:
    """The entry site, the site of each position, and as JSON each site with its span."""
    length = len(code.co_code) // 2
    matters = bytearray(length)
    for instruction in instructions:
        matters[instruction.position] = instruction.action != 0
    site = entry = next(numbers)
    ids: dict[object, int] = {}
    sites: list[int] = []
    rows: list[str] = []
    last = None
    for span in code.co_positions():
        if len(sites) == length:  # a table of lines that was made by hand may not fit
            break
        is_exact = matters[len(sites)]
        if is_exact or last is None or not _is_same(span, last):  # as it is for cache entries
            last, is_exact = span, is_exact and span[2] is not None
            line = span[0] or code.co_firstlineno
            place = span if is_exact else line
            site = ids.get(place, 0)
            if not site:
                site = ids[place] = next(numbers)
                rows.append(_row(site, span if is_exact else (line, 0, 0, 0)))
        sites.append(site)
    if (max(ids.values()) if ids else entry) >= _LIMIT:
        raise OverflowError("there is too much traced code")
    return entry, tuple(sites) + (entry,) * (length - len(sites)), f"[{','.join(rows)}]"


def _is_same(span: _Span, other: _Span) -> bool:
    return span[2] == other[2] and span == other


def _row(site: int, span: _Span) -> str:
    line, end_line, column, end_column = span[0] or 0, span[1] or 0, span[2] or 0, span[3] or 0
    return f"[{site},{line},{column},{end_line},{end_column}]"
