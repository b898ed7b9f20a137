"""Records a pytest session. Under xdist each worker records, and the controller analyses."""

import io
from collections.abc import Generator
from contextlib import ExitStack, chdir

import pytest

from atomicinfer.cli import configuration
from atomicinfer.errors import Error
from atomicinfer.tracer import folder
from atomicinfer.tracer.settings import DEFAULT_MAX_SIZE, Settings
from atomicinfer.tracer.support import load_probe


class Recorder:
    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        try:
            self._settings = configuration.load(config.rootpath)
        except Error as error:
            raise pytest.UsageError(f"atomicinfer: {error}") from None
        for name in (
            "output",
            "include",
            "exclude",
            "seed",
            "jitter",
            "fail_on",
            "allow_incomplete",
            "confirm",
            "audit",
            "shared",
        ):
            if (given := config.getoption(f"atomicinfer_{name}")) is not None:
                self._settings[name] = given
        self._settings["flag_prefix"] = "--atomicinfer-"
        self._folder = config.invocation_params.dir / self._settings.get("output", "pytest.trace")
        self._is_worker = hasattr(config, "workerinput")
        self._recording = ExitStack()
        self._summary = ""

    def _start(self) -> None:
        load_probe()
        from atomicinfer.tracer import region, session

        config = self._config
        session.require_idle()
        if not self._is_worker:
            folder.prepare(self._folder)
        if config.pluginmanager.has_plugin("dsession"):
            return
        directory = str(config.invocation_params.dir)
        settings = Settings(
            folder=str(self._folder),
            program="pytest",
            directory=directory,
            roots=[directory, str(config.rootpath)],
            include=[*self._settings.get("include", []), *self._settings.get("audit", [])],
            exclude=self._settings.get("exclude", []),
            seed=self._settings.get("seed", 0),
            jitter=self._settings.get("jitter", True),
            max_size=configuration.parse_size(
                str(self._settings.get("max_size", DEFAULT_MAX_SIZE))
            ),
        )
        self._recording.enter_context(region.recording(settings))

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionstart(self) -> None:
        try:
            self._start()
        except Error as error:
            raise pytest.UsageError(f"atomicinfer: {error}") from None

    # Innermost, so that a worker's file is whole before it tells the controller that it is done.
    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> Generator[None, None, None]:
        try:
            yield
        finally:
            self._recording.close()
        if not self._is_worker:
            self._analyze(session)

    def _analyze(self, session: pytest.Session) -> None:
        from rich.console import Console

        from atomicinfer.cli import analysing, confirming
        from atomicinfer.cli.options import Confirming, Replaying, Reporting, take
        from atomicinfer.tracer import interpreters, launch

        text = io.StringIO()
        console = Console(file=text)
        if self._config.pluginmanager.has_plugin("terminalreporter"):
            writer = self._config.get_terminal_writer()
            console = Console(file=text, force_terminal=writer.hasmarkup, width=writer.fullwidth)
        how, asked = take(Replaying, self._settings), take(Reporting, self._settings)
        start = self._config.invocation_params
        program = launch.find("pytest", list(map(str, start.args)), interpreters.Interpreter())
        again = confirming.Again(program, take(Confirming, self._settings))
        try:
            with chdir(start.dir):
                fails = bool(analysing.analyze([self._folder], how, asked, again, console))
        except Error as error:
            text.write(f"{error}\n")
            fails = bool(asked.fail_on or how.audit or how.shared)
        if fails and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
        self._summary = text.getvalue()

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        if self._summary:
            terminalreporter.section("atomicinfer")
            terminalreporter.write(self._summary)

    def pytest_unconfigure(self) -> None:
        self._recording.close()
