"""Starts the recording inside an ordinary `python program.py`, and then leaves no sign of itself.

This folder is on the PYTHONPATH of a recorded program and of its children, which may be any
Python at all; so this file keeps to old syntax.
"""

import os
import sys


def _use_launcher(here: str, home: str) -> None:
    """Make `atomicinfer` the one that launched us, if its probe was built for this Python."""
    from importlib.machinery import EXTENSION_SUFFIXES

    tracer = os.path.dirname(here)
    if os.path.exists(os.path.join(tracer, "_probe" + EXTENSION_SUFFIXES[0])):
        package = sys.modules["atomicinfer"] = type(sys)("atomicinfer")
        package.__path__ = [home, os.path.dirname(tracer)]  # they differ in a clone


def _give_up(asked: dict, cause: str) -> None:  # type: ignore[type-arg]
    """A child leaves a trace with only a caveat in it, and disturbs no pipe with a warning."""
    import binascii
    import json
    import struct

    if not asked["is_child"]:
        sys.stderr.write("atomicinfer: cannot record: " + cause + "\n")
        os._exit(2)
    text = "a Python child was not recorded: " + cause
    process = dict(asked, note="process", python=sys.version.split()[0])
    notes = json.dumps(process) + "\n" + json.dumps({"note": "caveat", "text": text}) + "\n"
    content = b"\x89ATINF\r\n\x02\0\0\0"
    for kind, payload in (("N", notes.encode()), ("Z", b"")):
        header = struct.pack("<III", ord(kind), 0, len(payload))
        content += header + struct.pack("<I", binascii.crc32(header + payload)) + payload
    name = "run" + str(asked["run"]) + "-" + str(os.getpid()) + "-unrecorded.atrace"
    try:
        with open(os.path.join(asked["folder"], name), "wb") as file:
            file.write(content)
        if os.fstat(2).st_ino == asked["stderr"]:
            sys.stderr.write("atomicinfer: warning: " + text + "\n")
    except OSError:
        pass


def _record(here: str, text: str) -> None:
    import json

    asked = json.loads(text)
    os.environ["ATOMICINFER_RECORD"] = json.dumps(dict(asked, is_child=True))
    try:
        _use_launcher(here, asked["home"])
        from atomicinfer.tracer import settings, support

        support.load_probe()
        if asked.get("is_audit"):
            from atomicinfer.tracer.trying import agent

            agent.start(settings.Settings.decode(text))
            return
        from atomicinfer.tracer.recording import session

        session.start(settings.Settings.decode(text))
    except ImportError:
        version = ".".join(map(str, sys.version_info[:2]))
        _give_up(asked, "it is Python " + version + "; install atomicinfer for " + sys.executable)
    except Exception as error:
        _give_up(asked, str(error))


def _boot() -> None:
    here = os.path.dirname(__file__)
    sys.path[:] = [path for path in sys.path if path != here]
    sys.path_importer_cache.pop(here, None)
    text = os.environ.get("ATOMICINFER_RECORD")
    if text:
        loaded = set(sys.modules)
        _record(here, text)
        # The program imports its own copies, or its own modules of the same names.
        for name in set(sys.modules) - loaded - {"_atomicinfer_tests"}:
            del sys.modules[name]


_boot()

# Make way for the real sitecustomize. If there is none, site expects this ImportError.
del sys.modules["sitecustomize"]
__import__("sitecustomize")
