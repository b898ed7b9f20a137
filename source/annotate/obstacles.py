"""Finds the functions that must not be units of work, since other threads would wait for them."""

from collections.abc import Iterator

from atomicinfer.infer.reading import waits
from atomicinfer.infer.reading.syntax import dotted, last_name
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.bodies import Call
from atomicinfer.source.program.entities import Function

_HOOKS = frozenset({"__getattr__", "__getattribute__", "__setattr__", "__delattr__"})


def find(recorded: Recorded) -> dict[Function, str]:
    """For each such function, the reason as a predicate."""
    bodies = recorded.kinds.bodies
    calls = [
        (function, call, recorded.callees(function, call)[1])
        for function, body in bodies.items()
        for call in body.calls
        if not call.context.deferred
    ]
    found = {function: "blocks" for function, run in recorded.runs.items() if run.blocks}
    sleepers: set[Function] = set()
    for function, body in bodies.items():
        for line in body.polls:
            found[function] = f"blocks: it spins at line {line}"
    size = -1
    while size != (size := len(found) + len(sleepers)):
        for function, call, callees in calls:
            line, loop = call.node.lineno, call.context.loop
            if waits.sleeps(call.node, loop) or sleepers.intersection(callees):
                sleepers.add(function)
                if loop:
                    found.setdefault(function, f"blocks: it sleeps in a loop at line {line}")
            if found.get(function, "blocks") == "blocks" and (
                any(each in found for each in callees) or _waits(recorded, function, call)
            ):
                found[function] = f"blocks: it calls {last_name(call.node.func)}() at line {line}"
    for function, body in bodies.items():
        if body.suspends:
            found[function] = "is a generator or coroutine, which would hold the lock as it rests"
        elif function.node.name in _HOOKS:
            found[function] = "runs at every attribute access, those of the runtime too"
    return found | dict.fromkeys(_thread_bodies(recorded), "is a thread body")


def _waits(recorded: Recorded, function: Function, call: Call) -> bool:
    receiver, callees = recorded.kinds.callees(function, call)
    if callees:
        owner = recorded.kinds.class_of(function, receiver) if receiver else None
        return bool(owner and owner.guards(callees[0].attribute))
    origin = function.module.imports.expand(dotted(call.node.func))
    kind = recorded.kinds.of(function, receiver) if receiver else None
    return waits.blocks(call.node, origin, kind if isinstance(kind, str) else "")


def _thread_bodies(recorded: Recorded) -> Iterator[Function]:
    yield from (function for function, run in recorded.runs.items() if run.is_thread_body)
    kinds = recorded.kinds
    for function, body in kinds.bodies.items():
        lineage = function.owner.lineage if function.owner else []
        bases = [name for each in lineage for name in each.foreign_bases]
        if function.node.name == "run" and any(name.endswith("Thread") for name in bases):
            yield function
        for call in body.calls:
            if last_name(call.node.func).endswith("Thread") and (
                path := call.arguments.get("target")
            ):
                if len(path) == 1:
                    found = recorded.program.resolve(function.module, path[0], function.qualname)
                    yield from [found] if isinstance(found, Function) else []
                elif owner := kinds.class_of(function, path[:-1]):
                    yield from owner.method(path[-1])
