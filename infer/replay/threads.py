"""A thread or other task during replay: its calls, and the locks that it holds.

Here and in the other compiled modules, constructors take no numbers if they run often: those
would have to become Python integers on the way.
"""

from typing import Any

from atomicinfer.infer.observations import Example
from atomicinfer.infer.replay.order import Channel, Clock, Stamp, Step
from atomicinfer.infer.scanning.catalog import Catalog, Function, Site
from atomicinfer.infer.scanning.dispatch import TASKS

MAX_STACK = 32  # frames of an example
MAX_GENERATORS = 1024  # remembered for one thread
MAX_CLAIMS = 8  # likewise, and of what one step has tested


class Call:
    def __init__(self, function: Function, caller: "Call | None") -> None:
        self.function = function
        self.caller = caller
        self.site = 0  # in the caller
        self.entry = self.start = self.end = self.paused_at = 0
        self.depth: int = 0 if self.caller is None else self.caller.depth + 1
        self.is_running = True
        self.is_method = self.changes_receiver = self.is_awaited = False
        self.outer_import: Call | None = None
        self.first = self.second = 0
        self.more: list[tuple[int, int]] | None = None  # the index and object of later arguments


class LockSet:
    """The names of some locks, outermost first. There is one instance for each such list."""

    def __init__(self, names: tuple[str, ...], family: "list[LockSet]") -> None:
        self.names = names
        self.number = len(family)
        family.append(self)
        self._family = family
        self._extended: dict[str, LockSet] = {}

    def extended(self, name: str) -> "LockSet":
        """Holding many locks of one name reads the same as holding one."""
        found = self._extended.get(name)
        if found is None:
            found = self if name in self.names else LockSet((*self.names, name), self._family)
            self._extended[name] = found
        return found


class Section:
    """One thread's hold on one lock, from taking it to giving it up."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.lock = self.site = self.start = 0
        self.depth = 1
        self.call: Call | None = None
        self.publishes = self.was_unwound = False
        self.end: Stamp | None = None  # taken only if it publishes
        self.lent_slot = self.lent_tick = 0  # an access of a task that it gave work to


class Held:
    """The open sections, innermost first, as a list that accesses can keep without a copy."""

    def __init__(self, section: Section, outer: "Held | None", names: LockSet) -> None:
        self.section = section
        self.outer = outer
        self.names = names
        self.signature: int = self.section.lock
        self.count = 1
        if self.outer is not None:
            self.count += self.outer.count
            self.signature += (self.outer.signature & 0xFFFFFFFF) * 1000003

    def find(self, lock: int) -> Section | None:
        held: Held | None = self
        while held is not None:
            if held.section.lock == lock:
                return held.section
            held = held.outer
        return None

    def sections(self) -> list[Section]:
        """Outermost first."""
        found = []
        held: Held | None = self
        while held is not None:
            found.append(held.section)
            held = held.outer
        return found[::-1]


class Publication:
    """A write that a later read may be ordered after."""

    def __init__(self, stamp: Stamp, held: Held | None) -> None:
        self.stamp = stamp
        self.held = held


class Turns:
    """What is particular to a task that gives way only where it pauses.

    Since nothing comes between its test of a flag and its store, that *claims* the flag, as if it
    were a lock. A claim, and a lock too, counts from the start of its step to the end of another.
    """

    def __init__(self, way: str, no_claims: LockSet) -> None:
        self.way = way  # "await" or "switch"
        self.paused = self.paused_at = 0
        self.claims: Held | None = None
        self.no_claims = no_claims
        self.waker: Step | None = None  # the step that ended its last wait for a future
        self._tested: list[int] = []

    def pause(self, time: int) -> None:
        self.paused, self.waker = time, None
        self._tested.clear()
        held = self.claims
        while held is not None and held.section.depth:
            held = held.outer
        if held is not None and self.claims is not None:
            self._keep([section for section in self.claims.sections() if _is_open(section)])

    def _keep(self, sections: list[Section]) -> None:
        self.claims = None
        for section in sections:
            names = self.no_claims if self.claims is None else self.claims.names
            self.claims = Held(section, self.claims, names.extended(section.name))

    def claim(self, name: str, token: int) -> None:
        section = None if self.claims is None else self.claims.find(token)
        if section is None:
            section = Section(name)
            section.lock, section.start = token, self.paused
            earlier = [] if self.claims is None else self.claims.sections()
            self._keep([*earlier[1 - MAX_CLAIMS :], section])
        section.depth = 1

    def give_up(self, token: int) -> None:
        section = None if self.claims is None else self.claims.find(token)
        if section is not None:
            section.depth = 0

    def test(self, token: int) -> None:
        if len(self._tested) >= 4 * MAX_CLAIMS:
            del self._tested[:MAX_CLAIMS]
        self._tested.append(token)

    def write(self, name: str, token: int, may_claim: bool) -> None:
        section = None if self.claims is None else self.claims.find(token)
        if section is not None and section.start < self.paused:
            section.depth = 0
        elif may_claim and token in self._tested:
            self.claim(name, token)

    def since(self, time: int) -> LockSet:
        """The claims that it had at every pause after `time`."""
        held = self.claims
        while held is not None and held.section.start > time:
            held = held.outer
        return self.no_claims if held is None else held.names


def _is_open(section: Section) -> bool:
    return section.depth > 0


class Thread:
    def __init__(self, number: int, no_locks: LockSet) -> None:
        self.number = self.carrier = number
        self.clock = Clock()
        self.turns: Turns | None = None
        self.worker: Thread | None = None  # of a job
        self.wait: Any = None  # the one that it has begun, and not seen end
        self.takes: dict[int, Any] | None = None  # the last wait for each lock that it took
        self.interrupt: Call | None = None  # the finaliser or signal handler that it is in
        self.active = 0  # when it last did something else
        self.handles_signal = self.has_ended = False
        self.is_call = self.sets_up = self.is_suspended = self.is_closing = False  # in an audit
        self.is_request = False
        self.resting: Turns | None = None  # of a request, while a thread runs it
        self.stores: Any = None  # its recent dealings with them
        self.entry = ""  # the function of that call
        self.private_entry = self.building_entry = ""  # the same, if it is of that sort
        self.birthplace = 0  # its site and sort
        self.is_in_crowd = False
        self.origin: Step | None = None  # of the task that made it
        self.borrowed: Held | None = None  # what that one held then
        self.expected: Channel | None = None  # it goes on only after this, and
        self.expected_task: Thread | None = None  # after the end of this
        self.soonest: Thread | None = None  # the last callback that it scheduled with call_soon
        self.guests: dict[int, Thread] | None = None  # its tasks that ran since it did itself
        self.departed: Channel | None = None  # and those of them that are gone
        self.left: Stamp | None = None  # when it gave way to them
        self.call: Call | None = None
        self.held: Held | None = None
        self.no_locks = no_locks
        self.locks = no_locks
        self.waiting: dict[int, int] | None = None  # how often it held each lock that it waits on
        self.last_shared = 0  # when it last started a thread or sent to a queue
        self.shared_site = 0
        self.last_contents_op = 0  # the one that a RESULT event belongs to
        self.importing: Call | None = None
        self.manner = self.manner_site = 0  # of the next access
        self.calling: Any = None  # the context of its last access that untraced code made
        self.promise: Any = None  # the innermost that it is working under
        self.generators: dict[int, Call] | None = None

    def pause(self, site: int, time: int) -> None:
        if self.turns is not None:
            self.clock.pause()
            self.turns.pause(time)
            self.turns.paused_at, call = site, self.call
            while call is not None:
                call.paused_at, site, call = site, call.site, call.caller

    def take(self, section: Section) -> None:
        self.locks = self.locks.extended(section.name)
        self.held = Held(section, self.held, self.locks)

    def give_up(self, section: Section) -> None:
        held = self.held
        if held is None:
            return
        if held.section is section:
            self.held = held.outer
            self.locks = self.no_locks if self.held is None else self.held.names
            return
        self.held, self.locks = None, self.no_locks
        for other in held.sections():
            if other is not section:
                self.take(other)

    def publish(self) -> Publication:
        held = self.held
        while held is not None:
            held.section.publishes = True
            held = held.outer
        return Publication(self.clock.stamp(), self.held)

    def receive(self, publication: Publication | None, needs_lock: bool) -> None:
        """Come after a write that was read; under a common lock, after its whole section."""
        if publication is None:
            return
        held = self.held
        while held is not None and publication.held is not None:
            section = publication.held.find(held.section.lock)
            if section is not None and section.end is not None:
                self.clock.learn(section.end)
            held = held.outer
        if not needs_lock:
            self.clock.learn(publication.stamp)

    def resume(self, generator: int, is_resumed: bool) -> None:
        """The scope just entered is a generator's. Its scopes are one call, wherever they run."""
        if self.generators is None:
            self.generators = {}
        call, earlier = self.call, self.generators.get(generator)
        if call is None:
            return
        if (
            is_resumed
            and earlier is not None
            and earlier.entry == call.entry
            and not earlier.is_running
        ):
            earlier.caller, earlier.site, earlier.depth = call.caller, call.site, call.depth
            earlier.is_running, self.call = True, earlier
            return
        if len(self.generators) >= MAX_GENERATORS:
            del self.generators[next(iter(self.generators))]
        self.generators[generator] = call

    def runs_method_of(self, number: int, calls: int) -> bool:
        """Whether one of so many innermost calls does."""
        call = self.call
        for _ in range(calls):
            if call is None:
                break
            if call.first == number and call.is_method:
                return True
            call = call.caller
        return False


def common_call(one: Call | None, other: Call | None) -> Call | None:
    """The innermost that is, or leads to, both."""
    while one is not other and one is not None and other is not None:
        one, other = (one.caller, other) if one.depth >= other.depth else (one, other.caller)
    return one if one is other else None


def path(catalog: Catalog, call: Call | None, outer: Call | None, site: int) -> list[Site]:
    """The calls that lead from `outer` to a site in `call`, and that site."""
    sites = [site]
    while call is not None and call is not outer:
        sites.append(call.site)
        call = call.caller
    return list(map(catalog.site, reversed(sites)))


def example(catalog: Catalog, thread: int, call: Call | None, site: int) -> Example:
    position = catalog.position
    stack = [position(site)]
    while call is not None and call.caller is not None and len(stack) < MAX_STACK:
        stack.append(position(call.site))
        call = call.caller
    while call is not None and call.caller is not None:
        call = call.caller
    entry = stack[-1].function if call is None else call.function.name
    name = catalog.party(thread, entry)
    return Example(name or catalog.tables.thread_name(thread), tuple(stack), thread >= TASKS, entry)
