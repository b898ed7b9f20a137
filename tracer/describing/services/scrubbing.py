"""Takes the values out of SQL. This is no parser: that is left to the analysis."""

import re
from functools import cache
from itertools import count
from typing import NamedTuple

_TOKEN = r"""(?sx)
    (?P<comment> (?:{comment})[^\n]* | /\*.*?(?:\*/|\Z) )
  | (?P<text> {escaped} '(?:[^'\\]|\\.|'')*'? | (?:\b[xXbBnN])?'(?:[^']|'')*'?
      | \$(?P<tag>(?:[^\W\d]\w*)?)\$.*?(?:\$(?P=tag)\$|\Z) )
  | (?P<quoted> "(?:[^"]|"")*"? ) | `[^`]*` | :: | %%
  | (?P<next> %[sbt] | \?(?!\d) )
  | [$?:](?P<index>\d+)
  | %\((?P<key>[^)]*)\)[sbt] | [:@$](?P<name>[^\W\d]\w*)
  | [^\W\d][\w$]* | (?P<number> \.?\d[\w.]* ) | (?P<end> ; )
"""
_CONTROL = re.compile(
    r"(?i)BEGIN\b.*|START TRANSACTION\b.*|SET (SESSION )?(CHARACTERISTICS AS )?TRANSACTION\b.*"
    r"|COMMIT\b|END\b|SAVEPOINT\b|RELEASE\b|ROLLBACK\b(?! (TRANSACTION |WORK )?TO\b)"
)
_ACCESS = re.compile(r"(?i)[( ]*(SELECT|INSERT|UPDATE|DELETE|WITH|REPLACE|MERGE|CALL|DO|LOCK)\b")
_SCHEMA = re.compile(r"(?i)(CREATE (TEMP\w* )?TABLE|CREATE UNIQUE INDEX|ALTER TABLE|DROP TABLE)\b")
_COMPARISONS = ("=", "<", ">", "LIKE")


class Scrubbed(NamedTuple):
    text: str
    """Its operands are numbered: `#0` for a literal, and `$1` for a parameter."""
    slots: tuple[int | str | tuple[str], ...]
    """For each operand: the index or name of its parameter, or its literal in a tuple."""
    is_access: bool


@cache
def _tokens(*, is_mysql: bool) -> re.Pattern[str]:
    """MySQL has comments after `#` too, and backslashes escape in all of its strings."""
    comment, escaped = (r"--|\#", "") if is_mysql else ("--", r"\b[eE]")
    return re.compile(_TOKEN.format(comment=comment, escaped=escaped))


def _is_text(sql: str, token: re.Match[str], database: str, *, is_in_values: bool) -> bool:
    """MySQL has text in double quotes, and SQLite does where they name no column."""
    if database == "mysql":
        return True
    before = sql[max(token.start() - 20, 0) : token.start()].rstrip().upper()
    is_operand = is_in_values or before.endswith(_COMPARISONS)
    return database == "sqlite" and is_operand and sql[token.end() : token.end() + 1] != "."


def scrub(sql: str, database: str) -> list[Scrubbed]:
    """Those of its statements that bear on rows, transactions or constraints."""
    found: list[Scrubbed] = []
    parts: list[str] = []
    slots: list[int | str | tuple[str]] = []
    at, positions = 0, count()
    is_in_values = False

    def end() -> None:
        text = " ".join("".join(parts).split())
        if control := _CONTROL.match(text):
            found.append(Scrubbed(control[0].upper(), (), False))
        elif _ACCESS.match(text):
            found.append(Scrubbed(text, tuple(slots), True))
        elif _SCHEMA.match(text):
            found.append(Scrubbed(text, (), False))
        parts.clear()
        slots.clear()

    for token in _tokens(is_mysql=database == "mysql").finditer(sql):
        sort, word = token.lastgroup, token[0]
        parts.append(sql[at : token.start()])
        at = token.end()
        if sort == "quoted" and _is_text(sql, token, database, is_in_values=is_in_values):
            sort = "text"
        if sort == "end":
            end()
        elif sort in ("text", "number"):
            parts.append(f"#{len(slots)}")
            slots.append((word.strip("'\""),))
        elif sort in ("next", "index"):
            parts.append(f"${len(slots)}")
            slots.append(next(positions) if sort == "next" else int(token[sort]) - 1)
        elif sort in ("key", "name"):
            parts.append(f"${len(slots)}")
            slots.append(token[sort])
        else:
            parts.append(" " if sort == "comment" else "%" if word == "%%" else word)
        if sort in (None, "end") and word not in ("::", "%%"):
            is_in_values = word.upper() in ("VALUES", "IN") or (
                is_in_values and word.upper() in ("NULL", "TRUE", "FALSE")
            )
    parts.append(sql[at:])
    end()
    return found
