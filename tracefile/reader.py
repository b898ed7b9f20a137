"""Opens trace files. A damaged one gives its readable part, and says so in `problems`."""

import fcntl
import json
import os
import re
import struct
import time
import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

from atomicinfer.errors import Error
from atomicinfer.tracefile import codec
from atomicinfer.tracefile.events import MAGIC, SUFFIX, Layout
from atomicinfer.tracefile.notes import Note, Process, Tables

_VERSION = struct.Struct("<HH")
_UNCLOSED, _CUT = "its process ended without closing it", "it is cut short"
_CHUNK = struct.Struct("<IIII")
_PATIENCE_SECONDS = 2
_LONE_SURROGATE = re.compile(rb"\\ud[89a-f]")
_NOTES = msgspec.json.Decoder(Note)


class _Chunk(NamedTuple):
    offset: int
    size: int
    events: int


def find_files(paths: Iterable[Path]) -> list[Path]:
    """The trace files in the given folders, and the given files, once each."""
    files: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise Error(f"{path} does not exist; make a trace with: atomicinfer record PROGRAM")
        found = sorted(path.glob(f"*{SUFFIX}")) if path.is_dir() else [path]
        if not found:
            raise Error(f"{path} holds no trace files; make some with: atomicinfer record PROGRAM")
        files |= {file.resolve(): file for file in found}
    return list(files.values())


def is_stillborn(path: Path) -> bool:
    """Whether it is what a process leaves that is killed as it starts: a header at most."""
    try:
        start = path.read_bytes() if path.stat().st_size <= Layout.HEADER_BYTES else None
    except OSError:
        return False
    return start is not None and MAGIC.startswith(start[: len(MAGIC)])


def _await_writer(file: BinaryIO) -> bool:
    """Give a helper process that outlives its parent a moment to close its file."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.02)
            continue
        except OSError:
            pass  # this file system has no locks
        return True


def decode_note(line: bytes) -> Note:
    if _LONE_SURROGATE.search(line):  # a Python string may hold them, but no output can
        line = json.dumps(json.loads(line), ensure_ascii=False).encode("utf-8", "replace")
    note: Note = _NOTES.decode(line)
    return note


def growing_notes(path: Path) -> Iterator[bytes | None]:
    """The lines of the notes of a growing file, unchecked; None while it has no more."""
    with path.open("rb", buffering=0) as file:
        offset, unfinished = int(Layout.HEADER_BYTES), b""
        while True:
            header = os.pread(file.fileno(), _CHUNK.size, offset)
            kind, _, size, _ = _CHUNK.unpack(header.ljust(_CHUNK.size, b"\xff"))
            if offset + _CHUNK.size + size > os.fstat(file.fileno()).st_size:
                yield None
                continue
            if kind == Layout.NOTES_CHUNK:
                payload = os.pread(file.fileno(), size, offset + _CHUNK.size)
                *lines, unfinished = (unfinished + payload).split(b"\n")
                yield from lines
            offset += _CHUNK.size + size


class Trace:
    """One process's file."""

    def __init__(self, path: Path, decode: Callable[[bytes], Note] = decode_note) -> None:
        self.path = path
        self._decode = decode
        self.tables = Tables()
        self._chunks: list[_Chunk] = []
        self._unfinished_note = b""
        try:
            with path.open("rb") as file:
                closed = _await_writer(file)
                self.was_stopped = self._read_header(file)
                damage = self._read_chunks(file)
        except OSError as error:
            raise Error(f"cannot read {path}: {error.strerror}") from None
        is_ordinary = closed and self.was_stopped and damage in (_UNCLOSED, _CUT)
        if is_ordinary:
            self.tables.caveats.append("a process was stopped, and its last moment may be missing")
            self.tables.process = self.tables.process or Process("", "", (), 0, 0, False, "", True)
        if self.tables.process is None:
            raise Error(f"{path} is damaged before its first event; record it again")
        self.process = self.tables.process
        if damage and not is_ordinary:
            self.tables.problems.append(damage if closed else "its process is still running")

    @property
    def event_count(self) -> int:
        return sum(chunk.events for chunk in self._chunks)

    @property
    def problems(self) -> list[str]:
        return [f"{self.path.name}: {problem}" for problem in self.tables.problems]

    def _read_header(self, file: BinaryIO) -> bool:
        """Say whether the process was stopped on purpose."""
        header = file.read(len(MAGIC) + _VERSION.size)
        if not header:
            raise Error(f"{self.path} is empty; record it again")
        if not MAGIC.startswith(header[: len(MAGIC)]):
            raise Error(
                f"{self.path} is not an atomicinfer trace; give the folder that `record` wrote"
            )
        if len(header) < len(MAGIC) + _VERSION.size:
            raise Error(f"{self.path} is cut short inside its header; record it again")
        version, ending = _VERSION.unpack_from(header, len(MAGIC))
        self.version: int = version
        self.timed_out = ending == Layout.TIMED_OUT
        if ending not in (0, Layout.STOPPED, Layout.TIMED_OUT):
            raise Error(f"{self.path} has a corrupt header; record it again")
        if not 1 <= version <= Layout.VERSION:
            raise Error(
                f"{self.path} has format version {version}, but this atomicinfer reads up to "
                f"version {Layout.VERSION}; upgrade atomicinfer to a newer release"
            )
        return bool(ending)

    def _read_chunks(self, file: BinaryIO) -> str | None:
        """Read the notes and find the events; say what is wrong, if anything is."""
        kind = 0
        while header := file.read(_CHUNK.size):
            offset = file.tell()
            if len(header) < _CHUNK.size:
                return _CUT
            kind, count, size, checksum = _CHUNK.unpack(header)
            # An event takes a byte at least, so a small file cannot ask for much memory.
            if size > Layout.CHUNK_BYTES or count > min(size, Layout.CHUNK_EVENTS):
                return f"the chunk at byte {offset} is larger than the format allows"
            payload = file.read(size)
            if len(payload) < size:
                return _CUT
            if zlib.crc32(payload, zlib.crc32(header[:-4])) != checksum:
                return f"the chunk at byte {offset} is corrupt"
            if kind == Layout.EVENTS_CHUNK:
                self._chunks.append(_Chunk(offset, size, count))
            elif kind == Layout.NOTES_CHUNK:
                *lines, self._unfinished_note = (self._unfinished_note + payload).split(b"\n")
                try:
                    for line in lines:
                        self.tables.add(self._decode(line))
                except (ValueError, RecursionError, msgspec.DecodeError):
                    return f"the chunk at byte {offset} holds a malformed note"
            elif kind != Layout.END_CHUNK:
                return f"the chunk at byte {offset} is of an unknown kind"
        return None if kind == Layout.END_CHUNK else _UNCLOSED

    def chunks(self) -> Iterator["array[int]"]:
        """The events in order, as flat arrays of `codec.WORDS` words an event."""
        with self.path.open("rb") as file:
            for index, chunk in enumerate(self._chunks):
                file.seek(chunk.offset)
                try:
                    yield codec.decode(file.read(chunk.size), chunk.events)
                except ValueError as error:
                    self.tables.problems.append(f"the chunk at byte {chunk.offset} is bad: {error}")
                    del self._chunks[index:]
