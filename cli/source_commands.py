"""The commands that work on the user's source: `annotate` and `lint`."""

import sys
from pathlib import Path

import click

from atomicinfer.cli.options import say


def _for_reading(patch: bytes) -> str:
    """Nothing in the user's source may drive the terminal."""
    from atomicinfer.reports.text import visible

    text = patch.replace(b"\r\n", b"\n").decode(errors="backslashreplace")
    return "\n".join(map(visible, text.split("\n")))


@click.command()
@click.argument("analysis", type=click.Path(path_type=Path))
@click.option("--write", is_flag=True, help="Change the files, where they were recorded.")
def annotate(analysis: Path, write: bool) -> None:
    """Print a patch that puts the annotations into the source.

    ANALYSIS is an analysis.json, or the trace folder that holds it. What is left for you to do
    goes to standard error.

    \b
    Examples:
      atomicinfer annotate server.trace/analysis.json > locks.patch
      atomicinfer annotate server.trace --write
    """
    from atomicinfer.infer.storage import load_analysis
    from atomicinfer.source.annotate import command as annotating

    outcome = annotating.annotate(load_analysis(analysis), analysis, write=write)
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
