"""Which files `annotate` may change, and how it changes all of them or none."""

import contextlib
import os
import re
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from atomicinfer.errors import Error
from atomicinfer.source.program import files

_MARKERS = (".git", ".hg", "pyproject.toml")
_STANDARD_LIBRARY = re.compile(r"/lib(64)?/python3\.\d+t?/")


class Change(NamedTuple):
    path: Path
    """With every symbolic link resolved."""
    old: bytes
    new: bytes


def locate(recorded_at: str) -> Path:
    try:
        return Path(os.path.realpath(recorded_at))
    except (OSError, ValueError):
        raise Error(
            f"the analysis names the file {recorded_at!r}; analyze the trace again"
        ) from None


def off_limits(path: Path) -> str | None:
    """Where a file lies, if that makes it somebody else's."""
    if files.INSTALLED.intersection(path.parts):
        return "in an installed package"
    library = Path(sysconfig.get_path("stdlib")).resolve()
    if path.is_relative_to(library) or _STANDARD_LIBRARY.search(path.as_posix()):
        return "in the standard library"
    if any(os.path.isfile(parent) for parent in path.parents):
        return "in an archive"
    return None


def roots(analysis: Path) -> list[Path]:
    """The folders that make up the project. Nothing in the analysis has a say in them."""
    here = Path.cwd().resolve()
    folder = (analysis if analysis.is_dir() else analysis.parent).resolve()
    if folder.suffix == ".trace":
        folder = folder.parent
    found = [folder, *_enclosing(folder), *_enclosing(here)]
    # These hold other people's files too, so only working in them makes them a project.
    common = {Path(os.path.expanduser("~")).resolve(), Path(tempfile.gettempdir()).resolve()}
    found = [here, *(each for each in found if not any(c.is_relative_to(each) for c in common))]
    return [each for each in found if each != each.parent]


def _enclosing(folder: Path) -> list[Path]:
    """The nearest repository, and the nearest Python project."""
    above = [folder, *folder.parents]
    marked = ([each for each in above if os.path.exists(each / name)] for name in _MARKERS)
    return [found[0] for found in marked if found]


def require_inside(change: Change, folders: Sequence[Path]) -> None:
    path = change.path
    if not any(map(path.is_relative_to, folders)) or {".git", ".hg"}.intersection(path.parts):
        raise Error(
            f"{path} is outside the project, so nothing was written; if the file is yours, run "
            "annotate from a folder that holds it"
        )
    is_script = not path.suffix and re.match(rb"#!.*python", change.old)
    if path.suffix not in (".py", ".pyw") and not is_script:
        raise Error(f"{path} is not named as Python source, so nothing was written; use the patch")
    if not os.access(path, os.W_OK):
        raise Error(f"{path} is read-only, so nothing was written; make it writable")


def write(changes: Sequence[Change]) -> None:
    """Every new file and every backup is on disk before the first file is replaced."""
    with contextlib.ExitStack() as drafts:
        done: list[tuple[Path, Path]] = []
        staged = []
        try:
            for path, old, new in changes:
                staged.append((path, _draft(path, new, drafts), _draft(path, old, drafts)))
            for path, old, _ in changes:
                if files.read(path) != old:
                    raise Error(f"{path} changed just now, so nothing was written; record again")
            for path, draft, backup in staged:
                done.append((path, backup))
                os.replace(draft, path)
        except BaseException as error:
            for replaced, backup in done:
                with contextlib.suppress(OSError):  # the file that failed is still as it was
                    os.replace(backup, replaced)
            if isinstance(error, OSError):
                raise Error(f"cannot write {path}: {error.strerror}; no file was changed") from None
            raise


def _draft(path: Path, content: bytes, drafts: contextlib.ExitStack) -> Path:
    handle, name = tempfile.mkstemp(dir=path.parent, prefix=".atomicinfer-")
    drafts.callback(Path(name).unlink, missing_ok=True)
    status = path.stat()
    with open(handle, "wb") as file:
        file.write(content)
        file.flush()
        with contextlib.suppress(PermissionError):
            os.fchown(handle, status.st_uid, status.st_gid)
        os.fchmod(handle, status.st_mode & 0o777)
        os.fsync(handle)
    return Path(name)
