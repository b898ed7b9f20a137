"""Finds the calls that are not known to be brief. No list of those that block could be complete."""

import ast
import builtins
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from atomicinfer.infer.reading.syntax import UNPARSABLE, dotted, parse
from atomicinfer.source.annotate.obstacles import Lines, Obstacle, calling
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.program.bodies import Call
from atomicinfer.source.program.entities import Function, Module

_BUILT_INS = set(dir(builtins)) - {"input", "open", "exec", "eval", "next", "__import__", "help"}
_METHODS = {
    *(name for kind in (list, dict, set, str, bytes, int, float) for name in dir(kind)),
    *("popleft", "appendleft", "extendleft", "rotate", "move_to_end", "most_common", "subtract"),
    *("debug", "info", "warning", "error", "exception", "critical"),
    *("notify", "notify_all", "is_set", "set", "locked", "is_alive", "put_nowait", "get_nowait"),
    *("match", "search", "fullmatch", "group", "total_seconds"),
}
_LIBRARIES = (
    *("bisect", "collections", "copy", "dataclasses", "datetime", "decimal", "enum", "fractions"),
    *("functools", "hashlib", "heapq", "itertools", "math", "operator", "os.path", "random", "re"),
    *("statistics", "string", "struct", "typing", "uuid", "warnings", "weakref", "threading"),
    *("time.time", "time.monotonic", "time.perf_counter", "json.dumps", "json.loads"),
)


def _is_brief(recorded: Recorded, function: Function, call: Call) -> bool:
    """For a call that leads to none of the program's functions."""
    callee, imports = call.node.func, function.module.imports
    name = dotted(callee)
    origin = imports.expand(name).replace(".__init__.", ".")
    parts = origin.split(".")
    is_of_a_class = any(".".join(parts[:at]) in recorded.classes for at in range(1, len(parts)))
    if name.partition(".")[0] in imports.names and not is_of_a_class:
        is_pure = any(f"{origin}.".startswith(f"{each}.") for each in _LIBRARIES)
        return is_pure or origin in recorded.classes or origin.endswith(("Error", "Exception"))
    match call.node:
        case ast.Call(ast.Name("next"), [ast.Call(ast.Name("iter" | "reversed")), *_]):
            return True  # a container's first item, where a bare `next` may resume anything
    if isinstance(callee, ast.Attribute):
        return callee.attr in _METHODS
    return name in _BUILT_INS or f"{function.module.imported_as}.{name}" in recorded.classes


def _imported(recorded: Recorded) -> Iterator[Module]:
    """The modules of their own package that those with an alarm import.

    An analysis holds only the files that use shared fields, and a helper's file seldom does.
    """
    known = {each.imported_as for each in recorded.program.modules}
    places = {each.path: Path(each.recorded_at) for each in recorded.analysis.sources}
    homes = (recorded.at(step.position) for alarm in recorded.alarms for step in alarm.steps)
    for home in dict.fromkeys(each.module for each in homes if each):
        top, depth = home.name.partition(".")[0], home.name.count(".")
        origins = {*home.imports.names.values(), *home.imports.stars}
        for name in sorted(origins | {each.rpartition(".")[0] for each in origins}):
            for full in (name, f"{name}.__init__") if name.partition(".")[0] == top else ():
                with suppress(OSError, IndexError, UnicodeError, *UNPARSABLE):
                    path = places[home.path].parents[depth] / f"{full.replace('.', '/')}.py"
                    if name not in known and path.is_file():
                        known.add(name)
                        yield Module(str(path), full, parse(path.read_text()))


def of_lines(recorded: Recorded) -> Lines:
    # With the helpers' modules the program is read anew, and its functions are other objects.
    wider = Recorded(recorded.analysis, _imported(recorded))
    found = {(each.name, each.first_line): lines for each, lines in _of_lines(wider).items()}
    return {each: found[each.name, each.first_line] for each in recorded.bodies}


def _of_lines(recorded: Recorded) -> Lines:
    found: Lines = {each: {} for each in recorded.bodies}
    calls = [(each, *made) for each in recorded.bodies for made in recorded.direct_calls(each)]
    size = -1
    while size != (size := sum(map(len, found.values()))):
        for function, call, callees in calls:
            is_unknown = not callees and not _is_brief(recorded, function, call)
            if is_unknown or any(found[each] for each in callees):
                found[function][call.node.lineno] = Obstacle("may take long", calling(call))
    return found
