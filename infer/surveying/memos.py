"""What is worked out once for all the traces of a survey, and can be before they are complete."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path

from msgspec import DecodeError

from atomicinfer.infer.reading.pieces import Pieces
from atomicinfer.tracefile import notes, reader
from atomicinfer.tracefile.names import is_audited

note = lru_cache(1 << 17)(reader.decode_note)
text_of = cache(notes.Source.text)
pieces = cache(Pieces)


@contextmanager
def forgotten() -> Iterator[None]:
    """After the block, for a process that lives on."""
    try:
        yield
    finally:
        for each in (note, text_of, pieces):
            each.cache_clear()


def read_ahead(path: Path, audited: Collection[str], is_over: Callable[[bool], bool]) -> None:
    """Follows a recording, and parses the audited functions as they first run.

    `is_over` is asked after each note, and told whether there is time to wait.
    """
    sources: dict[str, Pieces] = {}
    with suppress(OSError, ValueError, RecursionError, DecodeError):  # the survey will tell
        for line in reader.growing_notes(path):
            if is_over(line is None):
                return
            match line and note(line):
                case notes.Source() as source:
                    sources[source.path] = pieces(text_of(source))
                case notes.Code() as code if code.path in sources:
                    if is_audited(code.module, audited):
                        sources[code.path].prepare(code.line, is_body=code.is_body)
