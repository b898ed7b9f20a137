"""The order that start, join and hand-offs put on threads, kept as vector clocks.

Taking a lock is no part of it: that is how a `print` hides a race from happens-before detectors.
"""

from collections import deque


class Stamp:
    """A moment of one thread, with all that is known to come before it. Never changed."""

    def __init__(self, known: list[int]) -> None:
        self.known = known
        self.slot = self.tick = 0


class Clock:
    """One thread's place in the order. `known` is replaced, never changed, so stamps share it."""

    def __init__(self, slot: int, tick: int, known: list[int]) -> None:
        self.slot = slot
        self.tick = tick
        self.known = known

    def follows(self, slot: int, tick: int) -> bool:
        if slot == self.slot:
            return True
        if slot >= len(self.known):
            return False
        latest = self.known[slot]
        return latest >= tick

    def stamp(self) -> Stamp:
        """What happens from here on comes after the stamp."""
        stamp = Stamp(self.known)
        stamp.slot, stamp.tick = self.slot, self.tick
        self.tick += 1
        return stamp

    def learn(self, stamp: Stamp) -> None:
        if not self.follows(stamp.slot, stamp.tick):
            self.known = _joined(self.known, stamp)


class Channel:
    """All the stamps that were signalled on one object."""

    def __init__(self) -> None:
        self.stamps: list[Stamp] = []
        self.items = 0

    def signal(self, clock: Clock) -> None:
        kept = []
        for stamp in self.stamps:
            if not clock.follows(stamp.slot, stamp.tick):
                kept.append(stamp)
        kept.append(clock.stamp())
        self.stamps = kept

    def await_by(self, clock: Clock) -> None:
        for stamp in self.stamps:
            clock.learn(stamp)


def _joined(known: list[int], stamp: Stamp) -> list[int]:
    theirs = stamp.known
    joined = known + [0] * (max(len(theirs), stamp.slot + 1) - len(known))
    if theirs is not known:
        for slot in range(len(theirs)):
            mine, other = joined[slot], theirs[slot]
            if other > mine:
                joined[slot] = other
    joined[stamp.slot] = stamp.tick
    return joined


class Order:
    def __init__(self, unstarted: int) -> None:
        self.alive = unstarted
        """The threads that nobody has joined. While there is just one, nothing can interleave."""
        self._slots = 0
        self._clocks: dict[int, Clock] = {}
        self._channels: dict[int, dict[int, Channel]] = {}
        self._vacated: dict[int, deque[Stamp]] = {}
        self._occupied: dict[int, int] = {}
        self._ends: dict[int, Stamp] = {}
        self._unjoined: dict[int, Stamp] = {}
        # The slot of a joined thread can serve the joiner's next child, so clocks stay short.
        self._spare: dict[int, list[Stamp]] = {}

    def clock(self, thread: int) -> Clock:
        if thread not in self._clocks:
            self._clocks[thread] = self._new_clock([])
        return self._clocks[thread]

    def _new_clock(self, known: list[int]) -> Clock:
        self._slots += 1
        return Clock(self._slots - 1, 1, known)

    def start(self, parent: Clock, child: int) -> None:
        self.alive += 1
        known = _joined(parent.known, parent.stamp())
        spare = self._spare.get(parent.slot)
        if spare:
            last = spare.pop()
            self._clocks[child] = Clock(last.slot, last.tick + 1, known)
        else:
            self._clocks[child] = self._new_clock(known)

    def end(self, thread: int, handle: int) -> Clock:
        """Give the clock for the little that a thread does after its end, such as finalisers."""
        clock = self.clock(thread)
        self._ends[handle] = self._unjoined[handle] = stamp = clock.stamp()
        self._spare.pop(clock.slot, None)
        del self._clocks[thread]
        return Clock(stamp.slot, stamp.tick, stamp.known)

    def join(self, clock: Clock, handle: int) -> None:
        for each in [handle] if handle else list(self._unjoined):
            stamp = self._unjoined.pop(each, None)
            if stamp is not None:
                self.alive -= 1
                self._spare.setdefault(clock.slot, []).append(stamp)
            else:
                stamp = self._ends.get(each)
            if stamp is not None:
                clock.learn(stamp)

    def signal(self, clock: Clock, number: int, key: int) -> Channel:
        channels = self._channels.get(number)
        if channels is None:
            channels = self._channels[number] = {}
        channel = channels.get(key)
        if channel is None:
            channel = channels[key] = Channel()
        channel.signal(clock)
        return channel

    def await_signal(self, clock: Clock, number: int, key: int) -> None:
        channels = self._channels.get(number)
        channel = None if channels is None else channels.get(key)
        if channel is not None:
            channel.await_by(clock)

    def send(self, clock: Clock, queue: int, item: int) -> None:
        channel = self.signal(clock, queue, item)
        channel.items += 1

    def receive(self, clock: Clock, queue: int, item: int) -> None:
        channels = self._channels.get(queue, {})
        channel = channels.get(item)
        if channel is None:  # a subclass gave out something other than what was put in
            for channel in channels.values():
                channel.await_by(clock)
            return
        channel.await_by(clock)
        channel.items -= 1
        if channel.items <= 0:
            del channels[item]

    def vacate(self, clock: Clock, queue: int, places: int) -> None:
        vacated = self._vacated.setdefault(queue, deque(maxlen=places))
        vacated.append(clock.stamp())

    def occupy(self, clock: Clock, queue: int, places: int) -> None:
        """Once each place has been taken, the next item needs the one that was freed first."""
        self._occupied[queue] = count = self._occupied.get(queue, 0) + 1
        if count > places and self._vacated.get(queue):
            clock.learn(self._vacated[queue].popleft())

    def forget(self, number: int) -> None:
        self._vacated.pop(number, None)
        self._occupied.pop(number, None)
        self._channels.pop(number, None)
        self._ends.pop(number, None)
