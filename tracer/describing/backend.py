"""Connects the probe to the interpreter: sys.monitoring from 3.12 on, the trace hook before."""

import sys
from types import CodeType
from typing import Any

from atomicinfer.errors import Error
from atomicinfer.tracer import _probe
from atomicinfer.tracer.describing.bytecode import UNWINDS_BY_CODE

# 3 and 4 are unassigned; 5 and 2 are for optimisers and profilers, which are rarely there.
_TOOLS = (4, 3, 5, 2)


class TraceHook:
    """The probe sets the C trace hook itself, on every thread."""

    tool = 0

    def __init__(self) -> None:
        if sys.gettrace() is not None:
            raise Error(
                "another tracer, such as a debugger or coverage.py, is active, and Python 3.11 "
                "has room for one only; turn it off, or use Python 3.12 or later"
            )

    def is_alone(self) -> bool:
        return True

    def hook(self, code: CodeType, traced: bool) -> None:
        """Nothing to ask for: the hook sees every frame."""

    def attach(self) -> None:
        """Nothing to do beyond the probe's own attaching."""


class Monitoring:
    def __init__(self) -> None:
        self._monitoring: Any = vars(sys)["monitoring"]
        free = [tool for tool in _TOOLS if self._monitoring.get_tool(tool) is None]
        if not free:
            raise Error("other tools hold the ids of sys.monitoring; turn one of them off")
        self.tool = free[0]
        self._others = [tool for tool in range(6) if tool != self.tool]
        self._get_tool = self._monitoring.get_tool
        self._set_local_events = self._monitoring.set_local_events
        self._events = vars(self._monitoring.events)
        self._everywhere = self._events["PY_START"] | self._events["PY_RESUME"]
        self._by_code = self._events["PY_RETURN"] | self._events["PY_YIELD"]
        exceptions = self._events["PY_THROW"] | self._events["PY_UNWIND"]
        if UNWINDS_BY_CODE:
            self._by_code |= exceptions
        else:
            self._everywhere |= exceptions

    def is_alone(self) -> bool:
        """When a tool turns a line's event off, the instruction that begins it goes unseen once."""
        return not any(map(self._get_tool, self._others))

    def hook(self, code: CodeType, traced: bool) -> None:
        events = self._by_code | (traced and self._events["INSTRUCTION"])
        self._set_local_events(self.tool, code, events)

    def attach(self) -> None:
        self._monitoring.use_tool_id(self.tool, "atomicinfer")
        for name, callback in _probe.CALLBACKS.items():
            self._monitoring.register_callback(self.tool, self._events[name], callback)
        self._monitoring.set_events(self.tool, self._everywhere)
        self._monitoring.restart_events()  # an earlier recording disabled what it had no use for


Backend = TraceHook | Monitoring


def choose() -> Backend:
    return Monitoring() if hasattr(sys, "monitoring") else TraceHook()


def detach(hooked: list[CodeType]) -> None:
    """The probe takes the trace hook off by itself."""
    monitoring = vars(sys).get("monitoring")
    if monitoring is None:
        return
    for tool in (each for each in _TOOLS if monitoring.get_tool(each) == "atomicinfer"):
        # Freeing the id alone would leave all of this in place (gh-111963).
        monitoring.set_events(tool, 0)
        for code in hooked:
            monitoring.set_local_events(tool, code, 0)
        for name in _probe.CALLBACKS:
            monitoring.register_callback(tool, vars(monitoring.events)[name], None)
        monitoring.free_tool_id(tool)
