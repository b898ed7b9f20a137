"""Records a pytest session, with xdist's workers as its children, and analyses it."""

import os
import sys
from argparse import Namespace
from collections.abc import Generator
from contextlib import ExitStack, chdir

import pytest

from atomicinfer.cli import configuration
from atomicinfer.cli.analyst import Analyst, Order, Summary, carry_out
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
        self._analyst: Analyst | None = None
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
            self._start_analyst()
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
        self._start_analyst()
        self._recording.enter_context(region.recording(settings, missed))
        return None

    def _start_analyst(self) -> None:
        """Confirming needs the terminal and its Ctrl-C, so that is done in this process."""
        given = self._settings.get
        if not (given("confirm") or given("emit_tests") or given("fail_on") == "confirmed"):
            with chdir(self._config.invocation_params.dir):
                self._analyst = Analyst(self._folder, given("audit", []))
            self._config.add_cleanup(self._analyst.close)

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

    def _confirm(self, order: Order) -> Summary:
        from atomicinfer.cli.confirming import Confirmer
        from atomicinfer.cli.options import Confirming, take
        from atomicinfer.tracer.launching import interpreters, launch

        words = list(map(str, self._config.invocation_params.args))
        program = launch.find("pytest", words, interpreters.Interpreter())
        print(file=sys.stderr)  # pytest has not ended its line
        return carry_out(order, Confirmer(program, take(Confirming, self._settings)))

    def _analyze(self, session: pytest.Session) -> None:
        console = {}
        if self._config.pluginmanager.has_plugin("terminalreporter"):
            writer = self._config.get_terminal_writer()
            console = {"force_terminal": writer.hasmarkup, "width": writer.fullwidth}
        order = Order(self._folder, self._settings, console)
        with chdir(self._config.invocation_params.dir):
            analyze = self._analyst.carry_out if self._analyst else self._confirm
            self._summary, status = analyze(order)
        if status is None:
            status = any(map(self._settings.get, ("fail_on", "confirm", "audit", "shared")))
        if session.testsfailed and self._settings.get("jitter", True):
            from atomicinfer.cli.options import JITTER_HINT

            self._summary += f"\nA test failed, and {JITTER_HINT.format('--atomicinfer-')}\n"
        if status and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> None:
        if self._summary:
            terminalreporter.section("atomicinfer")
            terminalreporter.write(self._summary)
