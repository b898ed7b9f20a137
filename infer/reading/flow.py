"""What depends on what inside a function, read off its source.

A trace says that a read came before a write; only the source says whether the write used what
was read. Sets of expressions are bit masks, a bit for each node of the function's syntax tree.
"""

import ast
import re
from collections.abc import Iterable

from msgspec import Struct

from atomicinfer.infer.reading.syntax import (
    Comprehension,
    Definition,
    calls,
    dotted,
    last_name,
    paired,
    results,
)

Body = Definition | ast.Lambda | ast.Module

REMARKS = {"warn", "warning", "debug", "info", "error", "exception", "critical", "log"}
_NO_WORK = REMARKS | {"print", "sleep", "acquire", "release", "len"}
_IDENTITIES = {"get_ident", "get_native_id", "current_thread", "getpid"}
_CLOCKS = {"time", "time_ns", "monotonic", "monotonic_ns", "perf_counter", "now", "utcnow"}
# These fail if their first argument has too few items; the second group only if it is their last.
_DEMANDING = {"sample", "choice", "mean", "fmean", "median", "stdev"}
_DEMANDING_ALONE = {"min", "max", "next"}
_LOCK_LIKE = re.compile(r"(?i)(?<![bc])lock|mutex")
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_SWITCHING = ast.Call | ast.Await | ast.Yield | ast.YieldFrom | Comprehension

PARAMETER = 1  # the bit for all parameters but the receiver


class Value(Struct, frozen=True, gc=False):
    """Where a value may come from."""

    data: int = 0
    """Everything that it is computed from."""
    plain: int = 0
    """Of those, what it is a mere copy or test of."""
    choice: int = 0
    """The conditions that chose it."""

    def __or__(self, other: "Value") -> "Value":
        if other is _NOTHING or self is _NOTHING:
            return other if self is _NOTHING else self
        return Value(self.data | other.data, self.plain | other.plain, self.choice | other.choice)

    def computed(self) -> "Value":
        """Of something that is made from it, and so is no copy."""
        return Value(self.data, 0, self.choice) if self.plain else self

    @property
    def influence(self) -> int:
        return self.data | self.choice


_NOTHING = Value()


class Term(Struct):
    """One expression, with what it depends on."""

    bit: int
    control: int = 0
    """The conditions that decide whether it runs."""
    stored: Value = _NOTHING
    """What is assigned to it, or passed if it is a call."""
    key: int = 0
    sought: int = 0
    """What an `in` looks for."""
    stored_node: ast.expr | None = None
    in_loop: bool = False
    caught: tuple[str, ...] = ()
    """The exceptions that are handled around it."""
    is_dereferenced: bool = False
    is_dropped: bool = False
    loop: ast.AST | None = None
    """The loop or comprehension that goes through it."""
    copies: int = 0
    """What a variable, or the one that has this attribute, is a copy of."""
    cleanup: ast.AST | None = None
    """The `try` whose `finally` it is in."""
    seeming_lock: str = ""
    switches: tuple[int, int] = (0, 0)
    """How many places where threads can switch lie before it is read, and before it is written."""
    sources: int = 0
    """Everything that it is computed from."""
    part: int | None = None
    """Its index, if it is a target of unpacking."""


class Comparison(Struct, frozen=True, gc=False):
    """Of values: not a test for None, identity or membership."""

    bit: int
    operands: int
    orders: bool


def is_constant(node: ast.expr | None) -> bool:
    """A literal, or a name that is spelled like a constant."""
    if isinstance(node, ast.Tuple | ast.List | ast.Set):
        return bool(node.elts) and all(map(is_constant, node.elts))
    if isinstance(node, ast.UnaryOp):
        return is_constant(node.operand)
    return isinstance(node, ast.Constant) or last_name(node).isupper()


class Flow:
    """The dependencies of one function. Loops are followed once round.

    The methods for expressions give a Value. Those for statements give the conditions under which
    the statement leaves its block early, for those govern all that follows.
    """

    def __init__(self, body: Body) -> None:
        self.terms: dict[ast.AST, Term] = {}
        self.returned = _NOTHING
        self.tested = 0
        """What conditions test as a flag: for truth, or against a constant."""
        self.comparisons: list[Comparison] = []
        self.awaited = 0
        """What a loop waits for."""
        self.polls: list[tuple[ast.While, list[str]]] = []
        """The loops that wait or sleep, each with the names that it calls."""
        self.statements: list[int] = []
        """For each statement and each test, all that it uses."""
        self.effects: list[tuple[int, int]] = []
        """The control and the nodes of each statement that does something."""
        self.work: list[int] = []
        """The nodes of each statement that calls something that may take a while."""
        self.demanded = 0
        """What must have enough items."""
        self.raised = 0
        """What decides whether it raises."""
        self.identities = self.clocks = self.creations = 0
        """The calls that give the thread's identity, those that give the time, and classes'."""
        self._results: dict[str, int] = {}  # the calls whose results each cursor or pipeline has
        self._called: list[str] = []  # the last name of each callee so far, outer calls first
        self._caught: tuple[str, ...] = ()
        self._cleanup: ast.AST | None = None
        self._lock = ""
        self._variables: dict[str, Value] = {}
        self._fields: set[str] = set()  # global and nonlocal names: each use is a read of its own
        self._control = self._loops = self._switches = self._seen = self._returns = 0
        if not isinstance(body, ast.Module):
            names = [each.arg for each in ast.walk(body.args) if isinstance(each, ast.arg)]
            given = Value(PARAMETER, PARAMETER)
            self._variables = {name: given for name in names if name not in ("self", "cls")}
        if isinstance(body, ast.Lambda):
            self._return(self._value(body.body))
        else:
            self._block(body.body)

    def _term(self, node: ast.AST) -> Term:
        term = self.terms.get(node) or self.terms.setdefault(node, Term(2 << len(self.terms)))
        term.control |= self._control
        term.in_loop, term.caught, term.cleanup = bool(self._loops), self._caught, self._cleanup
        term.seeming_lock = self._lock
        self._seen |= term.bit
        return term

    def _value(self, node: ast.AST | None) -> Value:
        if isinstance(node, ast.Lambda):  # it has a flow of its own, but may well be called here
            self._called += calls([node])
        if not isinstance(node, ast.expr) or isinstance(node, (ast.Constant, ast.Lambda)):
            return _NOTHING
        term = self._term(node)
        value = Value(term.bit, term.bit) | self._operands(node, term)
        term.switches, term.sources = (self._switches, self._switches), value.data
        self._switches += isinstance(node, _SWITCHING)
        return value

    def _computed(self, nodes: Iterable[ast.AST | None]) -> Value:
        value = _NOTHING
        for node in nodes:
            value |= self._value(node.value if isinstance(node, ast.keyword) else node)
        return value.computed()

    def _operands(self, node: ast.expr, term: Term) -> Value:
        match node:
            case ast.Name():
                value = self._variables.get(node.id, _NOTHING)
                term.copies = value.plain
                return value
            case ast.NamedExpr():
                return self._assign(node.target, self._value(node.value), node.value)
            case ast.UnaryOp(op=ast.Not()):
                return self._value(node.operand)
            case ast.Await():
                return self._value(node.value)
            case ast.BoolOp():
                return self._alternatives(node.values[:-1], node.values[-1:], keeps_tests=True)
            case ast.IfExp():
                return self._alternatives([node.test], [node.body, node.orelse], keeps_tests=False)
            case ast.Compare():
                return self._comparison(node, term)
            case ast.Attribute():
                term.copies = self._variables.get(getattr(node.value, "id", ""), _NOTHING).plain
                return self._dereference(node.value)
            case ast.BinOp(op=ast.Div() | ast.FloorDiv(), right=ast.Call(func=ast.Name("len"))):
                left, divisor = self._computed([node.left]), self._computed([node.right])
                self.demanded |= divisor.data
                return left | divisor
            case ast.Subscript():
                value, key = self._dereference(node.value), self._computed([node.slice])
                term.key = key.data
                if isinstance(node.value, ast.Call) and is_constant(node.slice):
                    self.demanded |= value.data
                return value | key
            case ast.Call():
                return self._call(node, term)
            case ast.Yield() | ast.YieldFrom():
                self._return(self._value(node.value))
                return _NOTHING
        if isinstance(node, Comprehension):
            return self._comprehension(node)
        return self._computed(ast.iter_child_nodes(node))

    def _dereference(self, node: ast.expr) -> Value:
        value = self._computed([node])
        if node in self.terms:
            self.terms[node].is_dereferenced = True
        return value

    def _call(self, node: ast.Call, term: Term) -> Value:
        self._called.append(name := last_name(node.func))
        function = self._dereference(node.func)
        for argument in (*node.args, *(keyword.value for keyword in node.keywords)):
            term.stored |= self._value(argument)
        term.key = term.stored.data
        is_alone = len(node.args) == 1 and all(each.arg != "default" for each in node.keywords)
        if name in _DEMANDING or (name in _DEMANDING_ALONE and is_alone):
            self.demanded |= term.stored.data | term.bit
        self.identities |= term.bit * (name in _IDENTITIES)
        self.clocks |= term.bit * (name in _CLOCKS)
        self.creations |= term.bit * name.lstrip("_")[:1].isupper()
        term.stored_node = node.args[-1] if node.args else None
        return (function | term.stored | self._result(node, name, term)).computed()

    def _result(self, node: ast.Call, name: str, term: Term) -> Value:
        """A cursor gives the rows of its last query, and a pipeline those of all its commands."""
        receiver = dotted(getattr(node.func, "value", node))
        earlier = self._results.get(receiver, 0)
        if receiver and (name.startswith("fetch") or (name == "execute" and not node.args)):
            return Value(earlier)
        self._results[receiver] = term.bit | earlier * (name != "execute")
        return _NOTHING

    def _comparison(self, node: ast.Compare, term: Term) -> Value:
        operands = [node.left, *node.comparators]
        value = _NOTHING
        for operand in operands:
            value |= self._value(operand)
            term.sought = term.sought or value.data
        against_none = any(isinstance(n, ast.Constant) and n.value is None for n in operands)
        orders = any(isinstance(op, _ORDERINGS) for op in node.ops)
        equates = not against_none and any(isinstance(op, ast.Eq | ast.NotEq) for op in node.ops)
        if orders or equates:
            self.comparisons.append(Comparison(term.bit, value.data, orders))
        is_plain = not orders and any(map(is_constant, operands))
        return value if is_plain else value.computed()

    def _test(self, node: ast.expr) -> Value:
        value = self._value(node)
        self.tested |= value.plain
        self.statements.append(value.data)
        return value

    def _alternatives(
        self, tests: list[ast.expr], results: list[ast.expr], *, keeps_tests: bool
    ) -> Value:
        outer, value = self._control, _NOTHING
        for test in tests:
            tested = self._test(test)
            self._control |= tested.influence
            value |= tested if keeps_tests else Value(choice=tested.influence)
        for result in results:
            value |= self._value(result)
        self._control = outer
        return value

    def _iterated(self, node: ast.expr, loop: ast.AST) -> Value:
        value = self._computed([node])
        if node in self.terms:
            self.terms[node].loop = loop
        return value

    def _comprehension(self, node: Comprehension) -> Value:
        outer, variables, value = self._control, dict(self._variables), _NOTHING
        for generator in node.generators:
            value |= self._assign(generator.target, self._iterated(generator.iter, node), None)
            for condition in generator.ifs:
                self._control |= self._test(condition).influence
        self._loops += 1
        value |= self._computed(results(node))
        self._loops -= 1
        value |= Value(choice=self._control & ~outer)
        self._control, self._variables = outer, variables
        return value

    def _assign(self, target: ast.expr, value: Value, source: ast.expr | None) -> Value:
        if isinstance(target, ast.Tuple | ast.List):
            for index, element in enumerate(target.elts):
                term = self._term(element)
                term.part, term.sources = index, value.data
                self._assign(element, value.computed() | Value(term.bit), None)
            return value
        if isinstance(target, ast.Starred):
            return self._assign(target.value, value, None)
        term = self._term(target)
        term.stored |= value
        term.stored_node = source
        if not isinstance(target, ast.Name):
            self._operands(target, term)
        elif target.id not in self._fields:
            self._variables[target.id] = value | Value(choice=self._control)
        term.switches = term.switches[0], self._switches
        return value

    def _return(self, value: Value) -> None:
        self.returned |= value | Value(choice=self._control)
        self.statements.append(value.data)

    def _block(self, statements: list[ast.stmt]) -> int:
        outer, exits = self._control, 0
        for statement in statements:
            exits |= self._statement(statement)
            self._control |= exits
        self._control = outer
        return exits

    def _branches(self, condition: int, blocks: Iterable[list[ast.stmt]]) -> int:
        outer, before, exits = self._control, self._variables, 0
        after: dict[str, Value] = {}
        self._control |= condition
        for block in blocks:
            self._variables = dict(before)
            exits |= self._block(block)
            if not (block and isinstance(block[-1], ast.Return | ast.Raise)):
                for name, value in self._variables.items():
                    after[name] = after.get(name, value) | value
        self._control, self._variables = outer, after
        return exits

    def _loop(self, condition: int, body: list[ast.stmt]) -> int:
        self._loops += 1
        exits = self._branches(condition, [body, []])
        self._loops -= 1
        self._switches += 1
        return exits

    def _while(self, node: ast.While) -> int:
        start = len(self._called)
        condition = self._test(node.test).influence
        body_start = len(self._called)
        exits = self._loop(condition, node.body)
        is_poll = not {"wait", "sleep"}.isdisjoint(self._called[body_start:])
        exits |= self._block(node.orelse)
        if is_poll:
            self.polls.append((node, self._called[start:]))
            self.awaited |= condition | (exits & ~self._control)
        return condition | exits

    def _statement(self, node: ast.stmt) -> int:
        match node:
            case ast.If():
                return self._branches(self._test(node.test).influence, [node.body, node.orelse])
            case ast.While():
                return self._while(node)
            case ast.For() | ast.AsyncFor():
                self._assign(node.target, self._iterated(node.iter, node), None)
                return self._loop(0, node.body) | self._block(node.orelse)
            case ast.With() | ast.AsyncWith():
                return self._with(node)
            case ast.Try() | ast.TryStar():
                return self._try(node)
            case ast.Match():
                cases = [case.body for case in node.cases]
                return self._branches(self._test(node.subject).influence, [*cases, []])
            case ast.Global() | ast.Nonlocal():
                self._fields.update(node.names)
            case ast.ClassDef():
                return self._block(node.body)
            case ast.Assert():
                self._test(node.test)
            case ast.Break() | ast.Continue():
                return self._control
            case ast.Return():
                self._simple(node)
                self._returns += 1
                return self._control
            case ast.Raise() | ast.Expr(ast.Call(ast.Name("abort") | ast.Attribute(attr="abort"))):
                self._simple(node)
                self.raised |= self._control  # Flask's `abort` raises too
                return self._control
            case _ if not isinstance(node, Definition):
                self._simple(node)
        return 0

    def _with(self, node: ast.With | ast.AsyncWith) -> int:
        for item in node.items:
            value = self._computed([item.context_expr])
            if item.optional_vars:
                self._assign(item.optional_vars, value, None)
        outer = self._caught, self._lock
        for manager in (item.context_expr for item in node.items):
            if isinstance(manager, ast.Call) and last_name(manager.func) == "suppress":
                self._caught += tuple(map(last_name, manager.args))
            elif _LOCK_LIKE.search(last_name(manager)):
                self._lock = dotted(manager)
        self._switches += 1
        exits = self._block(node.body)
        self._switches += 1
        self._caught, self._lock = outer
        return exits

    def _try(self, node: ast.Try | ast.TryStar) -> int:
        """A look-up that may fail is the condition of the handlers, and of what a return skips."""
        before, self._seen, outer = self._seen, 0, self._caught
        self._caught += tuple(name for handler in node.handlers for name in _caught_by(handler))
        returns, exits = self._returns, self._block(node.body)
        self._caught, has_return = outer, self._returns > returns
        attempt, self._seen = self._seen if node.handlers else 0, self._seen | before
        # A way out that only a failure takes does not make the tests around it conditions.
        ways = self._branches(attempt, [node.orelse, *(each.body for each in node.handlers)])
        exits |= ways if node.orelse else ways & ~self._control
        if has_return:
            exits |= attempt
        enclosing, self._cleanup = self._cleanup, node
        exits |= self._block(node.finalbody)
        self._cleanup = enclosing
        return exits

    def _simple(self, node: ast.stmt) -> None:
        before, self._seen, first_call = self._seen, 0, len(self._called)
        targets: list[ast.expr] = []
        match node:
            case ast.Assign():
                targets, value = node.targets, self._assignment(node.targets, node.value)
            case ast.AnnAssign(value=ast.expr() as source):
                targets, value = [node.target], self._assignment([node.target], source)
            case ast.AugAssign():
                targets, value = [node.target], self._computed([node.target, node.value])
                self._assign(node.target, value, None)
            case ast.Return():
                self._return(value := self._value(node.value))
            case _:
                value = self._computed(ast.iter_child_nodes(node))
        if isinstance(node, ast.Expr) and node.value in self.terms:
            self.terms[node.value].is_dropped = True
        self.statements.append(value.data)
        stores = any(not isinstance(each, ast.Name) or each.id in self._fields for each in targets)
        answers = isinstance(node, ast.Return) and _is_verdict(node.value)
        called = self._called[first_call:]
        outermost = called[0] if called else ""
        acts = isinstance(node, ast.Expr | ast.Assign) and not REMARKS.issuperset(called)
        is_remark = isinstance(node, ast.Expr) and outermost in REMARKS
        if stores or answers or (acts and not is_remark):
            self.effects.append((self._control, self._seen))
        if not is_remark and outermost != "print" and not _NO_WORK.issuperset(called):
            self.work.append(self._seen)
        self._seen |= before

    def _assignment(self, targets: list[ast.expr], source: ast.expr) -> Value:
        if parts := paired(targets[0], source):
            values = [self._value(each) for _, each in parts]
            for (target, each), value in zip(parts, values, strict=True):
                self._assign(target, value, each)
            return _NOTHING
        value = self._value(source)
        for target in targets:
            self._assign(target, value, source)
        return value


def _caught_by(handler: ast.ExceptHandler) -> list[str]:
    last = handler.body[-1]
    if isinstance(last, ast.Raise) and last.exc is None:
        return []
    return [
        last_name(each) or "Exception" for each in getattr(handler.type, "elts", [handler.type])
    ]


def _is_verdict(node: ast.expr | None) -> bool:
    return isinstance(node, ast.Constant) and node.value is not None
