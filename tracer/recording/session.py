"""Starts and stops the recording of this process."""

import gc
import os
import sys

from atomicinfer.errors import Error
from atomicinfer.tracefile.events import Layout, Op
from atomicinfer.tracer import _probe
from atomicinfer.tracer.describing import backend, primitives, schedulers
from atomicinfer.tracer.describing.describer import Describer, write_note
from atomicinfer.tracer.settings import Settings
from atomicinfer.tracer.support import IS_FREE_THREADED

_TELLING_THRESHOLD = 0x41544F4D  # a number that nothing else in the interpreter has
_SELF_TEST = """
class Box:
    pass

def known(box, items):
    box.content = items
    items.append(box)
    return box.content[0]

known(Box(), [])
"""


class Session:
    """One recording. Unless it is stopped, it ends after the interpreter has shut down."""

    def __init__(self, settings: Settings) -> None:
        self._backend = backend.choose()
        describer = Describer
        if settings.script:
            from atomicinfer.tracer.scheduling.scheduler import Scheduler

            describer = Scheduler
        self._describer = describer(settings, self._backend)
        prefix = settings.folder and os.path.join(settings.folder, f"run{settings.run}-")
        thread = _probe.start(
            self._describer,
            self._describer.names.ids,
            os.fsencode(prefix),
            settings.max_size,
            settings.seed + settings.run - 1,
            int.from_bytes(os.urandom(8)),
            settings.jitter,
        )
        described = ("program", "directory", "include", "run", "seed", "jitter", "is_child")
        fields = {name: getattr(settings, name) for name in described}
        write_note("process", fields | {"python": sys.version.split()[0] + "t" * IS_FREE_THREADED})
        threading = sys.modules.get("threading")
        name = threading.current_thread().name if threading else "MainThread"
        self._describer.describe_thread(thread, name)
        self._describer.prepare()
        self._backend.attach()
        _probe.attach(self._backend.tool, settings.is_child)

    def adopt_running_frames(self) -> None:
        """Ask for the events of code that began before the recording, in any thread."""
        frames = list(sys._current_frames().values())
        while frames:
            frame = frames.pop()
            _probe.describe(frame.f_code, frame.f_globals)
            if frame.f_back:
                frames.append(frame.f_back)


def stop() -> None:
    backend.detach(_probe.stop())


def _misfit() -> Error:
    return Error(
        f"the probe misreads Python {sys.version.split()[0]}; build it for this interpreter "
        "with: pip install --force-reinstall --no-binary atomicinfer atomicinfer"
    )


def _check_layout() -> None:
    """Before the probe writes to the interpreter's memory: its build may be another release's."""
    before = gc.get_threshold()
    gc.set_threshold(_TELLING_THRESHOLD)
    try:
        if not _probe.learn_layout(_TELLING_THRESHOLD, gc.get_count()[0]):
            raise _misfit()
    finally:
        gc.set_threshold(*before)


def _self_test() -> None:
    """Record a known function, and refuse to go on if the probe reads it wrongly."""
    code = compile(_SELF_TEST, "<self-test>", "exec")
    Session(Settings("", "", "", [], ["self_test"], [], jitter=False))
    try:
        exec(code, {"__name__": "self_test"})
    finally:
        stop()
    words = memoryview(_probe.buffered()).cast("I")
    events = [
        (head >> Layout.SITE_BITS, words[at * 4 + 1], words[at * 4 + 3])
        for at, head in enumerate(words[::4])
    ]
    box, items = next(((a, b) for op, a, b in events if op == Op.ENTER and a and b), (0, 0))
    expected = [
        (Op.PUT, box, items),
        (Op.INSERT, items, box),
        (Op.GET, box, items),
        (Op.GET_ITEM, items, box),
    ]
    own = (event for event in events if event[1] in (box, items))  # other threads run meanwhile
    if [event for event in own if Op.GET <= event[0] <= Op.RESULT] != expected:
        raise _misfit()


def require_idle() -> None:
    if _probe.is_started():
        raise Error("this process is being recorded already; recordings cannot be nested")


def start(settings: Settings) -> Session:
    require_idle()
    _check_layout()
    for function, hook in primitives.intercepts():
        schedulers.intercept(function, hook)
    _self_test()
    return Session(settings)
