"""Analyses a pytest session in a process of its own, which gets ready while the tests run.

Importing the analysis takes as long as a small suite does, and inside pytest it takes longer: that
rewrites our assertions, and collects our garbage several times as it ends.
"""

import gc
import io
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from atomicinfer.errors import Error
from atomicinfer.tracer.settings import VARIABLE, without_coverage

if TYPE_CHECKING:
    from atomicinfer.cli.confirming import Confirmer

_ASKED, _TOLD = 3, 4  # its ends of the two pipes
_DETACH = f'exec {_ASKED}<&0 {_TOLD}>&1 >&2; "$@" &'


class Order(NamedTuple):
    folder: Path
    settings: dict[str, Any]
    console: dict[str, Any]
    """The keywords for a console like pytest's."""


class Summary(NamedTuple):
    text: str
    status: int | None
    """None if the text is an error."""


def carry_out(order: Order, confirmer: "Confirmer | None" = None) -> Summary:
    from rich.console import Console

    from atomicinfer.cli import analysing
    from atomicinfer.cli.options import Replaying, Reporting, take

    text = io.StringIO()
    how, asked = take(Replaying, order.settings), take(Reporting, order.settings)
    try:
        console = Console(file=text, **order.console)
        status = analysing.analyze([order.folder], how, asked, confirmer, console)
    except Error as error:
        return Summary(f"{text.getvalue()}{error}\n", None)
    return Summary(text.getvalue(), status)


class Analyst:
    def __init__(self, folder: Path, audited: Sequence[str]) -> None:
        """A shell starts it and ends, so that a test finds no child that is not its own."""
        (asked, ask), (hear, told) = os.pipe(), os.pipe()
        self._ask, self._hear = open(ask, "wb", buffering=0), open(hear, "rb")  # noqa: SIM115
        python = sys.executable, "-P", "-m", __name__, str(folder), *audited
        environment = without_coverage({n: v for n, v in os.environ.items() if n != VARIABLE})
        with suppress(OSError):
            command = "/bin/sh", "-c", _DETACH, "sh", *python
            subprocess.call(
                command, stdin=asked, stdout=told, env=environment, start_new_session=True
            )
        os.close(asked)
        os.close(told)

    def carry_out(self, order: Order) -> Summary:
        """If the process is gone, the work is done here."""
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump(tuple(order), self._ask)
            return Summary(*pickle.load(self._hear))
        return carry_out(order)

    def close(self) -> None:
        for pipe in (self._ask, self._hear):
            with suppress(OSError):
                pipe.close()


def _serve(folder: Path, audited: Sequence[str]) -> None:
    orders: list[Order] = []
    has_order, is_done = threading.Event(), threading.Event()

    def listen() -> None:
        with suppress(EOFError), open(_ASKED, "rb", buffering=0) as asked:
            orders.append(Order(*pickle.load(asked)))
            has_order.set()
            asked.read()
        if not is_done.is_set():  # pytest was interrupted or killed
            os.killpg(0, signal.SIGTERM)

    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=listen, daemon=True).start()
    gc.disable()
    from atomicinfer.cli import preparing

    preparing.prepare(folder, audited, has_order)
    has_order.wait()
    summary = carry_out(orders[0])
    is_done.set()
    with suppress(OSError), open(_TOLD, "wb") as told:
        pickle.dump(tuple(summary), told)
    gc.freeze()  # or shutting down would walk it all


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), sys.argv[2:])
