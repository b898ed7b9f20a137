"""Which interpreters can be recorded. Importable on those that cannot."""

import os
import sys

from atomicinfer.errors import Error

IS_FREE_THREADED = "t" in getattr(sys, "abiflags", "")
GIL_NOTICE = "the GIL is on in the recorded process; findings are predicted, and hold without it"
VERSIONS = ("3.11", "3.12", "3.13", "3.14", "3.14t", "3.15")
SUPPORTED = "CPython 3.11 to 3.15, or free-threaded 3.14"


def require_supported_python() -> None:
    name, (major, minor) = sys.implementation.name, sys.version_info[:2]
    version = f"{major}.{minor}" + "t" * IS_FREE_THREADED
    if name != "cpython" or version not in VERSIONS or os.name != "posix":
        this = f"{'free-threaded ' if IS_FREE_THREADED else ''}{name} {major}.{minor}"
        raise Error(
            f"cannot record on {this} ({sys.platform}); install atomicinfer into {SUPPORTED}, "
            "on a POSIX system"
        )


def load_probe() -> None:
    """The probe's buffer and tables need the GIL. Loading it turns that on, unless forbidden."""
    require_supported_python()
    if not IS_FREE_THREADED or vars(sys)["_is_gil_enabled"]():
        return
    if getattr(sys.flags, "gil", None) == 0:
        raise Error("recording needs the GIL; run without PYTHON_GIL=0 and -X gil=0")
    import warnings

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        from atomicinfer.tracer import _probe  # noqa: F401
    print(f"atomicinfer: {GIL_NOTICE}", file=sys.stderr)
