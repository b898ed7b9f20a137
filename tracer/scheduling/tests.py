"""A pytest plugin that runs only some tests, and tells how each ends. PYTEST_DONT_REWRITE

These runs come after the user's own, whose reports, coverage data and cache they must leave alone.
"""

import atexit
import sys
from collections.abc import Callable, Collection, Generator
from posix import _exit
from types import ModuleType
from typing import Any

from atomicinfer.tracer.scheduling.plan import TESTS_PLUGIN, Note, Notebook

# What would run the tests elsewhere, or write a file before the session's end.
_OFF: dict[str, object] = {
    "numprocesses": 0,
    "dist": "no",
    "tx": [],
    "distload": False,
    "looponfail": False,
    "cov_source": [],
    "no_cov": False,
    "testmon": False,
    "reruns": 0,
    "timeout": 0,
    **dict.fromkeys(("xmlpath", "htmlpath", "log_file", "report_log", "allure_report_dir")),
    "debug": None,
    "resultlog": None,
}
_MOST_TEXT = 20_000


def _name(item: Any) -> str:
    function = getattr(item, "function", None)
    return f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', '')}"


def _outermost(hook: Callable[..., object]) -> Callable[..., object]:
    """As pytest.hookimpl would mark it; pytest is not imported yet."""
    vars(hook)["pytest_impl"] = {"hookwrapper": True, "tryfirst": True}
    return hook


def _turn_off(options: Any) -> None:
    vars(options).update({name: off for name, off in _OFF.items() if hasattr(options, name)})


def install() -> dict[str, object]:
    """Makes the module that pytest is told to load, and gives its namespace for the hooks."""
    plugin = sys.modules[TESTS_PLUGIN] = ModuleType(TESTS_PLUGIN, __doc__)
    return vars(plugin)


def hooks(
    folder: str,
    note: Notebook,
    choose: Callable[[], Collection[str]],
    begin_test: Callable[[str], object] = id,
) -> dict[str, object]:
    """`choose` gives the tests to run, once all are collected."""

    @_outermost
    def pytest_load_initial_conftests(early_config: Any) -> Generator[None, Any, None]:
        _turn_off(early_config.known_args_namespace)
        yield

    @_outermost
    def pytest_cmdline_main(config: Any) -> Generator[None, Any, None]:
        _turn_off(config.option)
        config.option.basetemp = f"{folder}/pytest"
        config._inicache.update(cache_dir=f"{folder}/cache", log_file="")
        yield

    @_outermost
    def pytest_runtestloop(session: Any) -> Generator[None, Any, None]:
        """If all have been renamed since, every test runs. Reports are written after this."""
        tests = choose()
        session.items[:] = [item for item in session.items if _name(item) in tests] or session.items
        yield
        session._setupstate.teardown_exact(None)
        if threading := sys.modules.get("threading"):
            threading._shutdown()
        atexit._run_exitfuncs()
        _exit(int(session.testsfailed > 0))

    @_outermost
    def pytest_runtest_protocol(item: Any) -> Generator[None, Any, None]:
        note(Note.TEST_BEGINS, _name(item))
        begin_test(item.nodeid)
        yield

    def pytest_runtest_logreport(report: Any) -> None:
        note(Note.TEST, [report.nodeid, report.failed])

    def pytest_warning_recorded(warning_message: Any) -> None:
        note(Note.WARNING, str(warning_message.message)[:_MOST_TEXT])

    return {name: hook for name, hook in locals().items() if name.startswith("pytest_")}
