"""Source text as lines of styled runs, with the names of accessed fields picked out."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Final, NamedTuple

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
    for _, kind, value in PythonLexer().get_tokens_unprocessed(code):
        style = _style(kind)
        for index, part in enumerate(value.split("\n")):
            if index:
                yield line
                line = []
            if part:
                line.append((style, part))


def _style(kind: _TokenType | None) -> str:
    while kind is not None and kind not in _STYLES:
        kind = kind.parent
    return "" if kind is None else _STYLES[kind]


def _runs(tokens: list[tuple[str, str]], targets: Sequence[Target]) -> list[Run]:
    runs: list[tuple[str | int, str]] = []
    after_dot = False
    for style, text in tokens:
        kind: str | int = style
        if style == _NAME:
            fields = [target.field for target in targets if target.matches(text, after_dot)]
            # A line does not say which of two fields of one name a word means.
            kind = fields[0] if len(fields) == 1 else ""
        if runs and isinstance(kind, str) and runs[-1][0] == kind:
            runs[-1] = (kind, runs[-1][1] + text)
        else:
            runs.append((kind, text))
        if not text.isspace():
            after_dot = text == "."
    return [run[1] if run[0] == "" else run for run in runs]
