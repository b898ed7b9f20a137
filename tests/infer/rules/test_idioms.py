"""Correct programs raise no alarm."""

import pytest

from support import alarms

IDIOMS = {}

# Ways to exclude other threads: the set-up, then two `with` subjects that exclude each other.
EXCLUSIONS = {
    "two-names": ("a = b = threading.Lock()", "a", "b"),
    "condition-over-a-lock": ("a = threading.Lock(); b = threading.Condition(a)", "a", "b"),
    "re-entrant": ("a = threading.RLock()", "a, a", "a"),
    "low-level": ("import _thread; a = _thread.allocate_lock()", "a", "a"),
    "multiprocessing": ("import multiprocessing; a = multiprocessing.Lock()", "a", "a"),
    "semaphore": ("a = threading.Semaphore(1)", "a", "a"),
    "wrapper": ("a = threading.Lock()", "holding(a)", "a"),
    "loop": ("a, b = threading.Lock(), threading.Lock()", "holding(a, b)", "b"),
}


@pytest.mark.parametrize("name", EXCLUSIONS)
def test_every_kind_of_lock_protects(analyze, name):
    set_up, first, second = EXCLUSIONS[name]
    analysis = analyze(f"""
        {set_up}
        @contextlib.contextmanager
        def holding(*locks):
            with contextlib.ExitStack() as stack:
                for lock in locks:
                    stack.enter_context(lock)
                yield
        class Stats:
            count = total = 0
            def add(self):
                with {first}:
                    self.count += 1
                    self.total += 5
            def remove(self):
                with {second}:
                    self.count -= 1
                    self.total -= 5
        stats = Stats()
        in_turn(lambda: stats.add(), lambda: stats.remove(), lambda: stats.add())
    """)
    assert alarms(analysis) == []


@pytest.mark.parametrize("channel", ["queue.Queue", "queue.SimpleQueue", "LockedDeque"])
def test_a_hand_off_passes_ownership(analyze, channel):
    analysis = analyze(f"""
        class LockedDeque:
            def __init__(self):
                self.changed = threading.Condition()
                self.items = collections.deque()
            def put(self, item):
                with self.changed:
                    self.items.append(item)
                    self.changed.notify()
            def get(self):
                with self.changed:
                    while not self.items:
                        self.changed.wait()
                    return self.items.popleft()
        class Job:
            def __init__(self):
                self.steps, self.log = 0, []
            def advance(self):
                self.steps += 1
                self.log.append(self.steps)
        channel = {channel}()
        def produce():
            for _ in range(3):
                job = Job()
                job.advance()
                channel.put(job)
        def consume():
            for _ in range(3):
                channel.get().advance()
        together(consume, produce)
    """)
    assert alarms(analysis) == []


IDIOMS["lock-as-a-gate"] = """
    gate = threading.Lock()
    gate.acquire()
    total = 0
    def add():
        global total
        total += 1
    together(lambda: (gate.acquire(), add()), lambda: (add(), gate.release()))
"""
IDIOMS["futures-events-and-joins"] = """
    from concurrent.futures import ThreadPoolExecutor
    class Draft:
        edits = 0
        def edit(self):
            self.edits += 1
    draft = Draft()
    with ThreadPoolExecutor(2) as pool:
        for _ in range(3):
            draft.edit()
            pool.submit(draft.edit).result()
    done = threading.Event()
    together(lambda: (done.wait(), draft.edit()), lambda: (draft.edit(), done.set()))
    draft.edit()
"""
IDIOMS["reference-outside-contents-inside"] = """
    class Scheduler:
        def __init__(self):
            self.lock = threading.Lock()
            self.__heap = []
        def add(self, when):
            heap = self.__heap
            with self.lock:
                heapq.heappush(heap, when)
                if len(heap) > 1:
                    heapq.heappop(heap)
    scheduler = Scheduler()
    in_turn(lambda: scheduler.add(2), lambda: scheduler.add(1))
"""
IDIOMS["swap-under-the-lock"] = """
    class Batcher:
        def __init__(self):
            self.lock = threading.Lock()
            self.batch = []
        def add(self, item):
            with self.lock:
                self.batch.append(item)
        def flush(self):
            with self.lock:
                batch, self.batch = self.batch, []
            batch.sort()
            return [item for item in batch]
    b = Batcher()
    in_turn(lambda: b.add(2), lambda: b.flush(), lambda: b.add(1), lambda: b.flush())
"""
IDIOMS["reads-after-the-state-is-final"] = """
    class Promise:
        def __init__(self):
            self.changed = threading.Condition()
            self.done, self.value, self.error = False, None, None
        def resolve(self, value):
            with self.changed:
                self.value, self.error, self.done = value, None, True
                self.changed.notify_all()
        def result(self):
            with self.changed:
                self.changed.wait_for(lambda: self.done)
            return self.error or self.value
    promise = Promise()
    in_turn(lambda: promise.resolve(1), lambda: promise.result(), lambda: promise.result())
"""
IDIOMS["double-checked-registry"] = """
    lock = threading.Lock()
    channels = {}
    class Channel:
        def __init__(self, name):
            self.name = name
    def channel(name):
        if name not in channels:
            with lock:
                if name not in channels:
                    channels[name] = Channel(name)
        return channels[name]
    in_turn(lambda: channel("a").name, lambda: channel("a").name, lambda: channel("b").name)
"""
IDIOMS["barrier-rounds"] = """
    barrier = threading.Barrier(2)
    cells = [0, 0]
    def bump(n):
        cells[n] += 1
    def work(me):
        for step in range(4):
            bump((me + step) % 2)
            barrier.wait()
    together(lambda: work(0), lambda: work(1))
"""
IDIOMS["weak-set-and-saved-method"] = """
    import weakref
    class Member:
        pass
    class Club:
        def __init__(self):
            self.lock = threading.Lock()
            self.members = weakref.WeakSet()
            self._add = self.members.add
        def join(self, member):
            with self.lock:
                self._add(member)
                return [other for other in self.members]
    club, a, b = Club(), Member(), Member()
    in_turn(lambda: club.join(a), lambda: club.join(b))
"""
IDIOMS["thread-local"] = """
    class Context(threading.local):
        def __init__(self):
            self.depth, self.stack = 0, []
        def enter(self):
            self.depth += 1
            self.stack.append(self.depth)
    context, plain = Context(), threading.local()
    def handle():
        context.enter()
        plain.calls = getattr(plain, "calls", 0) + 1
        plain.calls += 1
    in_turn(lambda: handle(), lambda: handle())
"""
IDIOMS["thread-started-in-the-constructor"] = """
    class Poller:
        def __init__(self):
            self._set_up()
            self.thread = threading.Thread(target=self._run)
            self.thread.start()
        def _set_up(self):
            self.polls, self.stopping = 0, False
        def _run(self):
            self.polls += 1
            while not self.stopping:
                self.polls += 1
                time.sleep(0.001)
        def stop(self):
            self.stopping = True
            self.thread.join()
            return self.polls
    Poller().stop()
"""
IDIOMS["one-writer-progress"] = """
    class Download:
        def __init__(self):
            self.received = 0
        def feed(self, size):
            self.received += size
        def progress(self):
            return self.received
    d = Download()
    in_turn(lambda: d.progress(), lambda: [d.feed(n) for n in range(3)], lambda: d.progress())
"""
IDIOMS["idempotent-caches"] = """
    squares = {}
    def square(n):
        if n not in squares:
            squares[n] = n * n
        return squares[n]
    class Text:
        def __init__(self, body):
            self.body, self._size = body, None
        @property
        def size(self):
            if self._size is None:
                self._size = len(self.body)
            return self._size
    text = Text("abc")
    in_turn(lambda: square(text.size), lambda: square(text.size), lambda: square(4))
"""
IDIOMS["copy-on-write"] = """
    class Signal:
        def __init__(self):
            self.lock = threading.Lock()
            self.slots = []
        def connect(self, slot):
            with self.lock:
                slots = list(self.slots)
                slots.append(slot)
                self.slots = slots
        def emit(self):
            for slot in self.slots:
                slot()
    s = Signal()
    in_turn(lambda: s.connect(int), lambda: s.emit(), lambda: s.connect(str), lambda: s.emit())
"""
IDIOMS["a-slot-for-each-thread"] = """
    sums, counts = [0, 0], {}
    def add(me):
        sums[me] += 1
        name = threading.current_thread().name
        if name not in counts:
            counts[name] = 0
        counts[name] += 1
    in_turn(lambda: (add(0), add(0)), lambda: (add(1), add(1)))
    print(sum(sums), [name for name in counts])
"""
IDIOMS["a-lock-for-each-key"] = """
    locks, totals = {}, {}
    def add(key):
        with locks.setdefault(key, threading.Lock()):
            totals[key] = totals.get(key, 0) + 1
    in_turn(lambda: add("a"), lambda: add("b"), lambda: add("a"))
"""
IDIOMS["cache-with-expiry"] = """
    lock, entries = threading.Lock(), {}
    def get(key):
        with lock:
            entry = entries.get(key)
            if entry and entry[0] > time.time():
                return entry[1]
    def put(key, value):
        with lock:
            entries[key] = time.time() - 1, value
    def square(key):
        value = get(key)
        if value is None:
            value = key * key
            put(key, value)
        return value
    in_turn(lambda: square(2), lambda: square(2))
"""
IDIOMS["flush-at-a-threshold"] = """
    class Batch:
        def __init__(self):
            self.lock, self.items = threading.Lock(), []
        def add(self, item):
            with self.lock:
                self.items.append(item)
                is_full = len(self.items) > 0
            if is_full:
                self.flush()
        def flush(self):
            with self.lock:
                items, self.items = self.items, []
            print(items)
    batch = Batch()
    in_turn(lambda: batch.add(1), lambda: batch.add(2))
"""
IDIOMS["object-pool"] = """
    class Connection:
        uses = 0
        def query(self):
            self.uses += 1
    class Pool:
        def __init__(self):
            self.lock = threading.Lock()
            self.idle = []
        @contextlib.contextmanager
        def borrow(self):
            with self.lock:
                connection = self.idle.pop() if self.idle else Connection()
            try:
                yield connection
            finally:
                with self.lock:
                    self.idle.append(connection)
    pool = Pool()
    def request():
        with pool.borrow() as connection:
            connection.query()
    in_turn(lambda: request(), lambda: request(), lambda: request())
"""
IDIOMS["single-consumer-of-a-deque"] = """
    inbox = collections.deque()
    def post(item):
        inbox.append(item)
    def drain():
        while inbox:
            inbox.popleft()
    in_turn(lambda: post(1), lambda: drain(), lambda: post(2))
"""
IDIOMS["latch"] = """
    class Latch:
        def __init__(self, count):
            self.count, self.changed = count, threading.Condition()
        def arrive(self):
            with self.changed:
                self.count -= 1
                self.changed.notify_all()
        def wait(self):
            with self.changed:
                while self.count:
                    self.changed.wait()
    latch, results = Latch(2), {}
    def work(name):
        results[name] = 1
        latch.arrive()
    def collect():
        latch.wait()
        return [name for name in results]
    together(lambda: collect(), lambda: work("a"), lambda: work("b"))
"""
IDIOMS["begin-and-end-sections"] = """
    class Refresher:
        def __init__(self):
            self.lock = threading.Lock()
            self.state, self.runs = "idle", 0
        def refresh(self):
            with self.lock:
                if self.state != "idle":
                    return
                self.state = "running"
            time.sleep(0)
            with self.lock:
                self.state = "idle"
                self.runs += 1
    refresher = Refresher()
    in_turn(lambda: refresher.refresh(), lambda: refresher.refresh())
"""
IDIOMS["in-flight-gauge"] = """
    lock = threading.Lock()
    active = peak = 0
    def handle():
        global active, peak
        with lock:
            active += 1
            peak = max(peak, active)
        try:
            time.sleep(0)
        finally:
            with lock:
                active -= 1
    in_turn(lambda: handle(), lambda: handle())
"""
IDIOMS["check-then-act-after-all-are-joined"] = """
    class Stack:
        def __init__(self):
            self.lock, self.items = threading.Lock(), [1, 2, 3]
        def size(self):
            with self.lock:
                return len(self.items)
        def pop(self):
            with self.lock:
                return self.items.pop()
    stack = Stack()
    in_turn(lambda: stack.size(), lambda: stack.pop())
    if stack.size():
        stack.pop()
"""
IDIOMS["keys-with-their-own-hash"] = """
    @dataclasses.dataclass(frozen=True)
    class Request:
        number: int
    pending = {}
    def serve(request):
        pending[request] = 1
        if request in pending:
            del pending[request]
    in_turn(lambda: serve(Request(1)), lambda: serve(Request(2)))
"""
IDIOMS["try-wait-and-try-again"] = """
    changed, items, closed = threading.Condition(), collections.deque(), []
    def take():
        with changed:
            if not closed:
                changed.wait(0.001)
            try:
                return items.popleft()
            except IndexError:
                raise TimeoutError from None
    def put():
        with changed:
            items.append(1)
            closed.append(0)
            closed.clear()
    in_turn(lambda: put(), lambda: take(), lambda: put(), lambda: take())
"""
IDIOMS["optimistic-retry"] = """
    class Ref:
        def __init__(self):
            self.lock = threading.Lock()
            self.value = 0
        def update(self, change):
            while True:
                with self.lock:
                    old = self.value
                new = change(old)
                with self.lock:
                    if self.value == old:
                        self.value = new
                        return
    ref = Ref()
    in_turn(lambda: ref.update(lambda n: n + 1), lambda: ref.update(lambda n: n + 2))
"""


@pytest.mark.parametrize("name", IDIOMS)
def test_a_safe_idiom_is_quiet(analyze, name):
    assert [(f.kind, f.fields) for f in alarms(analyze(IDIOMS[name]))] == []


def test_set_up_at_import_is_ordered_before_every_importer(project, analyze):
    project.write(
        "formats.py",
        """
        known = {}
        for name in ("csv", "tsv"):
            if name not in known:
                known[name] = len(known)
    """,
    )
    analysis = analyze("""
        def names():
            import formats
            return [name for name in formats.known]
        in_turn(lambda: names(), lambda: names())
    """)
    assert alarms(analysis) == []
