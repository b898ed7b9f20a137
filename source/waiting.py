"""Finds the functions that must not be units of work, since other threads would wait for them."""

import ast
from collections.abc import Iterator

from atomicinfer.source.bodies import Call
from atomicinfer.source.imports import called, dotted
from atomicinfer.source.outline import Function
from atomicinfer.source.recorded import Recorded

_WAITS = frozenset(
    {"wait", "wait_for", "as_completed", "result", "communicate", "input", "select", "waitpid"}
    | {"accept", "connect", "connect_ex", "create_connection", "recv", "recv_bytes", "recv_into"}
    | {"recvfrom", "recvmsg", "sendall", "sendfile", "sendto", "getaddrinfo", "getresponse"}
    | {"urlopen", "serve_forever", "handle_request", "run_forever", "run_until_complete"}
)
_WAITING_MODULES = frozenset({"subprocess", "requests", "httpx"})
_WAITING_METHODS = {
    "Queue": ("get", "put"),
    "Semaphore": ("acquire",),
    "socket": ("send",),
    "Executor": ("map", "shutdown"),
}
_HOOKS = frozenset({"__getattr__", "__getattribute__", "__setattr__", "__delattr__"})


def obstacles(recorded: Recorded) -> dict[Function, str]:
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
            if _sleeps(call) or sleepers.intersection(callees):
                sleepers.add(function)
                if loop:
                    found.setdefault(function, f"blocks: it sleeps in a loop at line {line}")
            if found.get(function, "blocks") == "blocks" and (
                any(each in found for each in callees) or _waits(recorded, function, call)
            ):
                found[function] = f"blocks: it calls {called(call.node)}() at line {line}"
    for function, body in bodies.items():
        if body.suspends:
            found[function] = "is a generator or coroutine, which would hold the lock as it rests"
        elif function.node.name in _HOOKS:
            found[function] = "runs at every attribute access, those of the runtime too"
    return found | dict.fromkeys(_thread_bodies(recorded), "is a thread body")


def _sleeps(call: Call) -> bool:
    """`sleep(0)` only offers a thread switch, unless a `while` loop polls with it."""
    is_zero = any(isinstance(each, ast.Constant) and not each.value for each in call.node.args)
    return called(call.node) == "sleep" and (
        not is_zero or isinstance(call.context.loop, ast.While)
    )


def _waits(recorded: Recorded, function: Function, call: Call) -> bool:
    receiver, callees = recorded.kinds.callees(function, call)
    if callees:
        owner = recorded.kinds.class_of(function, receiver) if receiver else None
        return bool(owner and owner.guards(callees[0].attribute))
    node = call.node
    origin = function.module.imports.expand(dotted(node.func))
    name = origin.rpartition(".")[2] or called(call.node)
    keywords = {each.arg for each in node.keywords}
    if name in _WAITS or origin.partition(".")[0] in _WAITING_MODULES or origin == "os.system":
        return True
    if name == "join":  # a thread's, rather than a string's or a path's
        is_timeout = (
            isinstance(getattr(each, "value", None), int | float)
            or "timeout" in dotted(each).lower()
            for each in node.args
        )
        return all(is_timeout)
    if name in ("get", "put") and (keywords & {"block", "timeout"} or not node.args):
        return True
    kind = recorded.kinds.of(function, receiver) if receiver else None
    return isinstance(kind, str) and any(
        kind.endswith(ending) and name in names for ending, names in _WAITING_METHODS.items()
    )


def _thread_bodies(recorded: Recorded) -> Iterator[Function]:
    yield from (function for function, run in recorded.runs.items() if run.is_thread_body)
    kinds = recorded.kinds
    for function, body in kinds.bodies.items():
        lineage = function.owner.lineage if function.owner else []
        bases = [name for each in lineage for name in each.foreign_bases]
        if function.node.name == "run" and any(name.endswith("Thread") for name in bases):
            yield function
        for call in body.calls:
            if called(call.node).endswith("Thread") and (path := call.arguments.get("target")):
                if len(path) == 1:
                    found = recorded.program.resolve(function.module, path[0], function.qualname)
                    yield from [found] if isinstance(found, Function) else []
                elif owner := kinds.class_of(function, path[:-1]):
                    yield from owner.method(path[-1])
