"""Each repair is given one interleaving of an alarm, and gives its edits if it is sure of them."""

import ast
import keyword
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from atomicinfer.infer.model import Step, attribute_of, owner_of
from atomicinfer.infer.reading.syntax import dotted, last_name
from atomicinfer.source.annotate.recorded import Recorded
from atomicinfer.source.annotate.repairs.editing import Edit, around, is_one_line, replaced
from atomicinfer.source.program.entities import Function

# One call copies these, or finds or adds an item, with no thread switch inside.
_BUILT_IN = {"dict", "list", "set", "deque", "defaultdict", "OrderedDict", "Counter"}
_DISPLAYS = (ast.Dict, ast.List, ast.Set, ast.DictComp, ast.ListComp, ast.SetComp)
_REMOVALS = ("remove", "discard", "delete")


class Race(NamedTuple):
    recorded: Recorded
    text: str
    """Of the module of `function`."""
    function: Function
    """In which the interrupted party takes its first step."""
    own: Sequence[Step]
    rival: Sequence[Step]
    is_among_tasks: bool

    def source(self, node: ast.AST) -> str:
        return ast.get_source_segment(self.text, node) or ""

    def at(self, step: Step) -> Iterator[ast.stmt]:
        """The statements that begin on a step's line and have it to themselves."""
        found = [n for n in ast.walk(self.function.node) if isinstance(n, ast.stmt)]
        here = [each for each in found if each.lineno == step.position.line]
        return iter(here if len(here) == 1 and step.position.function == self.function.name else ())

    def block_of(self, statement: ast.stmt) -> list[ast.stmt]:
        blocks = (v for n in ast.walk(self.function.node) for _, v in ast.iter_fields(n))
        return next(each for each in blocks if isinstance(each, list) and statement in each)

    def is_field(self, node: ast.AST, field: str) -> bool:
        return bool(dotted(node)) and self.function.mangle(last_name(node)) == attribute_of(field)

    def is_built_in(self, node: ast.expr) -> bool:
        """Whether all that is assigned to it is such a container. Tasks need not care."""
        owner = self.function.owner
        if owner and dotted(node) == self.function.receiver:
            bases = {attribute_of(name) for each in owner.lineage for name in each.foreign_bases}
            is_plain = not (owner.method("__iter__") or owner.method("setdefault"))
            return self.is_among_tasks or (is_plain and bool(bases & _BUILT_IN))
        values = [
            each.value
            for module in self.recorded.program.modules
            for each in ast.walk(module.tree)
            if isinstance(each, ast.Assign | ast.AnnAssign) and each.value
            if last_name(node) in map(last_name, getattr(each, "targets", None) or [each.target])  # type: ignore[union-attr]
        ]
        made = (
            last_name(e.func) in _BUILT_IN if isinstance(e, ast.Call) else isinstance(e, _DISPLAYS)
            for e in values
        )
        return self.is_among_tasks or (bool(values) and all(made))


def _items_of(node: ast.AST, container: ast.expr) -> list[ast.Subscript]:
    found = (each for each in ast.walk(node) if isinstance(each, ast.Subscript))
    return [each for each in found if dotted(each.value) == dotted(container)]


def copy_for_loop(race: Race) -> list[Edit]:
    """`for key in list(table)`, unless the loop looks up items that a rival may have removed."""
    step, edits = race.own[0], []
    for loop in ast.walk(race.function.node):
        sources = (
            [loop.iter]
            if isinstance(loop, ast.For)
            else [g.iter for g in getattr(loop, "generators", ())]
        )
        for source in (each for each in sources if each.lineno == step.position.line):
            container = source
            match source:
                case ast.Call(ast.Attribute(viewed, "items" | "keys" | "values")):
                    container = viewed
            if race.is_field(container, step.field) or dotted(container) == race.function.receiver:
                may_miss = _items_of(loop, container) and any(
                    e.access in _REMOVALS for e in race.rival
                )
                if may_miss or not race.is_built_in(container):
                    return []
                edits += around(source, "list(", ")")
    return edits


def pop_with_default(race: Race) -> list[Edit]:
    """`if key in table: del table[key]` becomes `table.pop(key, None)`."""
    for test in race.at(race.own[0]):
        match test:
            case ast.If(
                ast.Compare(key, [ast.In()], [table]), [ast.Delete([ast.Subscript() as item])], []
            ) if race.is_built_in(table) and is_one_line(test.test) and is_one_line(item):
                if (race.source(item.value), race.source(item.slice)) == (
                    race.source(table),
                    race.source(key),
                ):
                    call = f"{race.source(table)}.pop({race.source(key)}, None)"
                    return [
                        Edit(test.lineno, before=(call,), is_dropped=True),
                        Edit(item.lineno, is_dropped=True),
                    ]
    return []


def look_up_once(race: Race) -> list[Edit]:
    """`if key in table: return table[key]` becomes one look-up in a `try`."""
    for test in race.at(race.own[0]):
        match test:
            case ast.If(
                ast.Compare(key, [ast.In()], [table]), [ast.Return(ast.Subscript() as item)], []
            ) if is_one_line(test.test) and is_one_line(item) and race.own[-1].access == "get_item":
                is_same = (race.source(item.value), race.source(item.slice)) == (
                    race.source(table),
                    race.source(key),
                )
                fills_gaps = (
                    "defaultdict" in race.text
                    or "__missing__" in race.text
                    or "Counter" in race.text
                )
                if is_same and not fills_gaps and race.is_built_in(table):
                    attempt = "try:", f"\treturn {race.source(item)}", "except KeyError:", "\tpass"
                    return [
                        Edit(test.lineno, before=attempt, is_dropped=True),
                        Edit(item.lineno, is_dropped=True),
                    ]
    return []


def _asks_for_presence(race: Race, table: ast.expr, key: ast.expr) -> bool:
    """Whether the check is `key in table`, a `get` that is held against None, or a look-up."""
    line, wanted = race.own[0].position.line, (dotted(table), race.source(key))
    for node in ast.walk(race.function.node):
        match node:
            case ast.If(ast.Compare(left, [ast.In() | ast.NotIn()], [right])) if (
                node.lineno == line
            ):
                return (dotted(right), race.source(left)) == wanted
            case ast.Try(
                [ast.Assign(value=ast.Subscript() as item) | ast.Return(ast.Subscript() as item)]
            ) if item.lineno == line:
                return (dotted(item.value), race.source(item.slice)) == wanted
            case ast.Assign([ast.Name(name)], ast.Call(ast.Attribute(right, "get"), [left])) if (
                node.lineno == line
            ):
                block = race.block_of(node)
                tests = [
                    ast.unparse(e.test)
                    for e in block[block.index(node) + 1 :][:1]
                    if isinstance(e, ast.If)
                ]
                is_plain = tests in ([f"{name} is None"], [f"{name} is not None"])
                return is_plain and (dotted(right), race.source(left)) == wanted
    return False


def _goes_on_with(race: Race, store: ast.Assign, name: str, table: ast.expr) -> bool:
    """Whether the function then uses the entry, as a cache does, and is not claiming the key."""
    later = [
        n for n in ast.walk(race.function.node) if getattr(n, "lineno", 0) > (store.end_lineno or 0)
    ]
    is_used = any(isinstance(each, ast.Name) and each.id == name for each in later)
    block = race.block_of(store)
    rest = block[block.index(store) + 1 :]
    is_returned = any(
        isinstance(e, ast.Return) and e.value and dotted(e.value) == name for e in rest
    )
    return is_returned or (not rest and (is_used or any(_items_of(each, table) for each in later)))


def keep_first_entry(race: Race) -> list[Edit]:
    """`setdefault` for the store, so that whoever comes second goes on with the first's value."""
    if {race.own[-1].access, *(each.access for each in race.rival)} - {"insert", "put_item"}:
        return []
    for store in race.at(race.own[-1]):
        if not isinstance(store, ast.Assign):
            continue
        items = [each for each in store.targets if isinstance(each, ast.Subscript)]
        names = [each.id for each in store.targets if isinstance(each, ast.Name)]
        if (
            len(items) != 1
            or len(items) + len(names) != len(store.targets)
            or store.value.lineno != store.lineno
        ):
            continue
        table, key, value = items[0].value, items[0].slice, store.value
        names = names or ([value.id] if isinstance(value, ast.Name) else [])
        is_given = bool({*names} & {*race.function.parameters}) or isinstance(value, ast.Constant)
        if (
            is_given
            or len(names) > 1
            or not (race.is_built_in(table) and _asks_for_presence(race, table, key))
        ):
            continue
        if _goes_on_with(race, store, "".join(names), table):
            wrap = "({})" if isinstance(key, ast.Tuple) and race.source(key)[0] != "(" else "{}"
            opening = "".join(f"{each} = " for each in names)
            opening += f"{race.source(table)}.setdefault({wrap.format(race.source(key))}, "
            is_bare = (
                race.text.split("\n")[store.lineno - 1]
                .encode()[: value.col_offset]
                .rstrip()
                .endswith(b"=")
            )
            if is_bare and not isinstance(value, ast.Tuple | ast.Yield):
                return [
                    Edit(store.lineno, store.col_offset, value.col_offset, opening),
                    around(value, "", ")")[1],
                ]
    return []


def read_once(race: Race) -> list[Edit]:
    """A field that is tested and then used goes into a local variable first."""
    field, last = race.own[0].field, race.own[-1]
    name = attribute_of(field).rpartition("__")[2].strip("_")
    for test in race.at(race.own[0]) if {each.access for each in race.own} == {"get"} else ():
        if not isinstance(test, ast.If) or race.source(test).startswith("elif"):
            continue
        block = race.block_of(test)
        scope = [each for each in block[block.index(test) :] if each.lineno <= last.position.line]
        nodes = [node for each in scope for node in ast.walk(each)]
        uses = [
            n for n in nodes if isinstance(n, ast.Attribute | ast.Name) and race.is_field(n, field)
        ]
        taken = {getattr(n, "id", getattr(n, "arg", "")) for n in ast.walk(race.function.node)}
        name = name if name not in taken and not keyword.iskeyword(name) else f"current_{name}"
        # A loop or a helper may be meant to see a newer value.
        has_others = any(
            isinstance(n, ast.While | ast.Lambda | ast.FunctionDef) for n in nodes
        ) or any(
            isinstance(n, ast.Call) and dotted(n.func).rpartition(".")[0] == race.function.receiver
            for n in nodes
        )
        is_plain = (
            all(isinstance(n.ctx, ast.Load) and is_one_line(n) for n in uses)
            and len({*map(dotted, uses)}) == 1
        )
        if (
            is_plain
            and not has_others
            and name not in taken
            and last.position.line in (n.lineno for n in uses)
        ):
            reading = Edit(test.lineno, before=(f"{name} = {dotted(uses[0])}",))
            return (
                [reading, *(replaced(each, name) for each in uses)]
                if is_one_line(test.test)
                else []
            )
    return []


def flag_last(race: Race) -> list[Edit]:
    """Only for a flag that its function does not test: else the work could then be done twice."""
    flag, work = race.own[0], race.own[-1]
    for store in race.at(flag):
        nodes = list(ast.walk(race.function.node))
        is_only_use = sum(race.is_field(each, flag.field) for each in nodes) == 1
        is_called = any(
            race.function in race.recorded.recorded_callees(f)
            and f.owner is race.function.owner is not None
            for f in race.recorded.runs
        )
        block = race.block_of(store)
        rest = block[block.index(store) + 1 :]
        is_straight = all(isinstance(each, ast.Assign | ast.AnnAssign) for each in rest)
        is_inside = any(each.lineno == work.position.line for each in rest)
        is_constant = isinstance(store, ast.Assign) and isinstance(store.value, ast.Constant)
        if (
            is_only_use
            and not is_called
            and is_straight
            and is_inside
            and is_constant
            and is_one_line(rest[-1])
        ):
            return [
                Edit(store.lineno, is_dropped=True),
                Edit(rest[-1].lineno, after=(race.source(store),)),
            ]
    return []


def fresh_default(race: Race) -> list[Edit]:
    """`params={}` becomes `params=None`, and each call makes its own."""
    field = race.own[0].field
    node, name = race.function.node, attribute_of(field)
    given = [*node.args.posonlyargs, *node.args.args][::-1], node.args.defaults[::-1]
    defaults = [
        *zip(*given, strict=False),
        *zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True),
    ]
    first = node.body[ast.get_docstring(node) is not None :][:1]
    for parameter, default in defaults if owner_of(field) == race.function.name and first else ():
        is_own_line = not race.text.split("\n")[first[0].lineno - 1][: first[0].col_offset].strip()
        is_plain = (
            is_own_line
            and not getattr(first[0], "decorator_list", None)
            and not race.source(first[0]).partition("\n")[0].endswith(("\\", '"""', "'''"))
        )
        if (
            parameter.arg == name
            and isinstance(default, ast.Dict | ast.List | ast.Set)
            and is_plain
            and is_one_line(default)
        ):
            making = f"if {name} is None:", f"\t{name} = {race.source(default)}"
            hint = parameter.annotation
            optional = (
                around(hint, "", " | None")[1:]
                if isinstance(hint, ast.Name | ast.Subscript)
                else []
            )
            return [replaced(default, "None"), *optional, Edit(first[0].lineno, before=making)]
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
