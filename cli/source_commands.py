"""The commands that work on the user's source: `annotate` and `lint`."""

import sys
from functools import partial
from pathlib import Path
from typing import Literal

import click

from atomicinfer.cli.options import say


def _for_reading(patch: bytes) -> str:
    """Nothing in the user's source may drive the terminal."""
    from atomicinfer.reports.text import visible

    text = patch.replace(b"\r\n", b"\n").decode(errors="backslashreplace")
    return "\n".join(map(visible, text.split("\n")))


@click.command()
@click.argument("analysis", type=click.Path(path_type=Path))
@click.argument("words", metavar="[-- PROGRAM [ARG]...]", nargs=-1, type=click.UNPROCESSED)
@click.option(
    "--style",
    type=click.Choice(["runtime", "locks"]),
    default="runtime",
    show_default=True,
    help="Decorators of atomicinfer.runtime, or plain Python that ends the alarms.",
)
@click.option("--write", is_flag=True, help="Change the files, where they were recorded.")
@click.option("--verify", is_flag=True, help="Keep only what passes when PROGRAM runs on a copy.")
def annotate(
    analysis: Path,
    words: tuple[str, ...],
    style: Literal["runtime", "locks"],
    write: bool,
    verify: bool,
) -> None:
    """Print a patch that puts annotations into the source, or mends its alarms.

    ANALYSIS is an analysis.json, or the trace folder that holds it. What is left for you to do
    goes to standard error.

    \b
    Examples:
      atomicinfer annotate server.trace --write
      atomicinfer annotate server.trace --style locks --verify -- -m pytest > locks.patch
    """
    from atomicinfer.infer.formats.storage import load_analysis
    from atomicinfer.source.annotate import command as annotating

    if verify != bool(words):
        raise click.UsageError("--verify and a program go together: --verify -- PROGRAM [ARG]...")
    loaded = load_analysis(analysis)
    run = partial(annotating.annotate, loaded, analysis, write=write, style=style)
    if verify:
        from atomicinfer.cli import verifying
        from atomicinfer.tracer import support
        from atomicinfer.tracer.launching import launch

        support.require_supported_python()
        launch.find_command(words)  # so that a wrong name costs no copy
        outcome = run(choose=partial(verifying.choose, loaded, words))
    else:
        outcome = run()
    if not write:
        click.echo(_for_reading(outcome.patch) if sys.stdout.isatty() else outcome.patch, nl=False)
    for line in outcome.messages:
        say(line)


@click.command()
@click.argument(
    "paths", metavar="PATH...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
def lint(paths: tuple[Path, ...]) -> None:
    """Check annotated source, without running it.

    A PATH is a Python file or a folder. Name a class's bases too, if they are in other files.

    \b
    Example:
      atomicinfer lint src/
    """
    from atomicinfer.reports.text import visible
    from atomicinfer.source.lint import checks as linting

    problems = linting.lint(paths)
    encoding = sys.stdout.encoding or "utf-8"
    for problem in problems:
        click.echo(visible(str(problem)).encode(encoding, "backslashreplace"))
    sys.exit(1 if problems else 0)
