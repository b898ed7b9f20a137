"""Tells when a server is ready for its load: once one of its processes listens on a socket."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

PATIENCE = 60.0
"""The seconds that a server may take for that."""
_LISTENS, _ACCEPTS = "0A", "00010000"  # the state of a TCP socket, and the flags of a Unix one


def family(root: int) -> set[int]:
    """A process and its descendants."""
    parents = {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            parents[int(name)] = int(
                Path(f"/proc/{name}/stat").read_bytes().rpartition(b")")[2].split()[1]
            )
    found = {root}
    while more := {pid for pid, parent in parents.items() if parent in found} - found:
        found |= more
    return found


def _rows(table: str) -> list[list[str]]:
    try:
        return [
            line.split()
            for line in Path(f"/proc/net/{table}").read_text(errors="replace").splitlines()[1:]
        ]
    except OSError:
        return []


def is_listening(pids: Iterable[int]) -> bool:
    inodes = {row[9] for table in ("tcp", "tcp6") for row in _rows(table) if row[3] == _LISTENS}
    inodes |= {row[6] for row in _rows("unix") if row[3:4] == [_ACCEPTS]}
    sockets = {f"socket:[{inode}]" for inode in inodes}
    for pid in pids:
        with suppress(OSError):
            for file in Path(f"/proc/{pid}/fd").iterdir():
                with suppress(OSError):
                    if os.readlink(file) in sockets:
                        return True
    return False
