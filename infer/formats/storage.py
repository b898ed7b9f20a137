"""Reads analyses, and reads and writes saved observations. Nothing in either is ever run."""

import struct
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from atomicinfer import _limited
from atomicinfer.errors import Error
from atomicinfer.infer.model import FORMAT, VERSION, Analysis
from atomicinfer.infer.rules.kinds import KINDS

if TYPE_CHECKING:
    from atomicinfer.infer.surveying.survey import Survey

MAX_BYTES = 256 << 20  # of an analysis, and of observations once unpacked

_MAGIC = b"\x89ATOBS\r\n"
_HEADER = struct.Struct("<8sI")
_OBSERVATIONS_VERSION = 3  # each only adds keys to the one before
_MALFORMED = (msgspec.MsgspecError, ValueError, RecursionError, zlib.error)


class _Envelope(msgspec.Struct):
    format: str = ""
    version: int = 0


def _read(path: Path) -> bytes:
    return _limited.read(path, MAX_BYTES, if_larger="record less code")


def load_analysis(path: Path) -> Analysis:
    """`path` is an analysis.json, or a trace folder that holds one."""
    path = path / "analysis.json" if path.is_dir() else path
    content = _read(path)
    again = "write it again with: atomicinfer analyze TRACE --json FILE"
    try:
        # A shell's redirection on Windows may have marked or widened it.
        is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
        envelope = msgspec.json.decode(text, type=_Envelope)
        if envelope.format != FORMAT:
            raise Error(f"{path} is not an atomicinfer analysis; {again}")
        if envelope.version != VERSION:
            raise Error(
                f"{path} has format version {envelope.version}, but this atomicinfer reads "
                f"version {VERSION}; upgrade atomicinfer to a newer release"
            )
        analysis = msgspec.json.decode(text, type=Analysis)
        if unknown := {f.kind for f in analysis.findings + analysis.suppressed} - KINDS.keys():
            raise ValueError(f"there is no kind of finding called {min(unknown)!r}")
        return analysis
    except _MALFORMED as error:
        raise Error(f"{path} is not a valid analysis ({error}); {again}") from None


def holds_observations(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False  # the reader of traces says what is wrong


def encode_observations(survey: "Survey") -> bytes:
    return _HEADER.pack(_MAGIC, _OBSERVATIONS_VERSION) + zlib.compress(
        msgspec.msgpack.encode(survey)
    )


def load_observations(path: Path) -> "Survey":
    from atomicinfer.infer.surveying.survey import (
        Survey,  # with all of replay, which `confirm` can spare
    )

    content = _read(path).ljust(_HEADER.size)
    again = "save them again with: atomicinfer analyze TRACE --save FILE"
    if not 1 <= _HEADER.unpack_from(content)[1] <= _OBSERVATIONS_VERSION:
        raise Error(f"{path} holds observations of a newer atomicinfer; upgrade, or {again}")
    unpacker = zlib.decompressobj()
    try:
        packed = unpacker.decompress(content[_HEADER.size :], MAX_BYTES)
        if not unpacker.eof:
            raise ValueError(f"cut short, or over {MAX_BYTES >> 20} MB")
        survey = msgspec.msgpack.decode(packed, type=Survey)
        survey.evidence.validate()
        return survey
    except _MALFORMED as error:
        raise Error(f"{path} holds damaged observations ({error}); {again}") from None
