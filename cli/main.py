"""The `atomicinfer` command. Each command imports what it needs, so that `record` starts fast."""

import os
import sys
from pathlib import Path
from typing import Any

import click

from atomicinfer.cli import options
from atomicinfer.errors import Error

_PROGRAM = {"allow_interspersed_args": False}


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except Error as error:
            options.say(str(error))
            ctx.exit(error.exit_status)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="atomicinfer", prog_name="atomicinfer")
def main() -> None:
    """Find out which fields of a threaded program belong together, what guards them, and where
    that guard has a hole.

    \b
    Example:
      atomicinfer run server.py
    """


@main.command(cls=options.ProgramCommand, context_settings=_PROGRAM)
@options.recording
@options.analysing
def run(**given: Any) -> None:
    """Record a program, then analyze the trace.

    If the program fails, its exit status is this command's too.

    \b
    Example:
      atomicinfer run --runs 3 --open server.py --port 8000
    """
    from atomicinfer.cli import analysing, recording

    plan = recording.Plan(options.Recording.take(given))
    status = plan.run()
    verdict = analysing.analyze([plan.folder], options.Analysing(**given))
    sys.exit(status or verdict)


@main.command(cls=options.ProgramCommand, context_settings=_PROGRAM)
@options.recording
def record(**given: Any) -> None:
    """Run a program and write its trace.

    Everything after the program belongs to the program. Its input, output and exit status stay
    its own.

    \b
    Examples:
      atomicinfer record server.py --port 8000
      atomicinfer record --include urllib3 -m unittest
    """
    from atomicinfer.cli import recording

    recording.Plan(options.Recording.take(given)).become()


@main.command()
@options.traces
@options.analysing
def analyze(traces: tuple[Path, ...], **given: Any) -> None:
    """Infer atomic sets and findings from traces, and write the report.

    A TRACE is a folder that `record` wrote, or one file in it. With neither --html nor --json,
    report.html and analysis.json go into the first folder.

    \b
    Example:
      atomicinfer analyze server.trace --open
    """
    from atomicinfer.cli import analysing

    sys.exit(analysing.analyze(list(traces), options.Analysing(**given)))


@main.command()
@click.argument("trace", type=click.Path(path_type=Path))
def dump(trace: Path) -> None:
    """Print the events of a trace as JSON Lines.

    \b
    Example:
      atomicinfer dump server.trace | grep '"put"'
    """
    import json

    from atomicinfer.tracefile import listing, reader

    try:
        for opened in [reader.Trace(path) for path in reader.find_files([trace])]:
            for event in listing.records(opened):
                sys.stdout.write(json.dumps({**event, "process": opened.path.stem}) + "\n")
            for problem in opened.problems:
                options.say(f"incomplete: {problem}")
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
