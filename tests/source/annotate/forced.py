"""Runs a program under a forced schedule: forced.py PROGRAM LINE_TEXT PATIENCE

The first worker stops before the line with that text, and the second starts only then. The first
goes on when the second has ended, or after PATIENCE seconds if a lock keeps the second waiting.
"""

import linecache
import runpy
import sys
import threading

program, text, patience = sys.argv[1:]
paused, overtaken = threading.Event(), threading.Event()
workers = []


def pause(frame, event, _):
    line = linecache.getline(frame.f_code.co_filename, frame.f_lineno or 0)
    if event == "line" and not paused.is_set() and text in line:
        paused.set()
        overtaken.wait(float(patience))
    return pause


class Worker(threading.Thread):
    def start(self):
        workers.append(self)
        super().start()

    def run(self):
        if self is workers[0]:
            sys.settrace(pause)
        else:
            assert paused.wait(30), "the line was never reached"
        super().run()
        overtaken.set()


threading.Thread = Worker
runpy.run_path(program, run_name="__main__")
