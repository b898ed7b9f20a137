"""Makes a task of each call into an audited package, as if every caller had a thread of its own.

All the calls that a framework makes for one request are one task, whichever threads make them.
"""

import re
from array import array

from atomicinfer.infer.model import Scope
from atomicinfer.infer.scanning.catalog import Catalog, Function
from atomicinfer.infer.scanning.dispatch import CALLS, IDS, TASKS, Output
from atomicinfer.tracefile.events import Key, Layout, Op, Sort
from atomicinfer.tracefile.names import is_audited

MAX_SUSPENDED = 256  # generators whose next scope is known to go on with the same call

_CONFIGURES = re.compile(
    r"(set_?up|(un|de)?register|(re)?config(ure)?|(un)?install|(en|dis)able|(de)?activate|reset"
    r"|clear|purge|(un)?patch)([_A-Z].*)?|(set|add|remove|use)[_A-Z].*|.*_(clear|reset)"
)
_MIGRATION = re.compile(r"\.(migrations\.\d|versions\.)[^.]*$")  # it runs once, and alone
_INSIDE = 1  # a site of the package; an entry may have a Sort in its place
_OPENS, _CLOSES = 16, 17  # the entry and the exit of a context manager, which are one call
_BRACKETS = {"__enter__": _OPENS, "__aenter__": _OPENS, "__exit__": _CLOSES, "__aexit__": _CLOSES}
_SITE_BITS: int = Layout.SITE_BITS
_SWITCH: int = Op.SWITCH
_NEW: int = Op.NEW
_ENTER: int = Op.ENTER
_ARGUMENT: int = Op.ARGUMENT
_EXIT: int = Op.EXIT
_START: int = Op.START
_SPAWN: int = Op.SPAWN
_SERVE: int = Op.SERVE
_QUERY: int = Op.QUERY
_RECEIVE: int = Op.RECEIVE
_AWAIT: int = Op.AWAIT
_JOIN: int = Op.JOIN
_EXPECT: int = Op.EXPECT
_PAUSE: int = Op.PAUSE
_REQUEST: int = Sort.REQUEST
_ON_LOOP = (Sort.COROUTINE, Sort.CALLBACK, Sort.LOOP)
_OPAQUE: int = Key.OPAQUE


def _role(function: Function) -> int:
    if function.code.is_body or function.is_finaliser or _MIGRATION.search(function.code.module):
        return _INSIDE
    if function.short_name in _BRACKETS:
        return _BRACKETS[function.short_name]
    return Sort.SET_UP if _CONFIGURES.fullmatch(function.short_name.lstrip("_")) else Sort.CALL


def roles(catalog: Catalog, scope: Scope) -> bytearray:
    """For each site: 0 outside the packages; for a function's entry, the Sort of a call of it."""
    found = bytearray(max(catalog.tables.sites, default=0) + 1)
    modules = {code.module for code in catalog.tables.codes}
    audited = {module for module in modules if is_audited(module, scope.packages)}
    for entry, function in catalog.functions.items():
        if function.code.module in audited:
            for site in function.code.sites:
                found[site[0]] = _INSIDE
            found[entry] = _role(function)
    return found


class Caller:
    """A real thread or task."""

    def __init__(self) -> None:
        self.depth = 0  # of its scopes, from the outermost in the package
        self.call = self.sort = 0
        self.is_own = False  # the package started it, so what it runs is no call from outside


class Auditor:
    """It takes what the Dispatcher gives, and gives the same."""

    def __init__(self, site_roles: bytearray) -> None:
        self._roles = site_roles
        self._caller = Caller()
        self._callers: dict[int, Caller] = {}
        self._own: set[int] = set()
        self._suspended: dict[int, int] = {}
        self._real = array("I", [0, 0, 0, 0])  # its last SWITCH
        self._calls = 0
        self._out = Output()
        self._serving: dict[int, int] = {}  # the key of each thread's last SERVE
        self._requests: dict[int, int] = {}  # the call for each such key

    def dispatch(self, chunk: "array[int]") -> "array[int]":
        events = chunk
        for at in range(0, len(events), 4):
            head, number = events[at], events[at + 1]
            op, site, caller = head >> _SITE_BITS, head & ((1 << _SITE_BITS) - 1), self._caller
            if op == _SWITCH:
                for column in range(4):
                    self._real[column] = events[at + column]
                self._change(number, events[at + 3])
                continue
            if op == _SERVE:
                self._serving[self._real[3]] = events[at + 2]
            elif op in (_QUERY, _NEW) and not caller.depth and self._serve(caller):
                # The framework does it for the request: it sends the BEGIN and COMMIT around a
                # view, and makes the instance of a class-based view.
                self._out.put(head, number, events[at + 2], events[at + 3])
                caller.call = 0
                self._switch(caller)
                continue
            elif (
                caller.call and caller.sort >= _REQUEST and op in (_RECEIVE, _AWAIT, _JOIN, _EXPECT)
            ):
                # The workers that requests share would put them in the order of the tests.
                if op == _EXPECT:
                    self._out.put(_PAUSE << _SITE_BITS | site, 0, 0, 0)
                continue
            elif op == _ENTER and caller.depth:
                caller.depth += 1
            elif op == _ENTER and site < len(self._roles) and self._roles[site]:
                is_generator = at + 4 < len(events) and events[at + 4] >> _SITE_BITS == _ARGUMENT
                generator = events[at + 6] if is_generator else 0
                self._begin(caller, self._roles[site], generator, number)
            elif op in (_START, _SPAWN) and (caller.depth or caller.is_own):
                self._own.add(number if op == _START else TASKS | number & IDS)
            self._out.put(head, number, events[at + 2], events[at + 3])
            if op == _EXIT and caller.depth:
                caller.depth -= 1
                if caller.call and not caller.depth:
                    caller.call = 0
                    self._switch(caller)
        return self._out.chunk()

    def _change(self, number: int, carrier: int) -> None:
        caller = self._callers.get(number)
        if caller is None:
            caller = self._callers[number] = Caller()
            caller.is_own = number in self._own or carrier in self._own
        self._caller = caller
        self._switch(caller)

    def _switch(self, caller: Caller) -> None:
        if caller.call:
            self._out.put(caller.sort, caller.call, self._real[1], self._real[3])
        else:
            self._out.put(self._real[0], self._real[1], self._real[2], self._real[3])

    def _serve(self, caller: Caller) -> bool:
        """Go on with the request that the thread works for, if there is one."""
        key = self._serving.get(self._real[3], 0)
        if not key:
            return False
        if key not in self._requests:
            self._calls += 1
            self._requests[key] = CALLS | self._calls & IDS
            if len(self._requests) > MAX_SUSPENDED:
                del self._requests[next(iter(self._requests))]
        sort = Sort.REQUEST_ON_LOOP if self._real[0] in _ON_LOOP else Sort.REQUEST
        caller.call, caller.sort = self._requests[key], Sort.SET_UP if key & 1 else sort
        self._switch(caller)
        return True

    def _begin(self, caller: Caller, role: int, generator: int, receiver: int) -> None:
        caller.depth = 1
        if role == _INSIDE or self._serve(caller) or caller.is_own:
            return
        self._calls += 1
        caller.call, caller.sort = CALLS | self._calls & IDS, role
        if role >= _OPENS:
            caller.sort = Sort.CALL
            is_resumed = generator & _OPAQUE and generator & 1
            self._continue(caller, -int(receiver), role == _CLOSES or bool(is_resumed))
        elif generator & _OPAQUE:
            self._continue(caller, generator >> 1, generator & 1 != 0)
        self._switch(caller)

    def _continue(self, caller: Caller, key: int, has_begun: bool) -> None:
        if has_begun:
            caller.call = self._suspended.pop(key, caller.call)
        self._suspended[key] = caller.call
        if len(self._suspended) > MAX_SUSPENDED:
            del self._suspended[next(iter(self._suspended))]
