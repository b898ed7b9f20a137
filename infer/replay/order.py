"""The order that start, join and hand-offs put on threads, kept as vector clocks.

Taking a lock is no part of it: that is how a `print` hides a race from happens-before detectors.
"""

from collections import deque
from typing import Any

from atomicinfer.infer.replay.knowledge import Knowledge
from atomicinfer.infer.replay.table import Table


class Stamp:
    """A moment of one thread, with all that is known to come before it. Never changed."""

    def __init__(self, known: list[Any]) -> None:
        self.known = known
        self.slot = self.tick = 0
        self.step: Step | None = None


class Step:
    """What a task does from one pause to the next. To its loop's other tasks it is one moment."""

    def __init__(self, clock: "Clock") -> None:
        self.clock: Clock | None = clock
        self.loop: int = self.clock.loop
        self.end: Stamp | None = None
        self.written: tuple[int, ...] = ()  # its last few locations


class Clock(Knowledge):
    """One thread's place in the order."""

    def __init__(self) -> None:
        Knowledge.__init__(self)
        self.slot = 0  # it gets one when it makes an access that others could come after
        self.tick = 1
        self.loop = 0  # the host of the tasks that it takes turns with
        self.step: Step | None = None

    def follows(self, slot: int, tick: int) -> bool:
        return slot == self.slot or self.covers(slot, tick)

    def now(self) -> Stamp:
        """What happens from here on comes after the stamp."""
        stamp = Stamp(self.known)
        stamp.slot, stamp.tick = self.slot, self.tick
        self.tick += 1
        return stamp

    def stamp(self) -> Stamp:
        stamp = self.now()
        stamp.step = self.current_step() if self.loop else None
        return stamp

    def current_step(self) -> Step:
        if self.step is None:
            self.step = Step(self)
        return self.step

    def pause(self) -> None:
        if self.step is not None:
            self.step.clock, self.step.end = None, self.now()
            self.step = None

    def learn(self, stamp: Stamp) -> None:
        step = stamp.step
        if step is not None and step.loop == self.loop and step.clock is not self:
            stamp = _latest(stamp, step)
        if not stamp.slot or not self.follows(stamp.slot, stamp.tick):
            self.absorb(stamp.known)
            self.note(stamp.slot, stamp.tick)


def _latest(stamp: Stamp, step: Step) -> Stamp:
    return step.end or (stamp if step.clock is None else step.clock.now())


class Channel:
    """All that was signalled on one object."""

    def __init__(self) -> None:
        self.earlier: Clock | None = None
        self.last: Stamp | None = None
        self.items = 0
        self.held: Any = None  # the locks of the last sender

    def signal(self, clock: Clock) -> None:
        last = self.last
        if last is not None and not (last.slot and clock.follows(last.slot, last.tick)):
            if self.earlier is None:
                self.earlier = Clock()
            self.earlier.learn(last if last.step is None else _latest(last, last.step))
        self.last = clock.stamp()

    def await_by(self, clock: Clock) -> None:
        if self.earlier is not None:
            clock.absorb(self.earlier.known)
        if self.last is not None:
            clock.learn(self.last)


class Order:
    def __init__(self, unstarted: int) -> None:
        self.alive = unstarted
        """The threads that nobody has joined. While there is just one, nothing can interleave."""
        self._slots = 0
        self._plain = Table()  # the channels with no key, which most objects have alone
        self._channels: dict[int, dict[int, Channel]] = {}
        self._vacated: dict[int, deque[Stamp]] = {}
        self._occupied: dict[int, int] = {}
        self._ends: dict[int, Stamp] = {}
        self._unjoined: dict[int, Stamp] = {}

    def admit(self, clock: Clock) -> None:
        if not clock.slot:
            self._slots += 1
            clock.slot = self._slots

    def end(self, clock: Clock, handle: int, was_started: bool) -> None:
        self._ends[handle] = stamp = clock.stamp()
        if was_started:
            self._unjoined[handle] = stamp
        clock.tick -= 1  # the little that it does afterwards, such as finalisers, is joined too

    def join(self, clock: Clock, handle: int) -> None:
        for each in [handle] if handle else list(self._unjoined):
            self.alive -= self._unjoined.pop(each, None) is not None
            stamp = self._ends.get(each)
            if stamp is not None:
                clock.learn(stamp)

    def channel(self, number: int, key: int) -> Channel:
        channel = self.find(number, key)
        if channel is None:
            channel = Channel()
            if key:
                self._channels.setdefault(number, {})[key] = channel
            else:
                self._plain.put(number, channel)
        return channel

    def share(self, number: int, channel: Channel) -> None:
        """Give the object this channel, unless it has one."""
        if self._plain.get(number) is None:
            self._plain.put(number, channel)

    def find(self, number: int, key: int) -> Channel | None:
        if not key:
            channel: Channel | None = self._plain.get(number)
            return channel
        channels = self._channels.get(number)
        return None if channels is None else channels.get(key)

    def signal(self, clock: Clock, number: int, key: int) -> Channel:
        channel = self.channel(number, key)
        channel.signal(clock)
        return channel

    def await_signal(self, clock: Clock, number: int, key: int) -> None:
        channel = self.find(number, key)
        if channel is not None:
            channel.await_by(clock)

    def send(self, clock: Clock, queue: int, item: int, held: Any) -> None:
        channel = self.signal(clock, queue, item)
        channel.items += 1
        channel.held = held

    def receive(self, clock: Clock, queue: int, item: int) -> Any:
        """Give the locks that the sender held."""
        channel = self.find(queue, item)
        if channel is None:  # a subclass gave out something other than what was put in
            for key in (0, *self._channels.get(queue, ())):
                self.await_signal(clock, queue, key)
            return None
        channel.await_by(clock)
        channel.items -= 1
        if channel.items <= 0 and item:
            del self._channels[queue][item]
        elif channel.items <= 0:
            self._plain.pop(queue)
        return channel.held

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
        self._plain.pop(number)
        self._channels.pop(number, None)
        if number not in self._unjoined:
            self._ends.pop(number, None)
