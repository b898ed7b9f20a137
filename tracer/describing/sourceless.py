"""Outlines a function whose source is missing or too new, so that analysis can follow its flow.

An outline is the bytecode in a few verbs that mean the same on every Python; tracefile/notes.py
lists them. It holds no constants.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from types import CodeType

from atomicinfer.tracer.describing.bytecode import CONSTANTS, ITERATOR_SLOTS, Reader, Step

_Move = tuple[str, str, int, int]
"""Its verb and text, and how many values it pops and pushes."""

_NOUNS = {
    **dict.fromkeys(("FAST", "FAST_CHECK", "FAST_AND_CLEAR", "CLOSURE"), "local"),
    **dict.fromkeys(("GLOBAL", "NAME", "DEREF"), "field"),
    **dict.fromkeys(("ATTR", "METHOD"), "attribute"),
    "SUBSCR": "item",
}
_SILENT = {
    *("NOP", "RESUME", "KW_NAMES", "PRECALL", "TO_BOOL", "MAKE_CELL", "COPY_FREE_VARS"),
    *("GET_ITER", "END_FOR", "NOT_TAKEN"),
}
_SINKS = ("POP_", "STORE_", "DELETE_", "LIST_APPEND", "SET_ADD", "MAP_ADD")
_COMPARISONS = {"IS_OP": "is", "CONTAINS_OP": "in"}
# By its first version. A false match costs only an outline, and analysis reports any miss.
# Each begins with a literal, which makes its search several times as fast.
_NEWER_SYNTAX = [
    (12, r"\n[ \t]*+(?:(?:async\s+)?(?:def|class) +\w+ *\[|type +\w+ *[\[=])"),  # PEP 695
    (12, r"Q(?:(?<=\W[fF].)|(?<=\W(?i:fr|rf).))[^Q\n]{0,200}?\{[^}]{0,200}?[Q\\\n]"),  # PEP 701
    (14, r"except\b[\w.* ]*,[\w., ]*:"),  # PEP 758
    (14, r"Q(?:(?<=[\s(=,\[{][tT].)|(?<=[\s(=,\[{](?i:rt|tr).))"),  # PEP 750
    (15, r"[\[({]\s*+\*[^\n,]{0,200}\bfor\b"),  # PEP 798
    (15, r"lazy +(?:import|from) "),  # PEP 810
]


def _searches(version: int) -> list[re.Pattern[bytes]]:
    known = [pattern for minor, pattern in _NEWER_SYNTAX if minor <= version]
    return [re.compile(p.encode()) for p in {p.replace("Q", q) for p in known for q in "'\""}]


_SEARCHES = _searches(sys.version_info.minor)


def may_be_too_new(source: bytes) -> bool:
    """Whether the oldest Python that may analyse the trace might be unable to parse it."""
    text = b"\n" + source
    return any(each.search(text) for each in _SEARCHES)


def _constant(value: object) -> _Move:
    kind = type(value)
    sort = "none" if value is None else "number" if kind is int or kind is float else "flag"
    return "constant", sort, 0, 1


def _locations(reader: Reader, step: Step, effect: int) -> Iterator[_Move]:
    name, argument = step.name, step.argument
    if name.count("_FAST") == 2:  # two instructions in one
        verbs = name.lower().split("_")[::2]
        for verb, number in zip(verbs, divmod(argument, 16), strict=True):
            yield f"{verb} local", reader.variables[number], 0, 1
        return
    verb, _, kind = name.replace("BINARY_", "LOAD_").partition("_")
    noun = _NOUNS[kind]
    text = "" if noun == "item" else reader.field_name(step)
    yield f"{verb.lower()} {noun}", text, 0, effect + {"attribute": 1, "item": 2}.get(noun, 0)


def _moves(reader: Reader, step: Step) -> Iterator[_Move]:
    name, argument = step.name, step.argument
    effect = step.effect(False)
    verb, _, kind = name.partition("_")
    if name.count("_FAST") == 2 or (
        verb in ("LOAD", "STORE", "DELETE", "BINARY") and kind in _NOUNS
    ):
        yield from _locations(reader, step, effect)
    elif name in CONSTANTS:
        yield _constant(reader.constant(step))
    elif name == "GET_ITER" and effect:
        yield "null", "", 0, 1
    elif name == "FOR_ITER":
        yield "compute", "", ITERATOR_SLOTS, ITERATOR_SLOTS + 1
    elif name in ("CALL", "CALL_KW"):
        yield "call", "", argument + 2 + (name == "CALL_KW"), 1
    elif name == "COMPARE_OP" or name in _COMPARISONS:
        is_equality = name == "COMPARE_OP" and reader.symbol(step) in ("==", "!=")
        yield "compare", _COMPARISONS.get(name, "equal" if is_equality else "order"), 2, 1
    elif name in ("COPY", "SWAP"):
        yield name.lower(), "", argument, 0
    elif verb == "JUMP" and "_IF_" not in name:
        yield "jump", "", 0, 0
    elif "_IF_" in name:
        yield "branch", "", 1, 0
    elif name in ("RAISE_VARARGS", "RERAISE"):
        yield "raise", "", -effect, 0
    elif name in ("UNARY_NOT", "PUSH_NULL"):
        yield kind.lower(), "", 1 - effect, 1
    elif name not in _SILENT and name != "RETURN_VALUE":
        pushes = (
            0
            if name.startswith(_SINKS)
            else max(effect, 0) + 1 - (verb in ("LOAD", "BUILD") and effect > 0)
        )
        yield "compute", "", max(pushes - effect, 0), pushes
    if name in ("RETURN_VALUE", "RETURN_CONST"):
        yield "return", "", 1, 0


def outline(code: CodeType, sites: Sequence[int]) -> list[tuple[object, ...]]:
    reader = Reader(code, lambda name: 0)
    moves = [
        (index, move) for index, step in enumerate(reader.steps) for move in _moves(reader, step)
    ]
    starts = {index: at for at, (index, _) in reversed(list(enumerate(moves)))}
    for index in reversed(range(len(reader.steps))):  # a silent step is where the next one is
        starts.setdefault(index, starts.get(index + 1, len(moves)))
    handled = reader.handled_steps()
    return [
        (
            *move,
            # In 3.11 a call has the site of the PRECALL before it.
            sites[reader.steps[index - (reader.steps[index - 1].name == "PRECALL")].position],
            starts.get(reader.steps[index].target, -1),
            index in handled,
        )
        for index, move in moves
    ]
