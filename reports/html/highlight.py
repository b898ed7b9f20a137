"""Source text as lines of styled runs, with the names of accessed fields picked out."""

import keyword
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Final, NamedTuple

from pygments.lexer import inherit
from pygments.lexers.python import PythonLexer
from pygments.token import Comment, Keyword, Name, Number, Operator, String, _TokenType

from atomicinfer.reports.text import source_lines

Run = str | tuple[str | int, str]
"""Plain text, or text after either its style or the index of the field that it names."""

_NAME: Final = "name"
# One letter each, because they repeat on every line. `source.css` gives them colours.
_STYLES: Final[dict[_TokenType, str]] = {
    Comment: "c",
    String.Doc: "c",
    String: "s",
    Number: "n",
    Keyword: "k",
    Operator.Word: "k",
    Name.Class: "d",
    Name.Function: "d",
    Name.Decorator: "d",
    Name: _NAME,
}


_WORD: Final = re.compile(r"\w+")
_KEYWORD: Final = rf"(?:{'|'.join(keyword.kwlist)}|match|case)\b"
# Names, punctuation and spaces, up to anything that has a style or could start a string.
_PLAIN: Final = (
    rf"(?:(?!{_KEYWORD})[A-Za-z_]\w*+(?!['\"])"
    r"|[-+*/%=<>!&|^~:,()\[\]{}]|\.(?!\d)"
    r"|[ \t]++(?![A-Za-z]{,2}['\"]|match\b|case\b))+"
)


class _Lexer(PythonLexer):
    """Takes unstyled code in long stretches. Pygments would try dozens of patterns on each word."""

    tokens = {  # noqa: RUF012 - Pygments reads it from the class.
        "root": [
            (_PLAIN, Name),
            (r"(?:if|else|elif|for|while|with|return|in|is|not|and|or|None)\b", Keyword),
            (r"\d+(?![\w.])", Number),
            inherit,
        ]
    }


class Target(NamedTuple):
    """A field to look for on a line."""

    field: int
    attribute: str
    dotted: bool
    """It is written after a dot, so a local variable of the same name is something else."""

    def matches(self, name: str, after_dot: bool) -> bool:
        if self.dotted and not after_dot:
            return False
        mangled = name.startswith("__") and self.attribute.startswith("_")
        return name == self.attribute or (mangled and self.attribute.endswith(name))


def highlight(text: str, targets: Mapping[int, Sequence[Target]]) -> list[list[Run]]:
    """The runs of each line. `targets` is keyed by line number."""
    return [
        _runs(tokens, targets.get(number, ())) for number, tokens in enumerate(_tokens(text), 1)
    ]


def _tokens(text: str) -> Iterator[list[tuple[str, str]]]:
    line: list[tuple[str, str]] = []
    code = "\n".join(source_lines(text)) + "\n"
    # `get_tokens` would rewrite carriage returns and strip blank lines, which moves the rest.
    for _, kind, value in _Lexer().get_tokens_unprocessed(code):
        style = _style(kind)
        if "\n" not in value:
            if value:
                line.append((style, value))
            continue
        for index, part in enumerate(value.split("\n")):
            if index:
                yield line
                line = []
            if part:
                line.append((style, part))


@cache
def _style(kind: _TokenType | None) -> str:
    while kind is not None and kind not in _STYLES:
        kind = kind.parent
    return "" if kind is None else _STYLES[kind]


def _runs(tokens: list[tuple[str, str]], targets: Sequence[Target]) -> list[Run]:
    runs: list[tuple[str | int, str]] = []
    for kind, text in _marked(tokens, targets):
        if runs and isinstance(kind, str) and runs[-1][0] == kind:
            runs[-1] = (kind, runs[-1][1] + text)
        else:
            runs.append((kind, text))
    return [run[1] if run[0] == "" else run for run in runs]


def _marked(
    tokens: list[tuple[str, str]], targets: Sequence[Target]
) -> Iterator[tuple[str | int, str]]:
    """The tokens, with unstyled code split around the words that name a target."""
    before = ""
    for style, text in tokens:
        start = 0
        for word in _WORD.finditer(text) if style == _NAME and targets else ():
            name = word[0]
            if not any(target.attribute.endswith(name) for target in targets):
                continue
            after_dot = (before + text[: word.start()]).rstrip().endswith(".")
            fields = [target.field for target in targets if target.matches(name, after_dot)]
            # A line does not say which of two fields of one name a word means.
            if len(fields) == 1:
                if word.start() > start:
                    yield "", text[start : word.start()]
                yield fields[0], name
                start = word.end()
        if start < len(text):
            yield "" if style == _NAME else style, text[start:]
        before = text
