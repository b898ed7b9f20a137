"""Carries changed lines over to a file's own bytes, and writes the difference as a patch."""

import codecs
import difflib
import io
import os
from pathlib import Path

from atomicinfer.errors import Error
from atomicinfer.source.program import files


def splice(content: bytes, old: str, new: str, path: Path) -> bytes:
    """`content` decodes to `old`. Unchanged lines keep their bytes; others end as those did."""
    mark = codecs.BOM_UTF8 if content.startswith(codecs.BOM_UTF8) else b""
    encoding = files.encoding_of(content).removesuffix("-sig")
    raw = content.removeprefix(mark).splitlines(keepends=True)
    endings = [line[len(line.rstrip(b"\r\n")) :] for line in raw]
    before, after = list(io.StringIO(old)), list(io.StringIO(new))
    result = [mark]
    for tag, start, end, first, last in difflib.SequenceMatcher(None, before, after).get_opcodes():
        ending = next(filter(None, endings[start : start + 1] + endings[:1]), b"\n")
        changed = (each.encode(encoding, "replace") for each in after[first:last])
        result += raw[start:end] if tag == "equal" else [e.replace(b"\n", ending) for e in changed]
    spliced = b"".join(result)
    if len(before) != len(raw) or files.decode(spliced, path) != new:
        raise Error(f"cannot add to {path} without changing its other lines; annotate it by hand")
    return spliced


def unified(name: Path, old: bytes, new: bytes) -> bytes:
    # Only a line feed ends a line for git and patch.
    lines = difflib.diff_bytes(
        difflib.unified_diff,
        list(io.BytesIO(old)),
        list(io.BytesIO(new)),
        _label("a", name),
        _label("b", name),
    )
    unended = b"\n\\ No newline at end of file\n"
    return b"".join(line if line.endswith(b"\n") else line + unended for line in lines)


def _label(side: str, name: Path) -> bytes:
    raw = os.fsencode(f"{side}/{name.as_posix()}")
    special = {byte for byte in raw if byte < 0x20 or byte in b'"\\\x7f'}
    if special:
        return b'"%s"' % b"".join(b"\\%03o" % b if b in special else bytes([b]) for b in raw)
    return raw + b"\t" * (b" " in raw)  # without the tab, patch ends the name at the space
