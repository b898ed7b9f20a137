"""A pytest plugin that runs only some tests, and tells how each ends. PYTEST_DONT_REWRITE"""

from typing import Any

from atomicinfer.tracer.forcing.script import Note
from atomicinfer.tracer.forcing.stage import Stage


def _name(item: Any) -> str:
    function = getattr(item, "function", None)
    return f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', '')}"


def hooks(stage: Stage) -> dict[str, object]:
    def pytest_collection_modifyitems(items: list[Any]) -> None:
        """If all have been renamed since, every test runs."""
        items[:] = [item for item in items if _name(item) in stage.script.tests] or items

    def pytest_runtest_logreport(report: Any) -> None:
        stage.note(Note.TEST, [report.nodeid, report.failed], once=False)

    return {
        hook.__name__: hook for hook in (pytest_collection_modifyitems, pytest_runtest_logreport)
    }
