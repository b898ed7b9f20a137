import pytest

from atomicinfer.tracefile import listing, reader
from support import Project


class Recording:
    """The events of a trace folder, with objects called after their classes."""

    def __init__(self, folder):
        self.traces = [reader.Trace(path) for path in reader.find_files([folder])]
        self.processes = [list(listing.records(trace)) for trace in self.traces]
        self.events = [event for events in self.processes for event in events]
        self.problems = [problem for trace in self.traces for problem in trace.problems]
        for events in self.processes:
            labels = {}
            for event in events:
                if event["event"] == "new":
                    name = event.get("class") or event.get("module") or f"{event['is_class']}*"
                    labels[event["object"]] = name.rpartition(".")[2]
                event["label"] = labels.get(event.get("object"))

    def select(self, kinds=None, within=None, **wanted):
        """`within` is a function of app.py."""
        wanted |= {"function": f"app.{within}"} if within else {}
        return [
            event
            for event in self.events
            if (kinds is None or event["event"] in kinds.split())
            and all(event.get(key) == value for key, value in wanted.items())
        ]

    def story(self, within, kinds=None):
        """What a function did, such as "get Box.x, insert list". A star marks a class itself."""
        return ", ".join(
            ".".join(filter(None, [f"{event['event']} {event['label']}", event.get("field")]))
            for event in self.select(kinds, within)
            if kinds or event["event"] not in ("new", "enter", "argument", "exit", "result")
        )

    def written(self):
        return {event["field"] for event in self.select("put")}

    def open_scopes(self):
        """The scopes that never ended. Any that ends out of turn fails the test."""
        stacks = {}
        for process, events in enumerate(self.processes):
            for event in events:
                stack = stacks.setdefault((process, event.get("thread")), [])
                if event["event"] == "enter":
                    stack.append(event["function"])
                elif event["event"] == "exit":
                    assert stack.pop() == event["function"]
        return [function for stack in stacks.values() for function in stack]


@pytest.fixture(scope="session")
def read():
    return Recording


@pytest.fixture(scope="session")
def record(tmp_path_factory):
    """Records source text as app.py in a new folder, and requires a complete trace."""

    def record(source, *options):
        project = Project(tmp_path_factory.mktemp("recorded"))
        done = project.record(source, *options)
        recording = Recording(project.trace)
        assert recording.problems == []
        recording.stdout = done.stdout
        return recording

    return record
