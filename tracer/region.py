"""Records a stretch of a running program."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from atomicinfer.tracer import folder, session
from atomicinfer.tracer.settings import DEFAULT_MAX_SIZE, Settings
from atomicinfer.tracer.support import IS_FREE_THREADED


@contextmanager
def recording(settings: Settings) -> Iterator[None]:
    """Record this process, and the children that it starts meanwhile, into a prepared folder."""
    variables = settings._replace(is_child=True).variables(IS_FREE_THREADED)
    before = {name: os.environ.get(name) for name in variables}
    started = session.start(settings)
    try:
        os.environ.update(variables)
        started.adopt_running_frames()
        yield
    finally:
        started.stop()
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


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
