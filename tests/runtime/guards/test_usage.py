"""Guards under the recorder."""

from support import SAMPLES, alarms

HAND_OVER = """
from threading import Thread
from atomicinfer.runtime import event, guarded, sometime, unit_of_work

class Parcel:
    def __init__(self):
        self.stamps = 0

class Buffer:
    def __init__(self):
        self.items = []
        self.count = 0

    def open(self):
        pass

    @guarded(sometime(event("open")) & (lambda self: self.count < 2))
    def put(self, item):
        self.items.append(item)
        self.count += 1

    @guarded(lambda self: self.count != 0)
    def get(self):
        self.count -= 1
        return self.items.pop(0)

    @unit_of_work
    def nested_get(self):
        return self.get()

def produce():
    for _ in range(20):
        parcel = Parcel()
        parcel.stamps += 1
        buffer.put(parcel)

def consume(get):
    for _ in range(20):
        get().stamps += 1

buffer = Buffer()
threads = [Thread(target=produce) for _ in range(2)]
threads += [Thread(target=consume, args=(get,)) for get in (buffer.get, buffer.nested_get)]
for thread in threads:
    thread.start()
buffer.open()
for thread in threads:
    thread.join()
"""


def test_the_buffers_work_under_jitter_and_give_no_alarm(project):
    done = project.record(SAMPLES / "runtime/buffers.py")
    assert done.stdout == "three buffers each passed on 40 items\n"
    assert alarms(project.analysis()) == []


def test_objects_handed_through_a_guarded_buffer_give_no_alarm(project):
    assert alarms(project.analyze(HAND_OVER)) == []
