"""The options that several commands share."""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, TypeVar

import click

F = TypeVar("F", bound=Callable[..., object])

_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30}
_SMALLEST_SIZE = 1 << 12
_OUTPUT = click.Path(path_type=Path, dir_okay=False)


def say(text: str) -> None:
    """One line on standard error, in which nothing from a file name can drive the terminal."""
    plain = "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
    click.echo(f"atomicinfer: {plain}", err=True)


def _size(ctx: click.Context, param: click.Parameter, value: str) -> int:
    found = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?([kmg]?)i?b?", value.strip().lower())
    size = int(float(found[1]) * _UNITS[found[2]]) if found else 0
    if not _SMALLEST_SIZE <= size < 1 << 63:
        raise click.BadParameter(f"{value!r} is not a size of at least 4K, such as 500M or 2G")
    return size


class ProgramCommand(click.Command):
    """As with `python`, what follows `-m MODULE` belongs to the module, options and all."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        valued = {
            name
            for param in self.params
            if isinstance(param, click.Option) and not param.is_flag
            for name in param.opts
        }
        at = 0
        while at < len(args) and args[at].startswith("-") and args[at] != "--":
            is_module = args[at].startswith("-m")
            at += 2 if args[at] in valued else 1
            if is_module and at <= len(args):
                args = [*args[:at], "--", *args[at:]]
                break
        return super().parse_args(ctx, args)


def _all_of(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


@dataclass(frozen=True)
class Recording:
    output: Path | None
    include: tuple[str, ...]
    exclude: tuple[str, ...]
    runs: int
    seed: int
    jitter: bool
    max_size: int
    module: str | None
    words: tuple[str, ...]

    @staticmethod
    def take(given: dict[str, Any]) -> "Recording":
        return Recording(**{field.name: given.pop(field.name) for field in fields(Recording)})


recording = _all_of(
    click.option(
        "-o",
        "--output",
        metavar="TRACE",
        type=click.Path(path_type=Path),
        help="The folder for the trace.  [default: PROGRAM.trace]",
    ),
    click.option(
        "--include",
        metavar="NAME",
        multiple=True,
        help="Also trace this module or package: an import name or a glob; '*' is everything.",
    ),
    click.option("--exclude", metavar="NAME", multiple=True, help="Do not trace this one."),
    click.option(
        "--runs",
        metavar="N",
        type=click.IntRange(min=1),
        default=1,
        help="Run the program N times, each with the next seed.",
    ),
    click.option("--seed", metavar="N", type=int, default=0, help="The seed of the jitter."),
    click.option(
        "--jitter/--no-jitter",
        default=True,
        help="Add thread switches at shared accesses, as is the default.",
    ),
    click.option(
        "--max-size",
        metavar="SIZE",
        callback=_size,
        default="2G",
        show_default=True,
        help="Stop recording a process when its file is this large.",
    ),
    click.option("-m", "module", metavar="MODULE", help="Run a module, as python -m does."),
    click.argument("words", metavar="PROGRAM [ARG]...", nargs=-1, type=click.UNPROCESSED),
)

traces = click.argument(
    "traces", metavar="TRACE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)


@dataclass(frozen=True)
class Analysing:
    html: Path | None = None
    json: Path | None = None
    rules: Literal["evidence", "paper"] = "evidence"


analysing = _all_of(
    click.option("--html", metavar="FILE", type=_OUTPUT, help="Write the report here."),
    click.option("--json", metavar="FILE", type=_OUTPUT, help="Write the analysis here."),
    click.option(
        "--rules",
        type=click.Choice(["evidence", "paper"]),
        default="evidence",
        show_default=True,
        help="Ask what could interleave, or trust the one schedule seen, as the paper does.",
    ),
)
