"""Watches calls: who calls whom, with which objects and locks, who blocks, and in what order."""

from atomicinfer.infer.observations import CallEdge, Calling, ParameterUse
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.contexts import Context
from atomicinfer.infer.replay.heap import Object
from atomicinfer.infer.replay.table import Table
from atomicinfer.infer.replay.threads import Call, LockSet, Thread
from atomicinfer.infer.scanning.catalog import Catalog, Function

MAX_HISTORY = 8  # methods remembered for one object
MAX_RISES = 3  # calls between a function and an access that counts for its parameter


class Repeats:
    def __init__(self, function: str, history: tuple[str, ...]) -> None:
        self.function = function
        self.history = history
        self.count = 0


class Calls:
    def __init__(self, catalog: Catalog, reading: Reading, calling: Calling) -> None:
        self._catalog = catalog
        self._reading = reading
        self._calling = calling
        self._edges = Table()
        self._takes = Table()
        self._parameters = Table()
        self._histories = Table()
        self._no_history = LockSet((), [])  # any interned list of names will do
        self._bodies: dict[int, str] = {}  # "" for a thread that ran several jobs
        self._test: Call | None = None
        self._test_thread = 0
        self._tested = Table()

    def enter(self, thread: Thread, call: Call, entry: int, receiver: Object | None) -> None:
        caller = call.caller
        is_own = caller is not None and caller.is_method and caller.first == call.first
        is_own &= call.is_method
        key = call.site
        key = ((key << 24 | entry) << 14 | thread.locks.number & 0x3FFF) << 1 | is_own
        if self._edges.get(key) is None:
            self._edges.put(key, True)
            matters = is_own or len(thread.locks.names) > 0
            in_loop = matters and self._reading.in_loop(self._catalog.site(call.site))
            name = "" if caller is None else caller.function.name
            edge = CallEdge(name, call.function.name, is_own, in_loop, thread.locks.names)
            self._calling.edges.add(edge)
            self._note_function(call.function)
        test = self._test
        if call.function.is_test and (
            test is None or not test.is_running or test.function.code.suspends
        ):
            self._test, self._test_thread = call, thread.number
        if caller is None and thread.number == thread.carrier:
            self._bodies[thread.number] = (
                "" if thread.number in self._bodies else call.function.name
            )
        if receiver is not None and call.is_method and not is_own:
            history = self._no_history if receiver.history is None else receiver.history
            key = entry
            key = key << 32 | history.number
            repeats = self._histories.get(key)
            if repeats is None:
                repeats = Repeats(call.function.name, history.names)
                self._histories.put(key, repeats)
            repeats.count += 1

    def _note_function(self, function: Function) -> None:
        place = self._catalog.position(function.code.entry)
        if place not in self._calling.functions:
            self._calling.functions.add(place)
            self._calling.waits.update(self._reading.waits(place))

    def exit(self, call: Call, receiver: Object) -> None:
        """A method that changed its object has ended."""
        history = self._no_history if receiver.history is None else receiver.history
        if len(history.names) < MAX_HISTORY and not call.function.is_constructor:
            receiver.history = history.extended(call.function.name)

    def access(self, thread: Thread, context: Context, owner: int) -> None:
        """Note the calls that reach `owner` through a parameter."""
        self.note_test(thread)
        call, site = thread.call, context.site
        for rises in range(MAX_RISES + 1):
            if call is None:
                return
            if call.second == owner:
                self._note_parameter(call, 1, context, site, rises)
            if call.first == owner and not call.is_method:
                self._note_parameter(call, 0, context, site, rises)
            if call.more is not None:
                for index, number in call.more:
                    if number == owner:
                        self._note_parameter(call, index, context, site, rises)
            site, call = call.site, call.caller

    def note_test(self, thread: Thread) -> None:
        call, test = thread.call, self._test
        if call is not None and test is not None and (test.is_running or thread.turns is not None):
            is_other = thread.number != self._test_thread
            key = (call.entry << 32 | test.entry) << 1 | is_other
            if self._tested.get(key) is None:
                self._tested.put(key, True)
                self._calling.tests.add((call.function.name, test.function.name, is_other))

    def _note_parameter(
        self, call: Call, index: int, context: Context, site: int, rises: int
    ) -> None:
        key = site
        key = ((key << 22 | context.number) << 8 | index & 255) << 1 | (call.caller is None)
        if self._parameters.get(key) is not None:
            return
        self._parameters.put(key, True)
        function = call.function
        if index >= len(function.parameters) or (call.caller is None and rises):
            return
        # A thread's body, or a loop that drives the object, is no unit of work for it.
        may_drive = call.caller is None or rises > 0 or not call.is_method
        if not (may_drive and self._reading.in_loop(self._catalog.site(site))):
            use = ParameterUse(function.name, function.parameters[index], context.use)
            self._calling.parameter_uses.add(use)

    def take(self, thread: Thread, site: int, name: str) -> None:
        if thread.held is not None and thread.held.outer is not None:
            self.note_test(thread)
        key = site
        key = key << 32 | thread.locks.number
        if thread.call is not None and self._takes.get(key) is None:
            self._takes.put(key, True)
            self._calling.takes.add((thread.call.function.name, name))

    def block(self, thread: Thread) -> None:
        if thread.call is not None:
            self._calling.blocks.add(thread.call.function.name)
        elif thread.number == thread.carrier:
            self._bodies.setdefault(thread.number, "")  # a pool's thread, waiting for a job

    def finish(self) -> None:
        self._calling.thread_bodies.update(filter(None, self._bodies.values()))
        histories = self._calling.histories
        for repeats in self._histories.values():
            key = repeats.function, tuple(sorted(repeats.history))
            histories[key] = histories.get(key, 0) + repeats.count
