"""Finds the instructions that matter and their operands.

All knowledge of opcodes is here and in sourceless.py. A real program spends most of its recording
here, once for each function, so this is compiled.
"""

import builtins
import dis
import sys
from collections.abc import Callable
from types import CodeType

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer.protocol import NONE, Action

# In 3.11 a call is PRECALL and then CALL, and the operands are in place before the first.
_HAS_PRECALL = "PRECALL" in dis.opmap
_CALLS = {"PRECALL"} if _HAS_PRECALL else {"CALL", "CALL_KW"}
# From 3.12 on, the low bit of LOAD_ATTR's argument asks for a method.
_ATTRIBUTE_HAS_FLAG = "LOAD_METHOD" not in dis.opname[:256]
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
_MOVES = {"LOAD_FAST", "LOAD_FAST_LOAD_FAST", "STORE_FAST_LOAD_FAST", "COPY", "SWAP"}
_STORES = ("STORE_ATTR", "STORE_SUBSCR", "DELETE_SUBSCR")
_LONGEST_CLAUSE = 6
_ASYNC = 0x80 | 0x200  # a coroutine, or an asynchronous generator
OPTIMIZED = 0x1
_STORE_ATTR = dis.opmap["STORE_ATTR"]
_STORE_GLOBAL = dis.opmap["STORE_GLOBAL"]
_BUILTINS = frozenset(name for name in vars(builtins) if name[0] != "_")
_has = dict.__contains__
_EXTENDED_ARG = dis.EXTENDED_ARG
# The same for what is the same to us, on every version.
_NAMES = [sys.intern(name.replace("_BORROW", "")) for name in dis.opname[:256]]
_FIELDS = {
    f"{verb}_{noun}": (op, action)
    for verb, op in _FIELD_OPS.items()
    for noun, action in _FIELD_ACTIONS.items()
    if (verb, noun) != ("IMPORT", "NAME")
}
_GIVE_ITEMS = {*_CALLS, "CALL_FUNCTION_EX", "BINARY_SUBSCR", "FOR_ITER"}
_NONE: int = NONE
_ATTRIBUTE: int = Action.ATTRIBUTE
_NAME: int = Action.NAME
_CELL: int = Action.CELL
_CALL: int = Action.CALL
_STARRED_CALL: int = Action.STARRED_CALL
_PUT: int = Op.PUT
_handlers = dis._parse_exception_table  # type: ignore[attr-defined]
_effects: dict[int, int] = {}


class Step:
    """An instruction, at the position of its first EXTENDED_ARG, where 3.11 reports it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.position = self.opcode = self.argument = 0
        self.depth = -1  # of the stack before it, if it can be reached
        self.target = -1  # the step that it may jump to
        self.is_join = False

    def effect(self, jumps: bool) -> int:
        key = self.argument << 9 | self.opcode << 1 | jumps
        known = _effects.get(key)
        if known is None:
            given = self.argument if self.opcode >= dis.HAVE_ARGUMENT else None
            known = _effects[key] = dis.stack_effect(self.opcode, given, jump=jumps)
        return known


class Instruction:
    """One that matters. Operands are slots of the frame's `localsplus`, or NONE."""

    def __init__(self, action: int, op: int, name: str) -> None:
        self.position = 0
        self.seen_at = 0  # the position at which the probe looks, and for which the slots hold
        self.action = action
        self.op = op
        self.name = name  # of the field, or of the special method that the instruction may call
        self.name_id = 0
        self.subject = self.key = self.value = _NONE
        self.arguments = self.keywords = 0  # of a call
        self.result_at = _NONE  # the position at which the result is on the stack
        self.result = _NONE  # the slot of an earlier instruction's result

    def redirect(self, slot: int, source: int, other_slot: int, other_source: int) -> None:
        self.subject = _redirected(self.subject, slot, source, other_slot, other_source)
        self.key = _redirected(self.key, slot, source, other_slot, other_source)
        self.value = _redirected(self.value, slot, source, other_slot, other_source)

    def fields(self) -> tuple[object, ...]:
        """As probe/tables.c reads them."""
        return (
            self.position,
            self.seen_at,
            self.action,
            self.op,
            self.subject,
            self.key,
            self.value,
            self.arguments,
            self.name,
            self.name_id,
            self.result_at,
            self.result,
            self.keywords,
        )


def _redirected(given: int, slot: int, source: int, other_slot: int, other_source: int) -> int:
    return source if given == slot else other_source if given == other_slot else given


def _decode(code: CodeType) -> list[Step]:
    steps = []
    raw = code.co_code
    first, extension = _NONE, 0
    for position in range(len(raw) // 2):
        opcode, argument = raw[2 * position], raw[2 * position + 1]
        if opcode == _EXTENDED_ARG:
            first, extension = position if first == _NONE else first, (extension | argument) << 8
        elif opcode:  # not a cache entry
            step = Step(_NAMES[opcode])
            step.position = position if first == _NONE else first
            step.opcode, step.argument = opcode, extension | argument
            if step.name == "BINARY_OP" and _BINARY_SYMBOLS[step.argument] == "[]":
                step.name = "BINARY_SUBSCR"
            steps.append(step)
            first, extension = _NONE, 0
    return steps


def _index_at(steps: list[Step], position: int) -> int:
    low, high = 0, len(steps) - 1
    while low <= high:
        middle = (low + high) >> 1
        step = steps[middle]
        if step.position == position:
            return middle
        if step.position < position:
            low = middle + 1
        else:
            high = middle - 1
    raise LookupError(f"no instruction begins at {position}")


def _follow(code: CodeType, steps: list[Step]) -> None:
    """Find the depth of the stack before each step, and where each jump goes."""
    todo = []
    for entry in _handlers(code) if code.co_exceptiontable else ():
        todo.append((_index_at(steps, entry.target // 2), entry.depth + entry.lasti + 1))
    todo.append((0, 0))
    while todo:
        index, depth = todo.pop()
        while index < len(steps):
            step = steps[index]
            if step.depth >= 0:
                break
            step.depth, index = depth, index + 1
            if depth < 0:
                raise LookupError(f"the stack is too shallow at step {index}")
            if step.opcode in _JUMPS:
                later = steps[min(index, len(steps) - 1)]
                end = len(code.co_code) // 2 if later is step else later.position
                distance = -step.argument if "BACKWARD" in step.name else step.argument
                step.target = _index_at(steps, end + distance)
                later = steps[step.target]
                later.is_join = True
                todo.append((step.target, depth + step.effect(True)))
            if step.name in _NO_FALL_THROUGH:
                break
            # A generator's first resumption pushes a value, which dis counts only from 3.13 on.
            depth += 1 if step.name == "RETURN_GENERATOR" else step.effect(False)


def variables(code: CodeType) -> tuple[str, ...]:
    """In the order of their slots."""
    cells = [name for name in code.co_cellvars if name not in code.co_varnames]
    return *code.co_varnames, *cells, *code.co_freevars


class Reader:
    def __init__(self, code: CodeType, name_id: Callable[[str], int]) -> None:
        self.code = code
        self._name_id = name_id
        self.steps = _decode(code)
        _follow(code, self.steps)
        self.variables = variables(code)
        self._binds_globals = _STORE_GLOBAL in code.co_code[::2]
        # There the names are the class's own.
        self._is_class_body = not code.co_flags & OPTIMIZED and code.co_name != "<module>"

    def _slot(self, step: Step, down: int) -> int:
        """The slot of `localsplus` that is `down` from the top of the stack; 1 is the top."""
        if down > step.depth:
            raise LookupError(f"the stack is too shallow at {step.position}")
        return len(self.variables) + step.depth - down if down else _NONE

    def _instruction(self, step: Step, before: Step) -> Instruction | None:
        name = step.name
        if name in _FIELDS:
            return self._field(step)
        if name in _CALLS:
            return self._call(step, before)
        if name in _CONTENTS:
            if name in _TRUTH_TESTS and not step.is_join and before.name in _GIVE_BOOLEANS:
                return None
            op, method, subject, key, value = _CONTENTS[name]
            found = self._on_stack(step, Action.CONTENTS, op, method, subject, key)
            found.value = self._slot(step, value)
            return found
        if name in ("BINARY_OP", "COMPARE_OP"):
            return self._operator(step, before)
        if name == "CALL_FUNCTION_EX":
            keywords = _HAS_KEYWORDS_SLOT or step.argument & 1
            return self._on_stack(step, Action.STARRED_CALL, 0, "", 3 + keywords, 1 + keywords)
        if name == "LOAD_SUPER_ATTR":
            field = self.code.co_names[step.argument >> 2]
            found = self._on_stack(step, Action.SUPER, Op.GET, field, 1, 2)
            found.name_id = self._name_id(field)
            return found
        if name == "GET_ITER":
            return self._on_stack(step, Action.MAKE_ITERATOR, 0, "__iter__", 1, 0)
        if name == "YIELD_VALUE" and self.code.co_flags & _ASYNC and before.name == "SEND":
            return Instruction(Action.SUSPEND, 0, "")
        if name == "FORMAT_VALUE" and not step.argument & 4:
            return self._on_stack(step, Action.CONTENTS, Op.SCAN, "__repr__", 1, 0)
        return None

    def _on_stack(
        self, step: Step, action: int, op: int, name: str, subject: int, key: int
    ) -> Instruction:
        """`subject` and `key` say how far down the stack they are."""
        found = Instruction(action, op, name)
        found.subject, found.key = self._slot(step, subject), self._slot(step, key)
        return found

    def field_name(self, step: Step) -> str:
        if step.opcode in _VARIABLE_OPCODES:
            return self.variables[step.argument]
        has_flag = step.name == "LOAD_GLOBAL" or (step.name == "LOAD_ATTR" and _ATTRIBUTE_HAS_FLAG)
        return self.code.co_names[step.argument >> has_flag]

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
        handled = set()
        for entry in _handlers(self.code):
            first = _index_at(self.steps, entry.target // 2)
            if "CHECK_EXC_MATCH" in [s.name for s in self.steps[first : first + _LONGEST_CLAUSE]]:
                start, end = entry.start // 2, entry.end // 2
                handled |= {at for at, s in enumerate(self.steps) if start <= s.position < end}
        return handled

    def _field(self, step: Step) -> Instruction | None:
        op, action = _FIELDS[step.name]
        if action == _NAME and self._is_class_body:
            return None
        field, is_attribute = self.field_name(step), action == _ATTRIBUTE
        if not is_attribute and field in _COMPILERS_OWN:
            return None
        found = self._on_stack(step, action, op, field, is_attribute, 0)
        found.name_id = self._name_id(field)
        if action == _CELL:
            found.subject = step.argument
        if op == _PUT:
            found.value = self._slot(step, 1 + is_attribute)
        return found

    def _call(self, step: Step, before: Step) -> Instruction:
        names_on_stack = step.name == "CALL_KW"
        found = self._on_stack(step, _CALL, 0, "", step.argument + 2 + names_on_stack, 0)
        if names_on_stack or before.name == "KW_NAMES":
            found.keywords = len(self.code.co_consts[before.argument])
        found.arguments = step.argument - found.keywords
        if not found.keywords:  # its last two
            found.value = self._slot(step, step.argument > 0)
            found.key = self._slot(step, 2 * (step.argument > 1))
        return found

    def _operator(self, step: Step, before: Step) -> Instruction | None:
        symbol = self.symbol(step)
        if symbol not in _OPERATORS:
            return None
        # No container meets a number or a string in one of these.
        if not step.is_join and before.name in CONSTANTS and symbol != "*=":
            kind = type(self.constant(before))
            if kind is int or kind is float or (kind is str and symbol != "+="):
                return None
        op, method = _OPERATORS[symbol]
        return self._on_stack(step, Action.OPERATOR, op, method, 2, 1)

    def _look_early(self, found: Instruction, step: Step, before: Step) -> None:
        """The interpreter does not specialise an instruction that is monitored. So if the one
        before only moves values, the probe looks there, and finds them where they come from."""
        name, argument, top = before.name, before.argument, len(self.variables) + step.depth - 1
        if step.is_join or name not in _MOVES or before.depth < 0:
            return
        # The probe takes all but the last two arguments of a call from the stack.
        if found.action == _STARRED_CALL or (found.action == _CALL and found.value == _NONE):
            return
        if found.action == _CALL and (name == "SWAP" or (found.key == _NONE and "_LOAD" in name)):
            return
        found.seen_at = before.position
        if name == "LOAD_FAST":
            found.redirect(top, argument, top, argument)
        elif name == "LOAD_FAST_LOAD_FAST":
            found.redirect(top, argument & 15, top - 1, argument >> 4)
        elif name == "STORE_FAST_LOAD_FAST" and argument & 15 != argument >> 4:
            found.redirect(top, argument & 15, top, argument & 15)
        elif name == "COPY":
            found.redirect(top, top - argument, top, top - argument)
        elif name == "SWAP":
            found.redirect(top, top + 1 - argument, top + 1 - argument, top)

    def _reads_builtin(self, step: Step, namespace: dict[str, object]) -> bool:
        """Such reads are many, and say nothing unless the module has the name or is to get it."""
        if step.name != "LOAD_GLOBAL":
            return False
        name = self.field_name(step)
        return name in _BUILTINS and not self._binds_globals and not _has(namespace, name)

    def instructions(self, namespace: dict[str, object], looks_early: bool) -> list[Instruction]:
        """Those that matter. Bytecode that no compiler writes raises LookupError."""
        found: list[Instruction] = []
        taken_at = _NONE  # the step before which a result that may be an item is on the stack
        for index in range(1, len(self.steps)):
            step = self.steps[index]
            if step.depth < 0:
                continue
            instruction = None
            if not self._reads_builtin(step, namespace):
                instruction = self._instruction(step, self.steps[index - 1])
            if instruction is None and index == taken_at:
                instruction = Instruction(Action.NOTHING, 0, "")
            if instruction is None:
                continue
            instruction.position = instruction.seen_at = step.position
            if index == taken_at:
                instruction.result = self._slot(step, 1)
            elif looks_early:
                self._look_early(instruction, step, self.steps[index - 1])
            if index == taken_at + 1 and instruction.seen_at != step.position:
                taking = found.pop()  # it has no action, as a move has none
                instruction.result = taking.result
            found.append(instruction)
            if step.name in _GIVE_ITEMS:
                later = index + 1 + (step.name == "PRECALL")
                taker = self.steps[later]
                if taker.name != "POP_TOP":
                    instruction.result_at, taken_at = taker.position, later
        return found


def has_steps(code: CodeType, *, is_trusted: bool) -> bool:
    """Whether a method loops or, unless its author is trusted, makes several changes."""
    changes, before = 0, ""
    for step in _decode(code):
        if step.name == "FOR_ITER":
            return True
        changes += step.name in _STORES or (step.name == "POP_TOP" and before.startswith("CALL"))
        before = step.name
    return changes > 1 and not is_trusted


def assigned_attributes(code: CodeType) -> list[str]:
    """The attributes that a method assigns on its first parameter."""
    found: list[str] = []
    if not code.co_argcount or _STORE_ATTR not in code.co_code[::2]:
        return found
    steps = _decode(code)
    for index in range(1, len(steps)):
        step, load = steps[index], steps[index - 1]
        if step.opcode == _STORE_ATTR:
            # Two fused instructions share an argument, and the second has the low four bits.
            variable = (
                load.argument & 15 if load.name.endswith("_FAST_LOAD_FAST") else load.argument
            )
            if variable == 0 and ("LOAD_FAST" in load.name or load.name == "LOAD_DEREF"):
                found.append(code.co_names[step.argument])
    return found
