"""The options that several commands share."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import click

from atomicinfer.cli.configuration import DATABASES, ISOLATIONS, parse_size

F = TypeVar("F", bound=Callable[..., object])
G = TypeVar("G", "Recording", "Replaying", "Reporting", "Confirming")

_OUTPUT = click.Path(path_type=Path, dir_okay=False)
INTERRUPTED = 130  # the exit status after Ctrl-C, as a shell gives it
JITTER_HINT = "jitter added thread switches; if that is why it failed, turn it off with {}no-jitter"


def say(text: str) -> None:
    """One line on standard error, in which nothing from a file name can drive the terminal."""
    plain = "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
    click.echo(f"atomicinfer: {plain}", err=True)


def _size(ctx: click.Context, param: click.Parameter, value: str) -> int:
    size = parse_size(value)
    if not size:
        raise click.BadParameter(f"{value!r} is not a size of at least 4K, such as 500M or 2G")
    return size


class ProgramCommand(click.Command):
    """As with `python`, what follows `-m MODULE` belongs to the module, options and all."""

    def _valued(self) -> set[str]:
        return {
            name
            for param in self.params
            if isinstance(param, click.Option) and not param.is_flag
            for name in param.opts
        }

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        valued, at = self._valued(), 0
        while at < len(args) and args[at].startswith("-") and args[at] != "--":
            is_module = args[at].startswith("-m")
            at += 2 if args[at] in valued else 1
            if is_module and at <= len(args):
                args = [*args[:at], "--", *args[at:]]
                break
        return super().parse_args(ctx, args)


class AnalysisThenProgram(ProgramCommand):
    """Options may stand on either side of the first argument. The rest is the program's."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        valued, ours, first, rest = self._valued(), list[str](), list[str](), list(args)
        while rest and rest[0] != "--" and not rest[0].startswith("-m"):
            if rest[0].startswith("-"):
                count = 2 if rest[0] in valued else 1
                ours, rest = ours + rest[:count], rest[count:]
            elif first:
                break
            else:
                first.append(rest.pop(0))
        return click.Command.parse_args(self, ctx, ours + first + rest)


def _all_of(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


class Recording(NamedTuple):
    output: Path | None
    include: tuple[str, ...]
    exclude: tuple[str, ...]
    runs: int
    seed: int
    jitter: bool
    max_size: int
    timeout: float | None
    load: str | None
    module: str | None
    words: tuple[str, ...]


load = click.option(
    "--load",
    metavar="COMMAND",
    help="For a server: once it listens, run this shell command, and then stop the server.",
)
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
    click.option(
        "--timeout",
        metavar="SECONDS",
        type=click.FloatRange(min=0, min_open=True),
        help="Stop a run after this long; the analysis then says who was waiting for what.",
    ),
    load,
    click.option("-m", "module", metavar="MODULE", help="Run a module, as python -m does."),
    click.argument("words", metavar="PROGRAM [ARG]...", nargs=-1, type=click.UNPROCESSED),
)

traces = click.argument(
    "traces", metavar="TRACE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)


class Replaying(NamedTuple):
    ignore: tuple[str, ...] = ()
    allow_incomplete: bool = False
    jobs: int | None = None
    scheduler: str | None = None
    command: Literal["run", "analyze", "pytest"] = "analyze"
    audit: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()
    database: Literal["postgresql", "mysql", "sqlite"] | None = None
    isolation: Literal["read-committed", "repeatable-read", "serializable"] | None = None


auditing = _all_of(
    click.option(
        "--audit",
        metavar="PACKAGE",
        multiple=True,
        help="Take every call into this package to run beside any other, and judge its safety.",
    ),
    click.option(
        "--shared",
        metavar="CLASS",
        multiple=True,
        help="In an audit: threads are meant to share instances of this class.",
    ),
    click.option(
        "--database",
        type=click.Choice(DATABASES),
        help="The database in production.  [default: the one that ran, but PostgreSQL for an "
        "ORM that is audited on SQLite]",
    ),
    click.option(
        "--isolation",
        type=click.Choice(ISOLATIONS),
        help="Its isolation level, where the code sets none.  [default: the database's own]",
    ),
)


replaying = _all_of(
    click.option(
        "--ignore",
        metavar="PATTERN",
        multiple=True,
        help="Suppress findings by kind, id, or a glob for a field, function or file.",
    ),
    click.option(
        "--allow-incomplete",
        is_flag=True,
        help="Let --fail-on and check pass although a trace is incomplete.",
    ),
    click.option(
        "--jobs",
        metavar="N",
        type=click.IntRange(min=1),
        help="Replay N trace files at a time.  [default: all cores]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Replay on this Dask cluster."),
)


class Reporting(NamedTuple):
    html: Path | None = None
    json: Path | None = None
    sarif: Path | None = None
    markdown: Path | None = None
    save: Path | None = None
    rules: Literal["evidence", "paper"] = "evidence"
    fail_on: Literal["error", "warning", "confirmed"] | None = None
    open: bool = False


html = click.option("--html", metavar="FILE", type=_OUTPUT, help="Write the report here.")
sarif = click.option(
    "--sarif", metavar="FILE", type=_OUTPUT, help="Also write the findings as SARIF."
)
reporting = _all_of(
    html,
    click.option("--json", metavar="FILE", type=_OUTPUT, help="Write the analysis here."),
    sarif,
    click.option(
        "--markdown",
        metavar="FILE",
        type=_OUTPUT,
        help="Also write an audit's page as Markdown, for the package's docs.",
    ),
    click.option(
        "--save",
        metavar="FILE",
        type=_OUTPUT,
        help="Also save the merged observations, which can stand in for the traces.",
    ),
    click.option(
        "--rules",
        type=click.Choice(["evidence", "paper"]),
        default="evidence",
        show_default=True,
        help="Ask what could interleave, or trust the one schedule seen, as the paper does.",
    ),
    click.option(
        "--fail-on",
        type=click.Choice(["error", "warning", "confirmed"]),
        help="Exit with 1 if a finding is at least this severe, or was made to fail.",
    ),
    click.option("--open", is_flag=True, help="Open the report in a browser."),
)


class Confirming(NamedTuple):
    confirm: bool = False
    budget: float = 300
    emit_tests: Path | None = None


budget = click.option(
    "--budget",
    metavar="SECONDS",
    type=click.FloatRange(min=0, min_open=True),
    default=Confirming().budget,
    show_default=True,
    help="Stop confirming after this long, and keep the outcomes so far.",
)
emit_tests = click.option(
    "--emit-tests",
    metavar="FOLDER",
    type=click.Path(path_type=Path, file_okay=False),
    help="Write a pytest file here for each proof of an audit's finding.",
)
confirming = _all_of(
    click.option(
        "--confirm", is_flag=True, help="Run the program many times more, to prove findings."
    ),
    budget,
    emit_tests,
)


def take(group: type[G], given: Mapping[str, Any]) -> G:
    """The options of one group; any that are not given keep their defaults."""
    return group(**{name: given[name] for name in group._fields if name in given})
