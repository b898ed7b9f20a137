"""Finds flags that are stored before the work that they stand for, and who relies on that work.

A store is a *promise* if it sets a flag, or fills a place that its thread has just found empty.
What the thread writes afterwards is the work. Unlike a pair, the two may be in different objects.
"""

from atomicinfer.infer.observations import Evidence, Pair, Pause, Promise, Relation
from atomicinfer.infer.reading.reader import Reading
from atomicinfer.infer.replay.conflicts import Location
from atomicinfer.infer.replay.contexts import Context
from atomicinfer.infer.replay.threads import Call, Held, Thread, common_call, path
from atomicinfer.infer.scanning.catalog import Catalog, Site
from atomicinfer.tracefile.events import Op

MAX_STORES = 32  # at one place in the source that are followed; the rest are like them
MAX_OPEN = 4  # promises of one thread
MAX_TESTERS = 8  # of one promise
MAX_READS = 64  # of one piece of work

_STORES = (Op.PUT, Op.PUT_ITEM, Op.INSERT)


class Moment:
    """One access."""

    def __init__(self, context: Context, call: Call | None, time: int) -> None:
        self.context = context
        self.call = call
        self.time = time

    def is_current(self) -> bool:
        """Whether its function is running, or the one that it may be the helper of."""
        call = self.call
        return call is not None and (call.caller or call).is_running


class Promised:
    def __init__(self, thread: int, flag: Moment, test: Moment | None, scope: Call) -> None:
        self.thread = thread
        self.scope = scope  # the call in which the work is done
        self.flag = flag
        self.test = test  # that decided on the store, if any did
        self.testers: dict[int, Moment] = {} if test is None else {thread: test}
        self.is_withdrawn = False  # the flag only meant "busy"


class Work:
    """A write under some promises."""

    def __init__(self, write: Moment, promises: list[Promised], held: Held | None) -> None:
        self.write = write
        self.promises = promises
        self.held = held
        self.reads = self.paused = self.paused_at = 0


class Promises:
    def __init__(self, catalog: Catalog, reading: Reading, evidence: Evidence) -> None:
        self._catalog = catalog
        self._reading = reading
        self._evidence = evidence
        self._seen: set[tuple[int, int, int, int, bool]] = set()
        self._decisions: dict[tuple[int, int], Relation] = {}
        self._found: list[tuple[Promised, Promise]] = []

    def write(
        self, thread: Thread, context: Context, whole: Location, item: Location, time: int
    ) -> None:
        earlier: Promised | None = item.promise
        if earlier is not None:
            earlier.is_withdrawn |= earlier.thread == thread.number and earlier.scope.is_running
            item.promise = None
        if thread.promise is not None:
            self._work(thread, Moment(context, thread.call, time), whole)
        if context.count <= MAX_STORES and context.op in _STORES:
            self._promise(thread, Moment(context, thread.call, time), item)

    def _promise(self, thread: Thread, flag: Moment, item: Location) -> None:
        test, scope = None, thread.call
        for group in item.groups:
            visit, context = group.latest, group.context
            if visit.thread != thread.number and group.other is not None:
                visit = group.other
            if visit.thread == thread.number and _is_test(context):
                moment = Moment(context, visit.call, visit.time)
                is_later = test is None or test.time < moment.time
                if is_later and moment.is_current() and self._decision(moment, flag).governs:
                    test = moment
        if test is not None:
            scope = common_call(test.call, flag.call)
            # A helper may only claim the work for its caller, unless it returns what it stored.
            if scope is not None and not self._decision(test, flag).memoises:
                scope = scope.caller or scope
        if scope is not None and (test is not None or flag.context.stores_flag):
            item.promise = Promised(thread.number, flag, test, scope)
            thread.promise = [*(thread.promise or [])[1 - MAX_OPEN :], item.promise]

    def _decision(self, test: Moment, flag: Moment) -> Relation:
        """It is empty unless the store is a mark that the test found missing, not a newer value."""
        key = test.context.number, flag.context.number
        if key not in self._decisions:
            relation = self._relate(test, flag)
            is_mark = flag.context.use.facts.stores_constant or not relation.compares
            is_update = relation.feeds or relation.orders or test.context.op == Op.SIZE
            self._decisions[key] = relation if is_mark and not is_update else Relation()
        return self._decisions[key]

    def _work(self, thread: Thread, write: Moment, whole: Location) -> None:
        thread.promise = [each for each in thread.promise if _is_open(each)] or None
        if thread.promise is None or write.context.count > MAX_STORES:
            return
        work = whole.work = Work(write, thread.promise, thread.held)
        if thread.turns is not None:
            work.paused, work.paused_at = thread.turns.paused, thread.turns.paused_at
        for group in whole.groups:  # those that came too early
            for visit in (group.latest, group.other):
                if visit is not None and visit.thread != thread.number and not group.context.writes:
                    self._rely(work, visit.thread, Moment(group.context, visit.call, visit.time))

    def read(
        self, thread: Thread, context: Context, whole: Location, item: Location, time: int
    ) -> None:
        promised: Promised | None = item.promise
        if promised is not None and _is_test(context):
            if len(promised.testers) >= MAX_TESTERS:
                item.promise = None
            elif thread.number != promised.thread:
                promised.testers[thread.number] = Moment(context, thread.call, time)
        work: Work | None = whole.work
        if work is not None:
            work.reads += 1
            whole.work = work if work.reads < MAX_READS else None
            self._rely(work, thread.number, Moment(context, thread.call, time))

    def _rely(self, work: Work, thread: int, use: Moment) -> None:
        for promised in work.promises:
            test, flag, write = promised.testers.get(thread), promised.flag, work.write
            if test is None or test.time > use.time or flag.context.field == write.context.field:
                continue
            is_own = thread == promised.thread
            key = flag.context.number, write.context.number, test.context.number, use.context.number
            if _is_near(test, use) and (*key, is_own) not in self._seen:
                self._seen.add((*key, is_own))
                if self._vouches(promised, write, self._relate(test, use).governs, is_own):
                    pair = self._pair(promised, work)
                    self._found.append((promised, Promise(pair, test.context.use, use.context.use)))

    def _vouches(self, promised: Promised, write: Moment, is_governed: bool, is_own: bool) -> bool:
        """Whether the flag stands for the work: its test decides on the work, or on the use.

        The worker's own use counts if it would have come to that with the flag set too.
        """
        common = common_call(promised.flag.call, write.call)
        flag, work = self._path(promised.flag, common)[0], self._path(write, common)[0]
        if work.span[:2] < flag.span[:2]:
            return False  # it is the next round of a loop
        if promised.test is None:
            return is_governed
        return self._relate(promised.test, write).governs and not (is_own and is_governed)

    def _relate(self, first: Moment, second: Moment) -> Relation:
        common = common_call(first.call, second.call)
        earlier, later = self._path(first, common), self._path(second, common)
        return Relation() if common is None else self._reading.relate(earlier, later, False)

    def _path(self, moment: Moment, outer: Call | None) -> list[Site]:
        return path(self._catalog, moment.call, outer, moment.context.site)

    def _pair(self, promised: Promised, work: Work) -> Pair:
        flag, held = promised.flag, work.held
        while held is not None and held.section.start > flag.time:
            held = held.outer
        locks = () if held is None else held.names.names
        place = self._catalog.position(work.paused_at)
        pauses = (Pause(place, (), False, False),) if work.paused > flag.time else ()
        first, relation = flag.context.use, Relation(claims=promised.test is not None)
        second = work.write.context.use
        return Pair(first, second, first.position, locks, False, False, relation, "", pauses)

    def finish(self) -> None:
        for promised, promise in self._found:
            if not promised.is_withdrawn:
                self._evidence.promises.add(promise)


def _is_test(context: Context) -> bool:
    return not context.writes and (context.is_checked or context.is_tested)


def _is_open(promised: Promised) -> bool:
    return promised.scope.is_running


def _is_near(test: Moment, use: Moment) -> bool:
    """Whether the use is in the function of the test, or in the one that asked it."""
    common, call = common_call(test.call, use.call), test.call
    return common is not None and call is not None and call.depth - common.depth <= 2
