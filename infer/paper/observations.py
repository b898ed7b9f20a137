"""What the machine observed, in static names, so that traces merge in any order (5.5)."""

from msgspec import Struct, field

from atomicinfer.infer.model import Position
from atomicinfer.infer.paper.machine import Path

THIS = "<this>"
STATIC = "<static>"  # the paper's virtual `class`: a function's module and its closure
ITEM = "[]"


class Method(Struct, frozen=True, order=True):
    """A function, or one of its lock blocks."""

    function: str
    block: int
    """The line that takes the lock; 0 for the function itself."""
    constructs: bool


class Status(Struct, frozen=True):
    interleaved: bool
    direct: bool
    count: int
    witness: tuple[Position, Position] | None
    """An access, and the write that interleaved."""

    def join(self, other: "Status") -> "Status":
        witnesses = [each for each in (self.witness, other.witness) if each]
        return Status(
            self.interleaved or other.interleaved,
            self.direct or other.direct,
            self.count + other.count,
            min(witnesses, default=None),
        )


class PaperObservations(Struct):
    statuses: dict[tuple[Method, Path], Status] = field(default_factory=dict)
