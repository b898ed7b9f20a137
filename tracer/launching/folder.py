"""Makes a folder ready for a recording."""

import os
from pathlib import Path

from atomicinfer.errors import Error
from atomicinfer.tracefile.events import MAGIC, SUFFIX


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return MAGIC.startswith(file.read(len(MAGIC)))


def prepare(folder: Path) -> Path:
    """Make the folder, or take out of it the files of an earlier recording and no others."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise Error(f"cannot record into {folder}: it is read-only; choose another path")
        for path in filter(_is_ours, folder.glob(f"run*-*{SUFFIX}")):
            path.unlink()
    except FileExistsError:
        raise Error(f"{folder} is a file, but a trace is a folder; choose another path") from None
    except OSError as error:
        raise Error(f"cannot record into {folder}: {error.strerror}; choose another path") from None
    return folder.resolve()
