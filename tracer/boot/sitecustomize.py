"""Starts the recording inside an ordinary `python program.py`, and then leaves no sign of itself.

This folder is on the PYTHONPATH of a recorded program and of its children, which may be any
Python at all; so this file keeps to old syntax.
"""

import os
import sys


def _record(text: str) -> None:
    try:
        from atomicinfer.tracer import settings, support
    except (ImportError, SyntaxError):
        return  # a child in another environment
    asked = settings.Settings.decode(text)
    if asked.python != sys.version:
        return
    os.environ[settings.VARIABLE] = asked._replace(is_child=True).encode()
    try:
        support.load_probe()
        from atomicinfer.tracer import session

        session.start(asked)
    except Exception as error:
        sys.stderr.write("atomicinfer: cannot record: " + str(error) + "\n")
        if not asked.is_child:
            os._exit(2)


def _boot() -> None:
    here = os.path.dirname(__file__)
    sys.path[:] = [path for path in sys.path if path != here]
    sys.path_importer_cache.pop(here, None)
    text = os.environ.get("ATOMICINFER_RECORD")
    if text:
        loaded = set(sys.modules)
        _record(text)
        # The program imports its own copies, or its own modules of the same names.
        for name in set(sys.modules) - loaded:
            del sys.modules[name]


_boot()

# Make way for the real sitecustomize. If there is none, site expects this ImportError.
del sys.modules["sitecustomize"]
__import__("sitecustomize")
