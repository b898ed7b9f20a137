"""Finds the instructions that matter and their operands.

All knowledge of opcodes is here and in sourceless.py.
"""

import dis
import sys
from collections.abc import Callable, Iterator
from itertools import pairwise
from types import CodeType
from typing import NamedTuple

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer.protocol import NONE, Action, Instruction

# In 3.11 a call is PRECALL and then CALL, and the operands are in place before the first.
_HAS_PRECALL = "PRECALL" in dis.opmap
_CALLS = {"PRECALL"} if _HAS_PRECALL else {"CALL", "CALL_KW"}
# From 3.12 on, the low bit of LOAD_ATTR's argument asks for a method.
_ATTRIBUTE_FLAG_BITS = 0 if "LOAD_METHOD" in dis.opname[:256] else 1
# From 3.13 on, every truth test goes through TO_BOOL.
_TRUTH_TESTS = (
    {"TO_BOOL"}
    if "TO_BOOL" in dis.opmap
    else {"UNARY_NOT", *(n for n in dis.opmap if "_IF_TRUE" in n or "_IF_FALSE" in n)}
)
_COMPARISON_SHIFT = {11: 0, 12: 4}.get(sys.version_info.minor, 5)
# From 3.14 on, a starred call always has a slot for its keywords.
_HAS_KEYWORDS_SLOT = sys.version_info >= (3, 14)
# From 3.15 on, a loop keeps an index above its iterator, which may then be the list itself.
ITERATOR_SLOTS = 1 + (sys.version_info >= (3, 15))
# From 3.15 on, throwing and unwinding can be monitored by code object (gh-142186).
UNWINDS_BY_CODE = sys.version_info >= (3, 15)

_JUMPS = frozenset(dis.hasjrel) - {dis.opmap["END_ASYNC_FOR"]}  # which only points back
_NO_FALL_THROUGH = {
    *("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE"),
    *("JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT"),
}
CONSTANTS = {"LOAD_CONST", "RETURN_CONST", "LOAD_SMALL_INT", "LOAD_COMMON_CONSTANT"}
_GIVE_BOOLEANS = {"COMPARE_OP", "IS_OP", "CONTAINS_OP", "UNARY_NOT", "CHECK_EXC_MATCH"}
_FIELD_OPS = {"LOAD": Op.GET, "IMPORT": Op.GET, "STORE": Op.PUT, "DELETE": Op.DELETE}
_FIELD_ACTIONS = {
    "ATTR": Action.ATTRIBUTE,
    "METHOD": Action.ATTRIBUTE,
    "FROM": Action.ATTRIBUTE,
    "GLOBAL": Action.GLOBAL,
    "NAME": Action.NAME,
    "DEREF": Action.CELL,
}

# The op, the special method behind it, and how far down the stack its subject, key and value are.
_CONTENTS: dict[str, tuple[Op, str, int, int, int]] = {
    "BINARY_SUBSCR": (Op.GET_ITEM, "__getitem__", 2, 1, 0),
    "STORE_SUBSCR": (Op.PUT_ITEM, "__setitem__", 2, 1, 3),
    "DELETE_SUBSCR": (Op.REMOVE, "__delitem__", 2, 1, 0),
    "BINARY_SLICE": (Op.SCAN, "__getitem__", 3, 0, 0),
    "STORE_SLICE": (Op.REWRITE, "__setitem__", 3, 0, 0),
    "CONTAINS_OP": (Op.FIND, "__contains__", 1, 2, 0),
    "MATCH_KEYS": (Op.FIND, "get", 2, 0, 0),
    "GET_LEN": (Op.SIZE, "__len__", 1, 0, 0),
    "FOR_ITER": (Op.ITERATE, "__next__", ITERATOR_SLOTS, 0, 0),
    "SEND": (Op.ITERATE, "__next__", ITERATOR_SLOTS + 1, 0, 0),
    "FORMAT_SIMPLE": (Op.SCAN, "__repr__", 1, 0, 0),
    **dict.fromkeys(_TRUTH_TESTS, (Op.SIZE, "__len__", 1, 0, 0)),
    **dict.fromkeys(
        ("UNPACK_SEQUENCE", "UNPACK_EX", "LIST_EXTEND", "SET_UPDATE", "DICT_UPDATE", "DICT_MERGE"),
        (Op.SCAN, "__iter__", 1, 0, 0),
    ),
}
_OPERATORS = {
    "+": (Op.SCAN, "__add__"),
    "-": (Op.SCAN, "__sub__"),
    "|": (Op.SCAN, "__or__"),
    "&": (Op.SCAN, "__and__"),
    "^": (Op.SCAN, "__xor__"),
    "+=": (Op.INSERT, "__iadd__"),
    "|=": (Op.INSERT, "__ior__"),
    "-=": (Op.DISCARD, "__isub__"),
    "&=": (Op.DISCARD, "__iand__"),
    "^=": (Op.REWRITE, "__ixor__"),
    "*=": (Op.REWRITE, "__imul__"),
    "==": (Op.SCAN, "__eq__"),
    "!=": (Op.SCAN, "__ne__"),
}
_BINARY_SYMBOLS = [symbol for _, symbol in dis._nb_ops]  # type: ignore[attr-defined]
_VARIABLE_OPCODES = frozenset(dis.haslocal + dis.hasfree)
_COMPILERS_OWN = (
    *("__class__", "__classdict__", "__doc__"),
    *("__annotations__", "__annotate__", "__conditional_annotations__"),
)
_STORES = ("STORE_ATTR", "STORE_SUBSCR", "DELETE_SUBSCR")
_LONGEST_CLAUSE = 6
_ASYNC = 0x80 | 0x200  # a coroutine, or an asynchronous generator
_STORE_ATTR = dis.opmap["STORE_ATTR"]


class Step(NamedTuple):
    """An instruction, at the position of its first EXTENDED_ARG, where 3.11 reports it."""

    position: int
    opcode: int
    name: str
    argument: int


def _name(opcode: int, argument: int) -> str:
    """The same for what is the same to us, on every version."""
    name = dis.opname[opcode].replace("_BORROW", "")
    return "BINARY_SUBSCR" if name == "BINARY_OP" and _BINARY_SYMBOLS[argument] == "[]" else name


def stack_effect(step: Step, *, jump: bool = False) -> int:
    given = step.argument if step.opcode >= dis.HAVE_ARGUMENT else None
    return dis.stack_effect(step.opcode, given, jump=jump)


def _decode(code: CodeType) -> list[Step]:
    steps = []
    raw = code.co_code
    first, extension = NONE, 0
    for position, (opcode, argument) in enumerate(zip(raw[::2], raw[1::2], strict=True)):
        if opcode == dis.EXTENDED_ARG:
            first, extension = position if first == NONE else first, (extension | argument) << 8
        elif opcode:  # not a cache entry
            start = position if first == NONE else first
            steps.append(Step(start, opcode, _name(opcode, argument), extension | argument))
            first, extension = NONE, 0
    return steps


def _stack_depths(code: CodeType, steps: list[Step]) -> tuple[dict[int, int], dict[int, int]]:
    """The depth of the stack before each reachable step, and where each jump goes."""
    index_at = {step.position: index for index, step in enumerate(steps)}
    handlers = dis._parse_exception_table(code)  # type: ignore[attr-defined]
    todo = [(index_at[entry.target // 2], entry.depth + entry.lasti + 1) for entry in handlers]
    targets: dict[int, int] = {}
    todo.append((0, 0))
    depths: dict[int, int] = {}
    while todo:
        index, depth = todo.pop()
        while index < len(steps) and index not in depths:
            depths[index] = depth
            _, opcode, name, argument = steps[index]
            if opcode in _JUMPS:
                end = (
                    steps[index + 1].position if index + 1 < len(steps) else len(code.co_code) // 2
                )
                target = index_at[end - argument if "BACKWARD" in name else end + argument]
                targets[index] = target
                todo.append((target, depth + stack_effect(steps[index], jump=True)))
            if name in _NO_FALL_THROUGH:
                break
            # A generator's first resumption pushes a value, which dis counts only from 3.13 on.
            depth += 1 if name == "RETURN_GENERATOR" else stack_effect(steps[index])
            index += 1
    return depths, targets


def variables(code: CodeType) -> tuple[str, ...]:
    """In the order of their slots."""
    cells = [name for name in code.co_cellvars if name not in code.co_varnames]
    return *code.co_varnames, *cells, *code.co_freevars


class Reader:
    def __init__(self, code: CodeType, name_id: Callable[[str], int]) -> None:
        self.code = code
        self.name_id = name_id
        self.steps = _decode(code)
        self.depths, self.targets = _stack_depths(code, self.steps)
        self._joins = set(self.targets.values())
        self.variables = variables(code)

    def slot(self, index: int, down: int) -> int:
        """The slot of `localsplus` that is `down` from the top of the stack; 1 is the top."""
        if down > self.depths[index]:
            raise LookupError(f"the stack is too shallow at step {index}")
        return len(self.variables) + self.depths[index] - down if down else NONE

    def producer(self, index: int) -> Step | None:
        """The step that put the top of the stack there, if that is the one before."""
        return None if index in self._joins else self.steps[index - 1]

    def instruction(self, index: int) -> Instruction | None:
        position, _, name, argument = self.steps[index]
        verb, _, noun = name.partition("_")
        if verb in _FIELD_OPS and noun in _FIELD_ACTIONS and name != "IMPORT_NAME":
            return self.field(index, _FIELD_OPS[verb], _FIELD_ACTIONS[noun])
        if name in _CONTENTS:
            producer = self.producer(index)
            if name in _TRUTH_TESTS and producer and producer.name in _GIVE_BOOLEANS:
                return None
            op, method, *downs = _CONTENTS[name]
            subject, key, value = (self.slot(index, down) for down in downs)
            return Instruction(position, Action.CONTENTS, op, subject, key, value, name=method)
        if name in _CALLS:
            return self.call(index)
        if name in ("BINARY_OP", "COMPARE_OP"):
            return self.operator(index)
        if name == "CALL_FUNCTION_EX":
            keywords = _HAS_KEYWORDS_SLOT or argument & 1
            callee, positional = (self.slot(index, down + keywords) for down in (3, 1))
            return Instruction(position, Action.STARRED_CALL, subject=callee, key=positional)
        if name == "LOAD_SUPER_ATTR":
            receiver, cls = self.slot(index, 1), self.slot(index, 2)
            found = Instruction(position, Action.SUPER, Op.GET, receiver, cls)
            return self.named(found, self.code.co_names[argument >> 2])
        if name == "GET_ITER":
            subject = self.slot(index, 1)
            return Instruction(position, Action.MAKE_ITERATOR, subject=subject, name="__iter__")
        if name == "YIELD_VALUE" and self.code.co_flags & _ASYNC:
            is_await = self.steps[index - 1].name == "SEND"
            return Instruction(position, Action.SUSPEND) if is_await else None
        if name == "FORMAT_VALUE" and not argument & 4:
            subject = self.slot(index, 1)
            return Instruction(position, Action.CONTENTS, Op.SCAN, subject, name="__repr__")
        return None

    def named(self, instruction: Instruction, name: str) -> Instruction:
        return instruction._replace(name=name, name_id=self.name_id(name))

    def field_name(self, step: Step) -> str:
        if step.opcode in _VARIABLE_OPCODES:
            return self.variables[step.argument]
        flag_bits = {"LOAD_GLOBAL": 1, "LOAD_ATTR": _ATTRIBUTE_FLAG_BITS}.get(step.name, 0)
        return self.code.co_names[step.argument >> flag_bits]

    def constant(self, step: Step) -> object:
        if step.name == "LOAD_SMALL_INT":
            return step.argument
        is_common = step.name == "LOAD_COMMON_CONSTANT"
        return (vars(dis)["_common_constants"] if is_common else self.code.co_consts)[step.argument]

    def symbol(self, step: Step) -> str:
        if step.name == "BINARY_OP":
            return str(_BINARY_SYMBOLS[step.argument])
        return dis.cmp_op[step.argument >> _COMPARISON_SHIFT]

    def handled_steps(self) -> set[int]:
        """The steps inside a `try` with an `except` clause that names what it catches."""
        index_at = {step.position: index for index, step in enumerate(self.steps)}
        handled = set()
        for entry in dis._parse_exception_table(self.code):  # type: ignore[attr-defined]
            handler = self.steps[index_at[entry.target // 2] :][:_LONGEST_CLAUSE]
            if any(step.name == "CHECK_EXC_MATCH" for step in handler):
                inside = range(entry.start // 2, entry.end // 2)
                handled |= {index_at[position] for position in inside if position in index_at}
        return handled

    def field(self, index: int, op: Op, action: Action) -> Instruction | None:
        position, _, _, argument = self.steps[index]
        subject, value_down = argument if action == Action.CELL else NONE, 1
        field = self.field_name(self.steps[index])
        if action == Action.ATTRIBUTE:
            subject, value_down = self.slot(index, 1), 2
        elif field in _COMPILERS_OWN:
            return None
        value = self.slot(index, value_down) if op == Op.PUT else NONE
        return self.named(Instruction(position, action, op, subject, value=value), field)

    def call(self, index: int) -> Instruction:
        position, _, name, count = self.steps[index]
        before = self.steps[index - 1]
        has_keywords = before.name == "KW_NAMES" or name == "CALL_KW"
        keywords = len(self.code.co_consts[before.argument]) if has_keywords else 0
        callee = self.slot(index, count + 2 + (name == "CALL_KW"))
        found = Instruction(position, Action.CALL, subject=callee, arguments=count - keywords)
        return found._replace(keywords=keywords)

    def operator(self, index: int) -> Instruction | None:
        position, symbol = self.steps[index].position, self.symbol(self.steps[index])
        if symbol not in _OPERATORS:
            return None
        # No container meets a number or a string in one of these.
        right = self.producer(index)
        if right and right.name in CONSTANTS and symbol != "*=":
            kind = type(self.constant(right))
            if kind is int or kind is float or (kind is str and symbol != "+="):
                return None
        op, method = _OPERATORS[symbol]
        left_slot, right_slot = self.slot(index, 2), self.slot(index, 1)
        return Instruction(position, Action.OPERATOR, op, left_slot, right_slot, name=method)

    def taker(self, index: int, instruction: Instruction) -> int | None:
        """The step before which the instruction's result is on the stack, if it may be an item."""
        name = self.steps[index].name
        is_call = instruction.action in (Action.CALL, Action.STARRED_CALL)
        if not is_call and name not in ("BINARY_SUBSCR", "FOR_ITER"):
            return None
        taker = index + (2 if name == "PRECALL" else 1)
        return None if self.steps[taker].name == "POP_TOP" else taker


def instructions(code: CodeType, name_id: Callable[[str], int]) -> list[Instruction]:
    """The instructions that matter. Bytecode that no compiler writes raises LookupError."""
    reader = Reader(code, name_id)
    found: dict[int, Instruction] = {}
    takers = []
    for index in reader.depths:
        if instruction := reader.instruction(index):
            if (taker := reader.taker(index, instruction)) is not None:
                instruction = instruction._replace(result_at=reader.steps[taker].position)
                takers.append(taker)
            found[index] = instruction
    for index in takers:
        plain = Instruction(reader.steps[index].position, Action.NOTHING)
        found[index] = found.get(index, plain)._replace(result=reader.slot(index, 1))
    return list(found.values())


def has_steps(code: CodeType, *, is_trusted: bool) -> bool:
    """Whether a method loops or, unless its author is trusted, makes several changes."""
    names = [step.name for step in _decode(code)]
    drops = sum(a.startswith("CALL") and b == "POP_TOP" for a, b in pairwise(names))
    changes = drops + sum(name in _STORES for name in names)
    return "FOR_ITER" in names or (changes > 1 and not is_trusted)


def assigned_attributes(code: CodeType) -> Iterator[str]:
    """The attributes that a method assigns on its first parameter."""
    if not code.co_argcount or _STORE_ATTR not in code.co_code[::2]:
        return
    steps = _decode(code)
    for index, step in enumerate(steps):
        if step.opcode != _STORE_ATTR:
            continue
        _, _, name, argument = steps[index - 1]
        # Two fused instructions share an argument, and the second has the low four bits.
        variable = argument & 15 if name.endswith("_FAST_LOAD_FAST") else argument
        if variable == 0 and ("LOAD_FAST" in name or name == "LOAD_DEREF"):
            yield code.co_names[step.argument]
