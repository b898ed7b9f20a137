"""Which interpreters can be recorded. Importable on those that cannot."""

import os
import sys

from atomicinfer.errors import Error

_VERSIONS = ((3, 11), (3, 12), (3, 13))


def require_supported_python() -> None:
    is_free_threaded = "t" in getattr(sys, "abiflags", "")
    name, (major, minor) = sys.implementation.name, sys.version_info[:2]
    if (
        name != "cpython"
        or (major, minor) not in _VERSIONS
        or is_free_threaded
        or os.name != "posix"
    ):
        this = f"{'free-threaded ' if is_free_threaded else ''}{name} {major}.{minor}"
        raise Error(
            f"cannot record on {this} ({sys.platform}); install atomicinfer into CPython "
            "3.11, 3.12 or 3.13, with the GIL, on a POSIX system"
        )
