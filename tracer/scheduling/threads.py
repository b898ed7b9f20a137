"""Lets one thread run at a time, in an order that is the same in every run.

A thread runs until it waits, ends, is held, or has used its quantum. Waits for locks, queues and
threads are made here, so it is known who can go on. Time-outs fire in the order of a virtual clock,
though never early. A thread that blocks in any other way is *outside*: the last thread to park
watches for that, and for its end.
"""

import sys
from _thread import LockType, allocate_lock, get_ident, get_native_id
from collections.abc import Callable
from math import inf
from time import monotonic
from types import FrameType

from atomicinfer.tracer import _probe
from atomicinfer.tracer.scheduling.follower import Follower, Task
from atomicinfer.tracer.scheduling.plan import Ending, Frame, Note, Notebook, Plan

# In seconds of the virtual clock.
_MOMENT, _SWITCH = 2.5e-7, 5e-5  # what each costs
_SLEEP_IN_TURN = 0.25  # for so long a party may sleep in its turn with everyone else held
# In real seconds.
_LONGEST_TURN = 1.0  # in code that is not traced
_OVERDUE = 0.5  # a time-out that is so late fires, though the virtual clock has not come to it
_SHORTEST_POLL, _LONGEST_POLL, _IDLE_POLL = 0.0002, 0.01, 0.25
_QUANTA_IN_TURN = 10  # after so many a party lets others run once, in case it is waiting for them


class Thread:
    def __init__(self, name: str, is_daemon: bool = True) -> None:
        self.own = self.task = Task(name, self)
        """Itself, and itself or the task that it runs."""
        self.is_daemon = is_daemon
        self.number = self.ident = self.native_id = 0
        self.wake_up = allocate_lock()
        self.wake_up.acquire()
        self.is_outside = False
        self.is_free: Callable[[], bool] | None = None
        """Whether its wait is over."""
        self.lock: object = None
        """The one that it waits for."""
        self.due: tuple[float, float] | None = None
        """Its time-out, by the virtual clock and the real one."""
        self.is_asleep = False
        self.ran_at = self.quanta = 0
        """The number of the switch at which it last ran; the quanta that it has used in a row."""

    def can_run(self) -> bool:
        return not self.is_outside and (self.is_free is None or self.is_free())

    def wake(self) -> None:
        if self.wake_up.locked():
            self.wake_up.release()


class Threads:
    """All of it is used under `mutex`, which a parked thread gives up."""

    def __init__(
        self,
        name: str,
        plan: Plan,
        follower: Follower | None,
        mutex: LockType,
        note: Notebook,
        stack_of: Callable[[FrameType | None], tuple[Frame, ...]],
    ) -> None:
        self._plan, self._mutex, self._note, self._stack_of = plan, mutex, note, stack_of
        self._follower = None if follower and follower.schedule.is_cooperative else follower
        self._all = [Thread(name, is_daemon=False)]
        self._numbered: dict[int, Thread] = {}
        self._parked: list[Thread] = []
        self._owners: dict[int, Thread] = {}  # who last took each lock, by its address
        self._stuck: list[Thread] = []
        self._current: Thread | None = self._all[0]
        self._clock, self._switches, self._has_timed = 0.0, 0, False
        self._chosen_at = self._watched_at = self._wakes_at = monotonic()
        self._limit = monotonic() + (plan.limit or inf)
        self.arrive(_probe.whoami())

    def expect(self, parent: Task, is_daemon: bool) -> None:
        """A thread is about to be started."""
        self._all.append(Thread(parent.name_child(), is_daemon))

    def have_ended(self, but: Thread) -> bool:
        return all(each.is_daemon or each is but for each in self._all)

    def arrive(self, number: int) -> Thread:
        """Returns when it is this thread that may run."""
        thread = self._numbered.get(number)
        if thread is None:
            thread = next((each for each in self._all if not each.number), None)
            if thread is None:  # C code started it
                self._all.append(thread := Thread(f"thread {number}"))
            thread.number, thread.ident, thread.native_id = number, get_ident(), get_native_id()
            self._numbered[number] = thread
            if thread is self._current:
                _probe.let_run(number, self._plan.quantum)
        if thread is not self._current:
            thread.is_outside = False
            if self._current is None:
                self._dispatch()
            self._park(thread)
        return thread

    def give_way(self, thread: Thread) -> bool:
        """Let whoever should run do so. True if a signal's exception waits for this thread."""
        self._dispatch()
        return self._park(thread)

    def hold_if_due(self, thread: Thread) -> None:
        """The schedule may have moved on."""
        if self._follower and self._follower.holds(thread.task):
            self.give_way(thread)

    def preempt(self, thread: Thread) -> None:
        thread.quanta += 1
        self._pass_time(self._plan.quantum * _MOMENT)
        self.give_way(thread)

    def wait(
        self,
        thread: Thread,
        is_free: Callable[[], bool] | None,
        timeout: float | None,
        lock: object,
    ) -> bool:
        """Whether the wait is over before its time-out. With no `is_free`, it is a sleep."""
        thread.is_asleep, thread.lock = is_free is None, lock
        thread.is_free = is_free = is_free or (lambda: False)
        if timeout is not None:
            thread.due = self._clock + timeout, monotonic() + timeout
        elif cycle := self._cycle(thread):
            self._report(cycle)
        if thread.is_asleep and self._follower and self._follower.in_turn is thread.task:
            self._follower.slept += (timeout or 0) + _SWITCH
        try:
            self.give_way(thread)
        finally:
            thread.is_free = thread.due = thread.lock = None
        return is_free()

    def take(self, thread: Thread, lock: object) -> None:
        self._owners[id(lock)] = thread

    def _owner(self, thread: Thread) -> Thread | None:
        is_waiting = thread.lock is not None and not thread.can_run()
        return self._owners.get(id(thread.lock)) if is_waiting else None

    def _cycle(self, start: Thread) -> list[Thread]:
        """The threads of a deadlock that this one closes, if it does."""
        chain = [start]
        while not chain[-1].due and (owner := self._owner(chain[-1])):
            if owner in chain:
                return chain if owner is start and len(chain) > 1 else []
            chain.append(owner)
        return []

    def _stacks(self, threads: list[Thread]) -> list[tuple[Frame, ...]]:
        frames = sys._current_frames()
        return [self._stack_of(frames.get(each.ident)) for each in threads]

    def _report(self, stuck: list[Thread]) -> None:
        if bool(stuck) != bool(self._stuck):
            self._stuck = stuck
            self._note(Note.STUCK, self._stacks(stuck))

    def _pass_time(self, seconds: float) -> None:
        self._clock += seconds
        if self._follower and any(map(self._is_held, self._all)):
            self._follower.waited += seconds

    def _is_held(self, thread: Thread) -> bool:
        return self._follower is not None and self._follower.holds(thread.task)

    def _time_out(self, thread: Thread) -> Thread | None:
        """The thread, once its time-out is over by the real clock too."""
        virtual, self._wakes_at = thread.due or (0.0, 0.0)
        if monotonic() < self._wakes_at:
            return None
        self._clock = max(self._clock, virtual)
        if not self._has_timed and any(map(self._is_held, self._all)):
            self._has_timed = True
            self._note(Note.TIMER)
        return thread

    def _skip(self, ending: Ending, thread: Thread | None = None) -> Thread | None:
        stack = self._stacks([thread])[0] if thread else ()
        if self._follower:
            self._follower.skip(ending, stack[-1].function if stack else "")
        return self._choose()

    def _choose(self) -> Thread | None:
        """The party whose turn it is, else one whose time-out is over, else who waited longest."""
        follower, now = self._follower, monotonic()
        free = [each for each in self._all if not self._is_held(each)]
        ready = [each for each in free if each.can_run()]
        patience = inf
        if follower and len(free) < len(self._all):
            patience = follower.schedule.patience - follower.waited
        if patience < 0:
            return self._skip(Ending.GAVE_UP)
        if in_turn := follower and follower.in_turn and follower.in_turn.thread:
            if in_turn in ready and (in_turn.quanta < _QUANTA_IN_TURN or ready == [in_turn]):
                return in_turn
            in_turn.quanta = 0
            if in_turn.due and in_turn.is_asleep and follower and follower.slept <= _SLEEP_IN_TURN:
                return self._time_out(in_turn)
            if (owner := self._owner(in_turn)) and owner is not in_turn and self._is_held(owner):
                return self._skip(Ending.BARRED, in_turn)
        # A party must not time out just because another is held.
        spared = in_turn if in_turn and not in_turn.is_asleep and patience < inf else None
        timed = ((e.due, e) for e in free if e.due and e not in ready and e is not spared)
        (virtual, real), first = min(timed, key=lambda each: each[0], default=((0.0, 0.0), None))
        if first and (virtual <= self._clock or real + _OVERDUE < now):
            return self._time_out(first)
        if ready:
            return min(ready, key=lambda each: each.ran_at)
        if not any(each.is_outside for each in free):
            if patience < inf and (not first or real - now > patience):
                return self._skip(Ending.GAVE_UP)
            if not first:
                self._report(free)
        return self._time_out(first) if first else None

    def _dispatch(self) -> None:
        before, chosen = self._current, self._choose()
        self._current = chosen
        _probe.let_run(chosen.number if chosen else 0, self._plan.quantum)
        if chosen or before:
            self._chosen_at = self._watched_at = monotonic()
        if chosen:
            self._switches += 1
            chosen.ran_at = self._switches
            self._pass_time(_SWITCH)
            if chosen in self._stuck:
                self._report([])
            if chosen in self._parked:
                chosen.wake()

    def _poll(self) -> float:
        now = monotonic()
        seconds = min(_SHORTEST_POLL + (now - self._chosen_at) / 10, _LONGEST_POLL)
        return min(seconds, self._wakes_at - now) if self._wakes_at > now else seconds

    def _park(self, thread: Thread) -> bool:
        is_interrupted = False
        self._parked.append(thread)
        try:
            while self._current is not thread and _probe.is_recording():
                watched = self._current if self._parked[-1] is thread else None
                seconds = self._poll() if self._parked[-1] is thread else _IDLE_POLL
                self._mutex.release()
                try:
                    is_interrupted |= _probe.park(thread.wake_up, seconds)
                    progress, switches = _probe.progress(), self._switches
                    is_running = watched is self._current and watched not in self._parked
                    native_id = watched.native_id if watched and is_running else 0
                    state = _probe.glance(native_id) if native_id else "R"
                finally:
                    self._mutex.acquire()
                if is_interrupted:
                    thread.is_free = None
                if self._parked[-1] is thread and switches == self._switches:
                    self._watch(state if progress == _probe.progress() or not state else "R")
        finally:
            was_watching = self._parked[-1] is thread
            self._parked.remove(thread)
            if was_watching and self._parked:
                self._parked[-1].wake()
        return is_interrupted

    def _forget(self, thread: Thread) -> None:
        self._all.remove(thread)
        self._numbered.pop(thread.number, None)

    def _watch(self, state: str) -> None:
        """`state` is the running thread's, as Linux gives it: "S" if blocked, empty if gone."""
        current, now = self._current, monotonic()
        is_long = now > self._chosen_at + _LONGEST_TURN
        if now > self._limit:
            self._limit = inf
            self._note(Note.WAITING, self._stacks(self._all))
        if current is None:
            for each in [each for each in self._all if each.is_outside and each.native_id]:
                if not _probe.exists(each.native_id):
                    self._forget(each)
            if self._follower and any(map(self._is_held, self._all)):
                self._follower.waited += now - self._watched_at
            self._watched_at = now
        elif not state:
            self._forget(current)
        elif current not in self._parked and (state == "S" or is_long):
            current.is_outside = True
        else:
            return
        self._dispatch()
