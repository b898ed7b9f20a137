"""What each kind of finding is called, and what it means."""

from typing import Final, NamedTuple

from atomicinfer.infer.model import FindingKind


class Kind(NamedTuple):
    title: str
    meaning: str


KINDS: Final[dict[FindingKind, Kind]] = {
    "lost-update": Kind(
        "Lost update",
        "A value is read, changed and written back, and another thread can write in between.",
    ),
    "check-then-act": Kind(
        "Check then act", "An action relies on a check that another thread can make untrue first."
    ),
    "fields-apart": Kind(
        "Related fields apart",
        "Fields that must agree are read or written one at a time, and can be seen to disagree.",
    ),
    "half-built-publication": Kind(
        "Half-built publication", "Other threads can reach an object before it is finished."
    ),
    "iteration-during-mutation": Kind(
        "Iteration during mutation", "A container can change while a loop runs over it."
    ),
    "missing-lock": Kind("Missing lock", "A function skips the lock that its siblings rely on."),
    "split-section": Kind(
        "Split section", "One operation gives the lock up halfway, and takes it again."
    ),
    "lock-order": Kind(
        "Lock-order cycle", "Threads take the same locks in different orders, and can deadlock."
    ),
    "unchecked-wait": Kind(
        "Unchecked wait", "A thread goes on after waking without checking what it waited for."
    ),
    "racy-cache": Kind(
        "Racy cache", "Several threads can fill the same entry, each with an equal value."
    ),
    "data-race": Kind(
        "Unlocked access", "A single access skips the lock; in CPython it is atomic by itself."
    ),
}
