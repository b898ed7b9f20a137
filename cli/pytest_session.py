"""Records a pytest session, with xdist's workers as its children, and analyses it."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Generator
from contextlib import ExitStack, chdir

import pytest

from atomicinfer.cli import configuration
from atomicinfer.errors import Error
from atomicinfer.tracer.launching import folder
from atomicinfer.tracer.settings import DEFAULT_MAX_SIZE, Settings
from atomicinfer.tracer.support import load_probe

_OPTIONS = (
    *("output", "include", "exclude", "seed", "jitter", "database", "isolation"),
    *("fail_on", "allow_incomplete", "confirm", "audit", "shared", "markdown", "emit_tests"),
)


def _is_main_program() -> bool:
    """Whether this process is nothing but pytest, so that it may begin again."""
    path = sys.argv[0]
    is_script = os.path.basename(path) in ("pytest", "py.test")
    return is_script or path.endswith(os.path.join(os.sep + "pytest", "__main__.py"))


class Recorder:
    def __init__(self, config: pytest.Config, options: Namespace) -> None:
        self._config = config
        self._recording = ExitStack()
        self._summary = ""
        config.add_cleanup(self._recording.close)
        try:
            self._settings = configuration.load(config.rootpath)
            for name in _OPTIONS:
                if (given := getattr(options, f"atomicinfer_{name}")) is not None:
                    self._settings[name] = given
            self._settings["command"] = "pytest"
            output = self._settings.get("output", "pytest.trace")
            self._folder = config.invocation_params.dir / output
            self._refusal = self._start()
        except Error as error:
            raise pytest.UsageError(f"atomicinfer: {error}") from None

    def _start(self) -> Error | None:
        """A worker is being recorded already, but does not know yet that it is one."""
        load_probe()
        from atomicinfer.tracer.recording import region, session

        if region.has_restarted():
            self._recording.enter_context(region.continued())
            return None
        try:
            session.require_idle()
        except Error as error:
            return error
        directory = str(self._config.invocation_params.dir)
        size = configuration.parse_size(str(self._settings.get("max_size", DEFAULT_MAX_SIZE)))
        settings = Settings(
            folder=str(folder.prepare(self._folder)),
            program="pytest",
            directory=directory,
            roots=[directory, str(self._config.rootpath)],
            include=[*self._settings.get("include", []), *self._settings.get("audit", [])],
            exclude=self._settings.get("exclude", []),
            seed=self._settings.get("seed", 0),
            jitter=self._settings.get("jitter", True),
            max_size=size,
        )
        missed = region.imported_already(settings)  # by another plugin
        if missed and _is_main_program():
            region.restart(settings)
        self._recording.enter_context(region.recording(settings, missed))
        return None

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionstart(self) -> None:
        if self._refusal and not hasattr(self._config, "workerinput"):
            raise pytest.UsageError(f"atomicinfer: {self._refusal}")

    # After xdist has waited for its workers to end.
    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> Generator[None, None, None]:
        try:
            yield
        finally:
            self._recording.close()
        if not hasattr(self._config, "workerinput"):
            self._analyze(session)

    def _analyze(self, session: pytest.Session) -> None:
        from rich.console import Console

        from atomicinfer.cli import analysing, confirming
        from atomicinfer.cli.options import JITTER_HINT, Confirming, Replaying, Reporting, take
        from atomicinfer.tracer.launching import interpreters, launch

        text = io.StringIO()
        console = Console(file=text)
        if self._config.pluginmanager.has_plugin("terminalreporter"):
            writer = self._config.get_terminal_writer()
            console = Console(file=text, force_terminal=writer.hasmarkup, width=writer.fullwidth)
        how, asked = take(Replaying, self._settings), take(Reporting, self._settings)
        start = self._config.invocation_params
        program = launch.find("pytest", list(map(str, start.args)), interpreters.Interpreter())
        again = confirming.Again(program, take(Confirming, self._settings))
        if again.asked.confirm or again.asked.emit_tests:
            print(file=sys.stderr)  # pytest has not ended its line
        try:
            with chdir(start.dir):
                fails = bool(analysing.analyze([self._folder], how, asked, again, console))
        except Error as error:
            text.write(f"{error}\n")
            fails = bool(asked.fail_on or again.asked.confirm or how.audit or how.shared)
        if session.testsfailed and self._settings.get("jitter", True):
            text.write(f"\nA test failed, and {JITTER_HINT.format('--atomicinfer-')}\n")
        if fails and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
        self._summary = text.getvalue()

    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> None:
        if self._summary:
            terminalreporter.section("atomicinfer")
            terminalreporter.write(self._summary)
