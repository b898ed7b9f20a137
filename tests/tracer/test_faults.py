"""When recording cannot go on, the program does, and the trace says that it is incomplete."""

import sys

import pytest

BUSY = """
class Box: pass
for _ in range(100_000): Box().x = []
print("finished")
"""
REGION = """
import atomicinfer
from atomicinfer.tracer.support import load_probe
load_probe()
from atomicinfer.tracer.describing import bytecode
from atomicinfer.tracer.describing import classes
class Box: pass
def touch(): Box().x = 1
"""
monitoring = pytest.mark.skipif(sys.version_info < (3, 12), reason="needs sys.monitoring")


def assert_incomplete(done, recording, cause):
    assert (done.returncode, done.stdout) == (0, "finished\n"), done.stderr
    (warning,) = [line for line in done.stderr.splitlines() if "incomplete" in line]
    assert cause in warning
    assert recording.problems


@pytest.mark.parametrize("padding", [0, 100_000], ids=["events", "source text"])
def test_the_size_limit(project, read, padding):
    done = project.record("#" * padding + BUSY, "--max-size", "16K")
    recording = read(project.trace)
    assert_incomplete(done, recording, "--max-size")
    assert recording.traces[0].path.stat().st_size <= 16 << 10
    assert len(recording.problems) == 1
    assert padding or "x" in recording.written()


def test_a_full_disk(project, read):
    limit = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))"
    assert_incomplete(project.record(limit + BUSY), read(project.trace), "cannot write")


def test_a_fault_in_the_recorder(project, read):
    source = """
with atomicinfer.record("out.trace"):
    classes.declared_fields = None
    touch()
print("finished")
"""
    done = project.python(project.write("app.py", REGION + source))
    assert_incomplete(done, read(project.trace), "a fault in the recorder (TypeError")


def test_identities_outlast_an_older_tracemalloc(project, read):
    source = """
import tracemalloc
tracemalloc.start()
with atomicinfer.record("out.trace"):
    tracemalloc.stop()
    for _ in range(100): touch()
"""
    assert project.python(project.write("app.py", REGION + source)).stderr == ""
    assert len({event["object"] for event in read(project.trace).select("put", "touch")}) == 100


def test_the_self_test_refuses_a_probe_that_misreads(project):
    source = """
bytecode._CONTENTS["BINARY_SUBSCR"] = bytecode._CONTENTS["DELETE_SUBSCR"]
with atomicinfer.record("out.trace"):
    print("recorded")
"""
    done = project.python(project.write("app.py", REGION + source))
    assert "the probe misreads Python" in done.stderr
    assert not done.stdout


def test_another_tracer_takes_over(project, read):
    source = """
        import sys
        def touch(): pass
        if sys.version_info < (3, 12):
            sys.settrace(lambda *event: None)
        else:
            sys.monitoring.set_events(4, 0)
        touch()
        print("finished")
    """
    assert_incomplete(project.record(source), read(project.trace), "another tracer took over")


def test_recording_resumes_after_a_trace_function(project, read):
    source = """
        import sys
        class Box: pass
        def touch(name):
            box = Box()
            setattr(box, name, 1)
        def tracer(frame, event, argument):
            print(event, frame.f_lineno)
            return tracer
        touch("before")
        sys.settrace(tracer); touch("during"); sys.settrace(None)
        touch("after")
    """
    assert project.record(source).stdout == project.python("app.py").stdout
    recording = read(project.trace)
    assert {"before", "after"} <= recording.written()
    assert ("during" in recording.written()) != bool(recording.problems)


@monitoring
@pytest.mark.parametrize("core", ["ctrace", "sysmon"])
def test_beside_coverage(project, read, core):
    source = """
        class Box: pass
        def touch(box):
            box.first = 1
            for _ in range(3):
                box.second = box.first
            if not box:
                box.never = 1
        touch(Box()); touch(Box())
    """
    project.write("app.py", source)
    words = ["record", "-o", project.trace, "-m", "coverage", "run", "app.py"]
    done = project.command(*words, env={"COVERAGE_CORE": core})
    assert done.returncode == 0, done.stderr
    recording = read(project.trace)
    assert recording.problems == []
    once = ["put Box.first", *["get Box.first, put Box.second"] * 3]
    assert recording.story("touch", "get put") == ", ".join(once * 2)
    assert project.python("-m", "coverage", "report", "-m").stdout.count("88%   7\n") == 1


@monitoring
@pytest.mark.parametrize("first", ["ours", "theirs"])
def test_beside_another_client_of_instruction_events(project, read, first):
    source = f"""
import sys
seen, event = [], sys.monitoring.events.INSTRUCTION
sys.monitoring.use_tool_id(1, "other")
sys.monitoring.register_callback(1, event, lambda code, offset: seen.append(offset))
def listen(): sys.monitoring.set_local_events(1, touch.__code__, event)
if {first == "theirs"}: listen()
with atomicinfer.record("out.trace"):
    touch(); listen(); seen.clear(); touch()
print(bool(seen))
"""
    assert project.python(project.write("app.py", REGION + source)).stdout == "True\n"
    assert read(project.trace).story("touch") == "put Box.x, put Box.x"


@monitoring
def test_a_monitoring_id_that_is_taken_is_left_alone(project, read):
    source = """
import sys
sys.monitoring.use_tool_id(4, "other")
with atomicinfer.record("out.trace"): touch()
print([sys.monitoring.get_tool(tool) for tool in (3, 4)])
"""
    assert project.python(project.write("app.py", REGION + source)).stdout == "[None, 'other']\n"
    assert "x" in read(project.trace).written()


@monitoring
def test_looking_a_step_early_sees_what_looking_on_time_does(record):
    source = """
        import functools, sys
        {}
        class Box:
            def __init__(self, items): self.items = items; self.count = 0
            @functools.cached_property
            def size(self): return len(self.items)
            @property
            def first(self): return self.items[0]
            def __getitem__(self, key): return self.items[key]
        def work(box, other, table, key, items):
            box.count += 1; box.count += other.count
            box.other = other; other.other = box; table[key] = box; table[key].count -= 1
            for each in (box, other): each.items.append(box)
            for each in items: box.count
            for each in items: each.count
            items[0], items[1] = items[1], items[0]
            table.setdefault(key, other); setattr(box, key, other); getattr(box, key)
            take = table.get; take(key); take(key, box); (box if key in table else other).count
            if items and key not in items and box.size: box.first, box[0], Box(items), [*items]
            del table[key], box.size
        def main():
            for _ in range(100):  # so that instructions are specialised
                box, other = Box([]), Box([])
                work(box, other, {{}}, "name", [box, other])
        main()
    """
    early, on_time = (
        [
            (event["event"], event["label"], event.get("object"), event.get("value"), event["line"])
            for event in record(source.format(line)).select(within="work")
        ]
        for line in ("sys.monitoring.get_tool(1)", "sys.monitoring.use_tool_id(1, 'other')")
    )
    assert early == on_time
    assert len(early) > 4000
