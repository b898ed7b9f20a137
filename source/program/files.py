"""Finds, reads and parses Python files. Nothing in them is ever run."""

import ast
import io
import os
import tokenize
from collections.abc import Iterable, Iterator
from pathlib import Path

from atomicinfer import _limited
from atomicinfer.errors import Error
from atomicinfer.infer.reading import syntax

MAX_BYTES = 16 << 20
INSTALLED = frozenset({"site-packages", "dist-packages", "__pypackages__"})


def read(path: Path) -> bytes:
    if os.path.exists(path) and not os.path.isfile(path):  # reading a pipe would never end
        raise Error(f"{path} is not a regular file; name a Python file")
    return _limited.read(path, MAX_BYTES, if_larger="leave it out", if_unreadable="check the path")


def encoding_of(content: bytes) -> str:
    lines = io.BytesIO(_with_line_feeds(content))
    return tokenize.detect_encoding(lines.readline)[0]


def decode(content: bytes, path: Path) -> str:
    """The text as Python sees it: no byte-order mark, and line feeds only."""
    try:
        return _with_line_feeds(content).decode(encoding_of(content))
    except (SyntaxError, ValueError, LookupError) as error:
        raise Error(f"cannot decode {path} ({error}); check its coding line") from None


def _with_line_feeds(content: bytes) -> bytes:
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def parse(text: str, path: str) -> ast.Module:
    try:
        return syntax.parse(text)
    except SyntaxError as error:
        place = f"{path}:{error.lineno}" if error.lineno else path
        raise Error(f"{place} is not valid for this Python ({error.msg}); fix it first") from None
    except syntax.UNPARSABLE as error:
        raise Error(f"{path} cannot be parsed ({error}); leave it out") from None


def find(paths: Iterable[Path]) -> list[Path]:
    """The files named and those in the folders named, each once."""
    found: dict[str, Path] = {}
    for path in paths:
        files = list(_below(path)) if os.path.isdir(path) else [path]
        if not files:
            raise Error(f"{path} holds no Python files; name a file or another folder")
        for file in files:
            found.setdefault(os.path.realpath(file), file)
    return list(found.values())


def _below(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise Error(f"cannot read {error.filename}: {error.strerror}; check the path")

    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if not _is_foreign(Path(parent, name)))
        files = (Path(parent, name) for name in sorted(names) if name.endswith((".py", ".pyw")))
        yield from filter(os.path.isfile, files)


def _is_foreign(folder: Path) -> bool:
    name = folder.name
    return name.startswith(".") or name in INSTALLED or os.path.exists(folder / "pyvenv.cfg")


def module_name(path: Path) -> str:
    """Every part of the path, since the folder that imports start from is unknown."""
    return ".".join(Path(os.path.abspath(path)).with_suffix("").parts[1:])
