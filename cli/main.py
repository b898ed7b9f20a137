"""The `atomicinfer` command. Each command imports what it needs, so that `record` starts fast."""

import gc
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from atomicinfer.cli import configuration, options, source_commands
from atomicinfer.cli.options import Confirming, Recording, Replaying, Reporting, take
from atomicinfer.errors import Error
from atomicinfer.infer.surveying import garbage

_PROGRAM = {"allow_interspersed_args": False}


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except Error as error:
            options.say(str(error))
            ctx.exit(error.exit_status)
        except MemoryError:
            options.say("out of memory; give fewer traces at a time, or --jobs 1")
            ctx.exit(Error.exit_status)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="atomicinfer", prog_name="atomicinfer")
@click.pass_context
def main(ctx: click.Context) -> None:
    """Find out which fields of a threaded program belong together, what guards them, and where
    that guard has a hole.

    \b
    Example:
      atomicinfer run server.py
    """
    if ctx.invoked_subcommand in ("run", "record", "analyze", "check"):
        ctx.with_resource(garbage.paused())
        ctx.call_on_close(gc.freeze)  # or shutting down would walk it all
    ctx.default_map = {ctx.invoked_subcommand or "": configuration.load(Path.cwd())}


@main.command(cls=options.ProgramCommand, context_settings=_PROGRAM)
@options.recording
@options.auditing
@options.reporting
@options.replaying
@options.confirming
def run(**given: Any) -> None:
    """Record a program, then analyze the trace.

    If the program fails, its exit status is this command's too.

    \b
    Examples:
      atomicinfer run --runs 3 --open server.py --port 8000
      atomicinfer run --audit mypackage -m pytest
    """
    from atomicinfer.cli import preparing, recording
    from atomicinfer.infer.surveying.choices import scope_of

    scope_of(given["audit"], given["shared"])  # so that a wrong name costs no run
    plan = recording.Plan(take(Recording, given | {"include": given["include"] + given["audit"]}))
    with preparing.in_background(plan.folder, given["audit"]):
        status = plan.run()
    from atomicinfer.cli import analysing, confirming

    if status and given["jitter"] and not plan.was_stopped:
        options.say(options.JITTER_HINT.format("--"))
    how, asked = take(Replaying, given | {"command": "run"}), take(Reporting, given)
    confirmer = confirming.Confirmer(plan.program, take(Confirming, given))
    if plan.was_stopped:  # who stops a program wants no more runs of it
        confirmer, asked = confirmer._replace(asked=Confirming()), asked._replace(fail_on=None)
    verdict = analysing.analyze([plan.folder], how, asked, confirmer)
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
      atomicinfer record .venv/bin/python app.py
    """
    from atomicinfer.cli import recording

    audited = click.get_current_context().lookup_default("audit")
    given["include"] += tuple(audited) if isinstance(audited, list) else ()
    recording.Plan(take(Recording, given)).become()


@main.command()
@options.traces
@options.auditing
@options.reporting
@options.replaying
def analyze(traces: tuple[Path, ...], **given: Any) -> None:
    """Infer atomic sets and findings from traces, and write the report.

    A TRACE is a folder that `record` wrote, one file in it, or a file from --save. With neither
    --html nor --json, report.html and analysis.json go into the first folder.

    \b
    Example:
      atomicinfer analyze server.trace --open
    """
    from atomicinfer.cli import analysing

    sys.exit(analysing.analyze(list(traces), take(Replaying, given), take(Reporting, given)))


@main.command(cls=options.AnalysisThenProgram, context_settings=_PROGRAM)
@click.option(
    "--finding", "ids", metavar="ID", multiple=True, help="Try this one.  [default: all, and notes]"
)
@options.load
@options.budget
@options.emit_tests
@options.html
@options.sarif
@click.argument("analysis", type=click.Path(path_type=Path))
@click.argument("words", metavar="PROGRAM [ARG]...", nargs=-1, type=click.UNPROCESSED)
def confirm(analysis: Path, ids: tuple[str, ...], words: tuple[str, ...], **given: Any) -> None:
    """Prove findings: run the program many times, and compare interleavings with serial orders.

    PROGRAM is a script, a console script or -m MODULE, as for `record`. The outcomes are written
    into ANALYSIS and the report beside it. The exit status is 1 if a finding was made to fail.

    \b
    Examples:
      atomicinfer confirm server.trace server.py --port 8000
      atomicinfer confirm --finding lost-update-3f2a9c01d4 accepted.json -m pytest
    """
    from atomicinfer.cli import confirming, recording
    from atomicinfer.tracer import support
    from atomicinfer.tracer.launching import launch

    support.require_supported_python()
    confirmer = confirming.Confirmer(
        replace(launch.find_command(words), load=given["load"]), take(Confirming, given)
    )
    recording.check_imports(confirmer.program, ())
    sys.exit(confirming.confirm(analysis, ids, take(Reporting, given), confirmer))


@main.command()
@options.traces
@click.option(
    "--against",
    metavar="ANALYSIS",
    required=True,
    type=click.Path(path_type=Path),
    help="The analysis.json that you accepted.",
)
@options.replaying
def check(traces: tuple[Path, ...], against: Path, **given: Any) -> None:
    """Fail on what breaks an accepted analysis.

    That is a new alarm, or an access that breaks an accepted set or its guard. Lines that moved
    and code that did not run are no failure.

    \b
    Example:
      atomicinfer check pytest.trace --against accepted.json
    """
    from atomicinfer.cli import analysing

    sys.exit(analysing.check(list(traces), against, take(Replaying, given)))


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


main.add_command(source_commands.annotate)
main.add_command(source_commands.lint)
