"""Schedules for the test programs, forced through pipes, which order nothing for the recorder."""

import os
import re
import threading
import time

PAUSED = os.pipe()
RESUMED = os.pipe()


def together(*jobs):
    """Run each job in its own thread, freely."""
    threads = [threading.Thread(target=job, name=f"turn-{n}") for n, job in enumerate(jobs)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def in_turn(*jobs):
    """Run each job in its own thread, each after the one before has finished."""
    pipes = [os.pipe() for _ in range(len(jobs) + 1)]
    threads = [
        threading.Thread(target=_take_turn, args=(job, pipes[n], pipes[n + 1]), name=f"turn-{n}")
        for n, job in enumerate(jobs)
    ]
    for thread in threads:
        thread.start()
    os.write(pipes[0][1], b".")
    for thread in threads:
        thread.join()


def interleave(first, second):
    """Run all of `second` while `first` is in its one call of `pause`."""
    threads = [
        threading.Thread(target=first, name="pausing"),
        threading.Thread(target=_take_turn, args=(second, PAUSED, RESUMED), name="intruder"),
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def pause():
    """Mark where `interleave` switches threads. Under other schedules it does nothing."""
    if threading.current_thread().name == "pausing":
        os.write(PAUSED[1], b".")
        os.read(RESUMED[0], 1)


def wait_until_blocked(*folders):
    """Return when the threads with these folders in /proc all sleep, and none has woken of late.

    One that only waits for a core does not sleep, and one that waits for the GIL keeps waking.
    """
    before = None
    while (now := [_state(each) for each in folders]) != before or any(s[0] != "S" for s in now):
        before = now
        time.sleep(0.05)


def _state(folder):
    with open(f"{folder}/status") as status:
        state = re.findall(r"(?:State|ctxt_switches):\s+(\w+)", status.read())
    if state[0] == "Z":
        raise ProcessLookupError(folder)
    return state


def _take_turn(job, before, after):
    os.read(before[0], 1)
    try:
        job()
    finally:
        os.write(after[1], b".")
