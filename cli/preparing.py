"""Does what it can of the analysis while the program is still being recorded."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import Event, Thread

from atomicinfer.tracefile.events import SUFFIX

_POLL = 0.05


def prepare(folder: Path, audited: Sequence[str], has_ended: Event) -> None:
    """Imports the analysis, and then parses the audited functions as they first run."""
    from atomicinfer.cli import analysing  # noqa: F401
    from atomicinfer.infer.surveying import memos

    while not (paths := list(folder.glob(f"*{SUFFIX}"))) and not has_ended.wait(_POLL):
        continue
    for path in paths[:1]:
        memos.read_ahead(path, audited, lambda is_idle: has_ended.wait(_POLL * is_idle))


@contextmanager
def in_background(folder: Path, audited: Sequence[str]) -> Iterator[None]:
    """Prepares in a thread, for as long as the block takes."""
    has_ended = Event()
    thread = Thread(target=prepare, args=(folder, audited, has_ended), daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
    thread.join()
