"""Tells the puts into a bounded queue that can never find it full.

It is not enough that the queue had room in this run, since under more load it would have none.
"""


class Room:
    """The places of one queue."""

    def __init__(self, new_at: int) -> None:
        self._new_at = new_at  # when it was last known to be new
        self._places = self._added = 0
        self._borrowed: dict[int, int] = {}  # items taken and not put back, by thread

    def occupy(self, thread: int, places: int) -> None:
        self._places = places
        if self.has_lent_to(thread):
            self._borrowed[thread] -= 1
        else:
            self._added += 1

    def vacate(self, thread: int) -> None:
        self._borrowed[thread] = self._borrowed.get(thread, 0) + 1

    def filled_since(self) -> int:
        """If the next put is one of its first filling: when it was new; else 0."""
        is_first = not self._borrowed and self._added < max(self._places, 1)
        return self._new_at if is_first else 0

    def has_lent_to(self, thread: int) -> bool:
        return self._borrowed.get(thread, 0) > 0

    def is_pool(self) -> bool:
        """It got one item for each place and no more, so a borrowed item's place stays free."""
        return self._added == self._places
