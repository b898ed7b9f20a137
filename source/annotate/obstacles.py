"""Finds the code that no new lock may be held across, since other threads would wait for it."""

import ast
import builtins
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from atomicinfer.infer.reading.syntax import dotted, last_name
from atomicinfer.source.annotate import blocking
from atomicinfer.source.annotate.recorded import BUILT_IN_METHODS, Recorded
from atomicinfer.source.program.bodies import ELEMENT, Call
from atomicinfer.source.program.entities import Function
from atomicinfer.source.program.kinds import Container, Kind


class Obstacle(NamedTuple):
    """As text, it completes a sentence that begins with the function's name."""

    kind: Literal["blocks", "calls back", "may take long"]
    evidence: str

    def __str__(self) -> str:
        return f"{self.kind}: it {self.evidence}"


Lines = dict[Function, dict[int, Obstacle]]
"""The obstacles of each function, by their line."""

_HOOKS = frozenset({"__getattr__", "__getattribute__", "__setattr__", "__delattr__"})
_WAITS_FOR_A_PEER = frozenset({"wait", "wait_for", "join", "get", "put", "acquire"})
# A trace shows these as the end of a wait, since they order threads. They only ask.
_QUESTIONS = frozenset({"is_alive", "is_set", "done"})


def of_functions(recorded: Recorded) -> dict[Function, str]:
    """The functions that cannot be locked whole, and why."""
    found = {each: str(lines[min(lines)]) for each, lines in of_lines(recorded).items() if lines}
    for function, body in recorded.bodies.items():
        if body.suspends:
            found[function] = "is a generator or coroutine, which would hold the lock as it rests"
        elif function.node.name in _HOOKS:
            found[function] = "runs at every attribute access, those of the runtime too"
    return found | dict.fromkeys(_thread_bodies(recorded), "is a thread body")


def calling(call: Call) -> str:
    """The evidence for an obstacle that is a call."""
    return f"calls {last_name(call.node.func) or 'a handler'}() at line {call.node.lineno}"


def of_lines(recorded: Recorded, *, for_tasks: bool = False) -> Lines:
    """A lock `for_tasks` is there to be held across input and output."""
    found = {function: _own(recorded, function, for_tasks) for function in recorded.bodies}
    calls = [(each, *made) for each in recorded.bodies for made in recorded.direct_calls(each)]
    # An obstacle in a callee is one at the call too. A sleep is one only if a loop repeats it.
    sleepers: set[Function] = set()
    size = -1
    while size != (size := sum(map(len, found.values())) + len(sleepers)):
        for function, call, callees in calls:
            line, loop = call.node.lineno, call.context.loop
            if blocking.sleeps(call.node, loop) or sleepers.intersection(callees):
                sleepers.add(function)
                if loop:
                    found[function][line] = Obstacle("blocks", f"sleeps in a loop at line {line}")
            if inner := [each for callee in callees for each in found[callee].values()]:
                found[function].setdefault(line, Obstacle(inner[0].kind, calling(call)))
    return found


def _own(recorded: Recorded, function: Function, for_tasks: bool) -> dict[int, Obstacle]:
    """Those that do not come from another of the program's functions."""
    found, calls = {}, recorded.direct_calls(function)
    for call, callees in calls:
        name = last_name(call.node.func)
        may_count = not for_tasks or name in _WAITS_FOR_A_PEER
        if name == "gather" or (may_count and _waits(recorded, function, call)):
            found[call.node.lineno] = Obstacle("blocks", calling(call))
        elif not callees and _calls_back(recorded, function, call):
            found[call.node.lineno] = Obstacle("calls back", calling(call))
    if not for_tasks and not any(each.kind == "blocks" for each in found.values()):
        foreign = [call for call, callees in calls if not callees]
        for line in _recorded_waits(recorded, function, foreign):
            found[line] = Obstacle("blocks", f"was recorded waiting, perhaps at line {line}")
    for line in _polls(recorded, function):
        found[line] = Obstacle("blocks", f"polls at line {line}")
    return found


def _receiver_kind(recorded: Recorded, function: Function, call: Call) -> Kind:
    receiver = call.target[:-1] if call.target else ()
    return recorded.kinds.of(function, receiver) if receiver else None


def _waits(recorded: Recorded, function: Function, call: Call) -> bool:
    receiver, callees = recorded.kinds.callees(function, call)
    if callees:
        owner = recorded.kinds.class_of(function, receiver) if receiver else None
        return bool(owner and owner.guards(callees[0].attribute))
    name, imports = dotted(call.node.func), function.module.imports
    kind = _receiver_kind(recorded, function, call)
    if isinstance(kind, Container):
        return False
    run = recorded.runs.get(function)
    if run and not run.blocks and not kind and name.partition(".")[0] not in imports.names:
        # Only its name is known, and the recording speaks against that.
        return last_name(call.node.func) in ("wait", "wait_for")
    return blocking.blocks(call.node, imports.expand(name), kind if isinstance(kind, str) else "")


def _recorded_waits(recorded: Recorded, function: Function, foreign: list[Call]) -> list[int]:
    """The lines of the calls that may be the wait that the recording saw in this very function."""

    def has_blocked(functions: Iterable[Function]) -> bool:
        return any(recorded.runs[each].blocks for each in functions if each in recorded.runs)

    if not has_blocked([function]) or (
        has_blocked(recorded.recorded_callees(function))
        and has_blocked(recorded.written_callees(function))
    ):
        return []
    lines = [each.node.lineno for each in foreign if not _is_prompt(recorded, function, each)]
    if lines or any(last_name(each.node.func) in _QUESTIONS for each in foreign):
        return lines
    return [each.lineno for each in function.node.body]


def _is_prompt(recorded: Recorded, function: Function, call: Call) -> bool:
    """Whether the call is sure not to wait."""
    name, kind = last_name(call.node.func), _receiver_kind(recorded, function, call)
    origin = (
        kind if isinstance(kind, str) else function.module.imports.expand(dotted(call.node.func))
    )
    return (
        name in _QUESTIONS
        or isinstance(kind, Container)
        or (origin.startswith("threading.") and name not in _WAITS_FOR_A_PEER)
        or (hasattr(builtins, origin) and origin not in ("input", "next"))
    )


def _calls_back(recorded: Recorded, function: Function, call: Call) -> bool:
    """Whether the callee is a value that the program was given, and so may be anything."""
    target, callee = call.target, call.node.func
    if not target:
        is_own = ast.unparse(callee).startswith((f"getattr({function.receiver},", "type("))
        return not isinstance(callee, ast.Attribute | ast.Lambda) and not is_own
    if len(target) == 1:
        return _is_given(recorded, function, target[0])
    if target[-1] == ELEMENT:
        return True
    if target[-2] == ELEMENT:  # a method of a listener
        return target[-1] not in BUILT_IN_METHODS and not _receiver_kind(recorded, function, call)
    owner = recorded.kinds.class_of(function, target[:-1])
    return bool(owner and any(target[-1] in recorded.kinds.fields[each] for each in owner.lineage))


def _is_given(recorded: Recorded, function: Function, name: str) -> bool:
    """A variable, of the function or from around it, that holds no plain method."""
    scopes, scope = [function], function.name
    while scope := scope.rpartition(".<locals>.")[0]:
        scopes += recorded.functions.get(scope, ())
    for each in scopes:
        if name in each.parameters:
            return name not in ("cls", each.receiver)
        stores = recorded.bodies[each].stores
        if values := [value for path, value, _ in stores if path == (name,)]:
            own = ("lambda", f"getattr({each.receiver},")
            return not all(
                value
                and (last_name(value) in BUILT_IN_METHODS or ast.unparse(value).startswith(own))
                for value in values
            )
    declared = (each for each in ast.walk(function.module.tree) if isinstance(each, ast.Global))
    is_defined = name in function.module.imports.names or hasattr(builtins, name)
    return not is_defined and any(name in each.names for each in declared)


def _polls(recorded: Recorded, function: Function) -> Iterator[int]:
    """The lines of the loops that wait for another thread to change something."""
    for loop in function.nodes:
        if not isinstance(loop, ast.While):
            continue
        tests = [loop.test]
        if isinstance(loop.test, ast.Constant):
            exits = (each for each in ast.walk(loop) if isinstance(each, ast.If))
            tests = [e.test for e in exits if isinstance(e.body[-1], ast.Break | ast.Return)]
        parts = [
            p for each in tests for p in (each.values if isinstance(each, ast.BoolOp) else [each])
        ]
        changed = _mentioned(recorded, function, loop, is_change=True)
        if blocking.spins(loop) or any(
            (names := _mentioned(recorded, function, part)) and not names & changed
            for part in parts
        ):
            yield loop.lineno


def _mentioned(
    recorded: Recorded, function: Function, node: ast.AST, *, is_change: bool = False
) -> set[str]:
    """The variables and attributes that some code and its callees read, or else change."""
    nodes, body = set(ast.walk(node)), recorded.bodies[function]
    names = {
        function.mangle(last_name(each))
        for each in nodes
        if isinstance(each, ast.Name | ast.Attribute)
        and not (is_change and isinstance(each.ctx, ast.Load))
    }
    calls = [each for each in body.calls if each.node in nodes]
    if is_change:  # a call may change what it is given
        tested = _tested(node)
        acts = [each for each in calls if each.node not in tested]
        paths = [each.target[:-1] for each in acts if each.target]
        paths += [path for each in acts for path in each.arguments.values() if path]
        stores = (n for n in nodes if isinstance(n, ast.Subscript) and type(n.ctx) is not ast.Load)
        paths += [body.paths.get(each.value, ()) for each in stores]
        names |= {each[-1] for each in paths if each} - {function.receiver}
    for callee in recorded.reached(function, calls):
        uses = recorded.bodies[callee].uses
        names |= {use.path[-1] for use in uses if not is_change or use.rebinds or use.mutates}
    return names


def _tested(loop: ast.AST) -> set[ast.AST]:
    tests = (each.test for each in ast.walk(loop) if isinstance(each, ast.While | ast.If))
    return {node for test in tests for node in ast.walk(test)}


def _thread_bodies(recorded: Recorded) -> Iterator[Function]:
    yield from (function for function, run in recorded.runs.items() if run.is_thread_body)
    kinds = recorded.kinds
    for function, body in kinds.bodies.items():
        bases = function.owner.outside_bases if function.owner else ()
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
