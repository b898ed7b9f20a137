"""The kinds of alarm that one more lock does not cure, and what is said of one that stays."""

from atomicinfer.infer.model import Finding

_WAITING = "existing locks and waits stay as they are"
_STORED = "a thread's lock does not hold between processes that share a store"

BEYOND_LOCKS = {
    **dict.fromkeys(("store-lost-update", "store-check-then-act", "whole-row-save"), _STORED),
    "lock-order": _WAITING,
    "wait-under-lock": _WAITING,
    "unchecked-wait": _WAITING,
    "leaked-lock": _WAITING,
    "interrupted-lock": _WAITING,
    "lock-across-fork": _WAITING,
    "hang": _WAITING,
    "wrong-thread": "the object belongs to one thread, with a lock or without",
    "temporary-override": "other threads see the value for as long as it is set",
}


def left_alone(alarm: Finding, reason: str) -> str:
    place = f"{alarm.position.file}:{alarm.position.line}"
    return f"left the {alarm.kind} alarm at {place}: {reason}. {alarm.fix}"
