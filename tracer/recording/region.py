"""Records a stretch of a running program."""

import json
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from atomicinfer.tracer.describing.describer import write_note
from atomicinfer.tracer.describing.selection import Selection
from atomicinfer.tracer.launching import children, folder
from atomicinfer.tracer.recording import session
from atomicinfer.tracer.settings import DEFAULT_MAX_SIZE, Settings
from atomicinfer.tracer.support import IS_FREE_THREADED

_RESTARTED = "ATOMICINFER_RESTARTED"  # holds the variables as they were before


@contextmanager
def _ending(before: Mapping[str, str | None]) -> Iterator[None]:
    try:
        yield
    finally:
        session.stop()
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def recording(settings: Settings, missed: str = "") -> Iterator[None]:
    """Record this process, and the children that it starts meanwhile, into a prepared folder."""
    variables = settings._replace(is_child=True).variables(IS_FREE_THREADED)
    before = {name: os.environ.get(name) for name in variables}
    started = session.start(settings)
    with _ending(before):
        if missed:
            text = f"{missed} was imported before the recording began; what it made then is unknown"
            write_note("caveat", {"text": text})
        os.environ.update(variables)
        started.adopt_running_frames()
        yield


def imported_already(settings: Settings) -> str:
    """A module that is to be traced, and whose import a recording from now on would miss."""
    selection = Selection(settings)
    for name, module in list(sys.modules.items()):
        if type(module) is ModuleType and name not in ("__main__", "__mp_main__"):
            path = vars(module).get("__file__")
            if isinstance(path, str) and selection.traces(name, path):
                return name
    return ""


def restart(settings: Settings) -> None:
    """Begin this process again, recorded from its first line. Returns only if it cannot."""
    if children.deafening(children.split_options(sys.orig_argv[1:])[0]):
        return
    variables = settings.variables(IS_FREE_THREADED)
    variables[_RESTARTED] = json.dumps({name: os.environ.get(name) for name in variables})
    sys.stdout.flush()
    sys.stderr.flush()
    os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | variables)


def has_restarted() -> bool:
    return _RESTARTED in os.environ


@contextmanager
def continued() -> Iterator[None]:
    """The rest of the recording that `restart` began."""
    with _ending(json.loads(os.environ.pop(_RESTARTED))):
        yield


def _names(given: Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


@contextmanager
def record(
    path: str | os.PathLike[str],
    include: Iterable[str],
    exclude: Iterable[str],
    *,
    seed: int,
    jitter: bool,
    max_size: int | None,
) -> Iterator[None]:
    session.require_idle()  # before anything is taken out of the folder
    main = sys.modules.get("__main__")
    script = None if getattr(main, "__spec__", None) else getattr(main, "__file__", None)
    settings = Settings(
        folder=str(folder.prepare(Path(path))),
        program=Path(script or path).stem,
        directory=os.getcwd(),
        roots=[os.getcwd(), *([os.path.dirname(os.path.realpath(script))] if script else [])],
        include=_names(include),
        exclude=_names(exclude),
        seed=seed,
        jitter=jitter,
        max_size=max_size or DEFAULT_MAX_SIZE,
    )
    with recording(settings):
        yield
