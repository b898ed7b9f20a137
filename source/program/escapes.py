"""Finds where a protected container gets out of its object, or a foreign one gets in."""

import ast
from collections.abc import Iterator

from atomicinfer.infer.reading.syntax import dotted, last_name
from atomicinfer.source.program.entities import Function
from atomicinfer.source.program.kinds import Container, Kinds

_LIVE_VIEWS = frozenset({"keys", "values", "items"})
_LAZY = frozenset({"iter", "reversed", "enumerate", "zip", "map", "filter", "memoryview"})
_KEEP_NOTHING = _LAZY | frozenset(
    {"all", "any", "bool", "bytearray", "bytes", "dict", "format", "frozenset", "id", "isinstance"}
    | {"len", "list", "max", "min", "next", "print", "repr", "set", "sorted", "str", "sum", "tuple"}
    | {"type", "Counter", "OrderedDict", "deque", "copy", "deepcopy", "dump", "dumps"}
    | {"extend", "extendleft", "join", "update", "union", "intersection", "difference"}
    | {"isdisjoint", "issubset", "issuperset", "write", "writelines"}
    | {"debug", "info", "warning", "error", "exception"}
)
_PURE_MODULES = frozenset({"bisect", "heapq", "itertools", "math", "random", "statistics"})


def escapes(kinds: Kinds, function: Function) -> Iterator[tuple[int, str]]:
    """Lines with their messages."""
    body = kinds.bodies[function]

    def protected(node: ast.AST) -> str | None:
        path = body.paths.get(node)
        if path is None or len(path) < 2 or path[0] not in function.parameters:
            return None
        owner = kinds.class_of(function, path[:-1])
        if owner and owner.protects(path[-1]) and isinstance(kinds.of(function, path), Container):
            return f"{owner.qualname}.{path[-1]}"
        return None

    def leaked(node: ast.AST | None) -> Iterator[str]:
        """The protected containers that the value of an expression still refers to."""
        parts: list[ast.expr] = []
        match node:
            case ast.Name() | ast.Attribute():
                yield from filter(None, [protected(node)])
            case (
                ast.Tuple(items)
                | ast.List(items)
                | ast.Dict(_, items)
                | ast.BoolOp(ast.Or(), items)
            ):
                parts = items
            case ast.BoolOp(_, items):
                parts = items[-1:]
            case ast.IfExp(_, first, second):
                parts = [first, second]
            case ast.GeneratorExp(_, generators):
                parts = [each.iter for each in generators]
            case ast.Call(ast.Attribute(value, name), []) if name in _LIVE_VIEWS:
                parts = [value]
            case ast.Call(ast.Name(name), items) if name in _LAZY:
                parts = items
        for part in parts:
            yield from leaked(part)

    is_public = not (function.is_private or function.is_predicate)
    nodes = function.nodes
    outer = {name for n in nodes if isinstance(n, ast.Global | ast.Nonlocal) for name in n.names}
    for node in nodes:
        match node:
            case ast.Return(value) | ast.Yield(value) if is_public:
                for field in leaked(value):
                    yield node.lineno, f"the container {field} is handed out; return a copy"
            case ast.Assign([target, *_], value) | ast.AnnAssign(target, _, value):
                is_kept = isinstance(target, ast.Attribute | ast.Subscript)
                if (is_kept or dotted(target) in outer) and not protected(target):
                    for field in leaked(value):
                        yield (
                            node.lineno,
                            f"the container {field} is stored elsewhere; store a copy",
                        )
                given = body.paths.get(value) if value else None
                is_foreign = given and len(given) == 1 and given[0] in function.parameters
                if is_kept and is_foreign and not function.is_constructor and protected(target):
                    message = f"{protected(target)} becomes a container that the caller still has"
                    yield node.lineno, f"{message}; store a copy"
    for call in body.calls:
        name = last_name(call.node.func)
        origin = function.module.imports.expand(dotted(call.node.func)).partition(".")[0]
        is_helper = any(each.is_private for each in kinds.callees(function, call)[1])
        if name in _KEEP_NOTHING or origin in _PURE_MODULES or is_helper:
            continue
        for argument in (*call.node.args, *(each.value for each in call.node.keywords if each.arg)):
            for field in () if isinstance(argument, ast.GeneratorExp) else leaked(argument):
                yield argument.lineno, f"the container {field} is passed to {name}(); pass a copy"
