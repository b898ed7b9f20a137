"""Each repair is given one interleaving of an alarm, and gives its edits if it is sure of them."""

import ast
import keyword
from collections.abc import Callable

from atomicinfer.infer.model import attribute_of, owner_of
from atomicinfer.infer.reading.syntax import dotted
from atomicinfer.source.annotate.repairs.editing import Edit, appended, is_one_line, replaced
from atomicinfer.source.annotate.repairs.race import Race, is_field, mentions, walk

_REMOVALS = ("remove", "discard", "delete")
_FILL_MISSING_KEYS = ("defaultdict", "__missing__", "Counter")


def _looks_up(nodes: list[ast.AST], container: ast.expr) -> bool:
    return any(isinstance(n, ast.Subscript) and dotted(n.value) == dotted(container) for n in nodes)


def _extends(nodes: list[ast.AST], container: ast.expr) -> bool:
    for node in nodes:
        match node:
            case ast.Attribute(target, "append" | "extend" | "insert") | ast.AugAssign(target):
                if dotted(target) == dotted(container):
                    return True
    return False


def copy_for_loop(race: Race) -> list[Edit]:
    """`for key in list(table)`."""
    step, function = race.own[0], race.function
    edits: list[Edit] = []
    is_shrinking = any(each.access in _REMOVALS for each in race.rival)
    for loop in function.nodes:
        for clause in [loop] if isinstance(loop, ast.For) else getattr(loop, "generators", ()):
            source = container = clause.iter
            match source:
                case ast.Call(ast.Attribute(viewed, "items" | "keys" | "values")):
                    container = viewed
            is_self = dotted(container) == function.receiver
            is_raced = is_self or is_field(container, step.field, function)
            if not is_raced or source.lineno != step.position.line:
                continue
            # A copy has items that a rival has removed, and lacks those that the loop adds.
            nodes = walk([loop])
            if (is_shrinking and _looks_up(nodes, container)) or _extends(nodes, container):
                return []
            if not race.has_atomic_methods(container):
                return []
            opening = Edit(source.lineno, source.col_offset, source.col_offset, "list(")
            edits += opening, appended(source, ")")
    return edits


def _instead_of(race: Race, test: ast.If, table: ast.expr, *lines: str) -> list[Edit]:
    """Replaces an `if` of two lines, which tests a container and then acts on it."""
    action = test.body[0]
    if not (is_one_line(test.test) and is_one_line(action) and race.has_atomic_methods(table)):
        return []
    return [Edit(test.lineno, before=lines, is_dropped=True), Edit(action.lineno, is_dropped=True)]


def pop_with_default(race: Race) -> list[Edit]:
    """`if key in table: del table[key]` becomes `table.pop(key, None)`."""
    match race.statement(race.own[0]):
        case ast.If(ast.Compare(key, [ast.In()], [table]), [ast.Delete([item])], []) as test:
            if race.is_item(item, table, key):
                call = f"{race.source(table)}.pop({race.source(key)}, None)"
                return _instead_of(race, test, table, call)
    return []


def look_up_once(race: Race) -> list[Edit]:
    """`if key in table: return table[key]` becomes one look-up in a `try`."""
    if race.own[-1].access != "get_item" or any(each in race.text for each in _FILL_MISSING_KEYS):
        return []
    match race.statement(race.own[0]):
        case ast.If(ast.Compare(key, [ast.In()], [table]), [ast.Return(item)], []) as test:
            if item and race.is_item(item, table, key):
                attempt = "try:", f"\treturn {race.source(item)}", "except KeyError:", "\tpass"
                return _instead_of(race, test, table, *attempt)
    return []


def _if_absent(race: Race, item: ast.Subscript) -> list[ast.stmt]:
    """The statements that run only if the race's check has found that there is no such item."""

    def otherwise(check: ast.stmt, if_present: list[ast.stmt]) -> list[ast.stmt]:
        has_left = if_present and isinstance(if_present[-1], ast.Return | ast.Raise | ast.Continue)
        return race.following(check) if has_left else []

    def branch(test: ast.If, *, asks_for_absence: bool) -> list[ast.stmt]:
        if asks_for_absence:
            return test.body + otherwise(test, test.orelse)
        return test.orelse + otherwise(test, test.body)

    line = race.own[0].position.line
    for node in race.function.nodes:
        match node:
            case ast.If(ast.Compare(key, [ast.In() | ast.NotIn() as op], [table])):
                if node.lineno == line and race.is_item(item, table, key):
                    return branch(node, asks_for_absence=isinstance(op, ast.NotIn))
            case ast.Try(
                [ast.Assign(value=ast.Subscript() as got) | ast.Return(ast.Subscript() as got)]
            ):
                if got.lineno == line and race.is_item(item, got.value, got.slice):
                    handling = [each for handler in node.handlers for each in handler.body]
                    return handling + otherwise(node, node.orelse or node.body)
            case ast.Assign([ast.Name(name)], ast.Call(ast.Attribute(table, "get"), [key])):
                if node.lineno != line or not race.is_item(item, table, key):
                    continue
                # To `setdefault`, a key with the value None is there.
                test = next(iter(race.following(node)), None)
                if isinstance(test, ast.If) and not race.may_hold_none(table):
                    asked = ast.unparse(test.test)
                    if asked in (f"{name} is None", f"{name} is not None"):
                        return branch(test, asks_for_absence=asked == f"{name} is None")
    return []


def _goes_on_with(race: Race, store: ast.Assign, name: str | None, table: ast.expr) -> bool:
    """Whether the function then uses the entry, as a cache does, and is not claiming the key."""
    if rest := race.following(store):
        results = [each.value for each in rest if isinstance(each, ast.Return) and each.value]
        return any(dotted(each) == name for each in results) or _looks_up(walk(results), table)
    later = [n for n in race.function.nodes if getattr(n, "lineno", 0) > (store.end_lineno or 0)]
    return any(isinstance(n, ast.Name) and n.id == name for n in later) or _looks_up(later, table)


def _is_own_variable(race: Race, name: str) -> bool:
    """To assign any other name would hide a global, or replace an argument that is still needed."""
    function = race.function
    outer = (each.names for each in function.nodes if isinstance(each, ast.Global | ast.Nonlocal))
    is_stored = any(path == (name,) for path, *_ in race.recorded.bodies[function].stores)
    return is_stored and name not in function.parameters and not any(name in e for e in outer)


def keep_first_entry(race: Race) -> list[Edit]:
    """`setdefault` for the store, so that whoever comes second goes on with the first's value."""
    store = race.statement(race.own[-1])
    accesses = {each.access for each in (race.own[-1], *race.rival)}
    if not isinstance(store, ast.Assign) or accesses - {"insert", "put_item"}:
        return []
    value = store.value
    match store.targets:
        case [ast.Subscript() as item]:
            name = value.id if isinstance(value, ast.Name) else None
        case [ast.Name(name), ast.Subscript() as item] | [ast.Subscript() as item, ast.Name(name)]:
            pass
        case _:
            return []
    fits_in_a_call = (
        value.lineno == store.lineno
        and race.before(value).endswith(b"=")
        and not isinstance(value, ast.Tuple | ast.Yield)
    )
    if (
        not fits_in_a_call
        or isinstance(value, ast.Constant)
        or (name and not _is_own_variable(race, name))
        or store not in walk(_if_absent(race, item))
        or not _goes_on_with(race, store, name, item.value)
        or not race.has_atomic_methods(item.value)
    ):
        return []
    key = race.source(item.slice)
    key = f"({key})" if isinstance(item.slice, ast.Tuple) and not key.startswith("(") else key
    call = f"{race.source(item.value)}.setdefault({key}, "
    opening = f"{name} = {call}" if name else call
    return [Edit(store.lineno, store.col_offset, value.col_offset, opening), appended(value, ")")]


def _always_evaluated(test: ast.expr) -> list[ast.AST]:
    """Its parts, without those that an `and`, an `or` or a conditional expression may skip."""
    nodes = walk([test])
    skipped = [each for n in nodes if isinstance(n, ast.BoolOp) for each in n.values[1:]]
    skipped += [each for n in nodes if isinstance(n, ast.IfExp) for each in (n.body, n.orelse)]
    return [each for each in nodes if each not in walk(skipped)]


def read_once(race: Race) -> list[Edit]:
    """A field that is tested and then used goes into a local variable first."""
    function, field, last_line = race.function, race.own[0].field, race.own[-1].position.line
    test = race.statement(race.own[0])
    if not isinstance(test, ast.If) or any(each.access != "get" for each in race.own):
        return []
    scope = [each for each in (test, *race.following(test)) if each.lineno <= last_line]
    nodes = walk(scope)
    uses = [each for each in mentions(field, function) if each in nodes]
    is_plain = (
        is_one_line(test.test)
        and all(isinstance(each.ctx, ast.Load) and is_one_line(each) for each in uses)
        and len({*map(dotted, uses)}) == 1
        and any(each.lineno == last_line for each in uses)
        # In `if user and user.link`, an earlier reading could raise.
        and any(each in uses for each in _always_evaluated(test.test))
    )
    # A loop or a helper may be meant to see a newer value, and a callee may store one.
    callees = [each.func for each in nodes if isinstance(each, ast.Call)]
    stores = (each for callee in race.reached_by(scope) for each in mentions(field, callee))
    may_change = (
        any(isinstance(each, ast.While | ast.Lambda | ast.FunctionDef) for each in nodes)
        or any(dotted(each).rpartition(".")[0] == function.receiver for each in callees)
        or any(not isinstance(each.ctx, ast.Load) for each in stores)
    )
    taken = {getattr(each, "id", getattr(each, "arg", "")) for each in function.nodes}
    stem = attribute_of(field).rpartition("__")[2].strip("_")
    free = [e for e in (stem, f"current_{stem}") if e not in taken and not keyword.iskeyword(e)]
    if not is_plain or may_change or not free:
        return []
    reading = Edit(test.lineno, before=(f"{free[0]} = {dotted(uses[0])}",))
    return [reading, *(replaced(each, free[0]) for each in uses)]


def flag_last(race: Race) -> list[Edit]:
    """Moves the store of a flag behind the assignments that it stands for."""
    function, flag, recorded = race.function, race.own[0], race.recorded
    store = race.statement(flag)
    if not isinstance(store, ast.Assign) or not isinstance(store.value, ast.Constant):
        return []
    work = race.following(store)
    is_plain = (
        len(store.targets) == 1
        and all(isinstance(each, ast.Assign | ast.AnnAssign) for each in work)
        and any(each.lineno == race.own[-1].position.line for each in work)
        and is_one_line(store)
        and is_one_line(work[-1])
    )
    # If it or a method that calls it tests the flag, the work could then be done twice.
    callers = (each for each in recorded.runs if function in recorded.recorded_callees(each))
    is_tested = len(mentions(flag.field, function)) != 1 or any(
        function.owner and each.owner is function.owner for each in callers
    )
    is_needed_by_work = any(mentions(flag.field, each) for each in race.reached_by(work))
    if not is_plain or is_tested or is_needed_by_work:
        return []
    return [Edit(store.lineno, is_dropped=True), Edit(work[-1].lineno, after=(race.source(store),))]


def fresh_default(race: Race) -> list[Edit]:
    """`params={}` becomes `params=None`, and each call makes its own."""
    field, node = race.own[0].field, race.function.node
    name, arguments = attribute_of(field), node.args
    body = node.body[ast.get_docstring(node) is not None :]
    if owner_of(field) != race.function.name or not body:
        return []
    first = body[0]
    is_continued = race.source(first).partition("\n")[0].endswith(("\\", '"""', "'''"))
    if race.before(first) or getattr(first, "decorator_list", None) or is_continued:
        return []  # no statement can be put before it
    positional = [*arguments.posonlyargs, *arguments.args]
    for parameter, default in (
        *zip(reversed(positional), reversed(arguments.defaults), strict=False),
        *zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True),
    ):
        is_display = isinstance(default, ast.Dict | ast.List | ast.Set)
        if parameter.arg == name and default and is_display and is_one_line(default):
            making = f"if {name} is None:", f"\t{name} = {race.source(default)}"
            edits = [replaced(default, "None"), Edit(first.lineno, before=making)]
            if isinstance(parameter.annotation, ast.Name | ast.Subscript):
                edits.append(appended(parameter.annotation, " | None"))
            return edits
    return []


REPAIRS: dict[str, dict[Callable[[Race], list[Edit]], str]] = {
    "iteration-during-mutation": {copy_for_loop: "loops over a copy of"},
    "check-then-act": {
        pop_with_default: "removes an item in one call from",
        look_up_once: "looks only once in",
        keep_first_entry: "keeps the first entry of",
        read_once: "reads only once",
    },
    "early-flag": {flag_last: "sets the flag last of"},
    "shared-scratch": {fresh_default: "makes a new"},
}
"""For each kind of alarm, with the words for what a function then does to its fields."""
