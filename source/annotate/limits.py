"""The kinds of alarm that one more lock does not cure."""

_WAITING = "existing locks and waits stay as they are"

BEYOND_LOCKS = {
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
