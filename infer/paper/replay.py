"""Feeds a trace to the machine, with the extensions of 7.1 and the heuristics of 7.2."""

from dataclasses import dataclass, field

from atomicinfer.infer.observations import add
from atomicinfer.infer.paper.machine import ROOT, Machine, Observation, Scope
from atomicinfer.infer.paper.observations import (
    ITEM,
    STATIC,
    THIS,
    Method,
    PaperObservations,
    Status,
)
from atomicinfer.infer.scanning.catalog import Catalog, Function
from atomicinfer.infer.scanning.census import Census, Flag
from atomicinfer.tracefile.codec import WORDS
from atomicinfer.tracefile.events import Key, Layout, Op

_MONITOR_METHODS = ("__enter__", "acquire")


@dataclass
class _Block:
    lock: int
    line: int
    scope: Scope


@dataclass
class _Call:
    """A call, and the lock blocks that are open in it. Each of them is a scope."""

    function: Function
    receiver: int
    constructs: bool
    scope: Scope
    blocks: list[_Block] = field(default_factory=list)
    monitors: set[int] = field(default_factory=set)
    sections: int = 0
    """How often it went from holding no lock to holding one."""
    works_outside: bool = False
    """It does more outside its blocks than find the lock."""

    @property
    def innermost(self) -> Scope:
        return self.blocks[-1].scope if self.blocks else self.scope


class _Replay:
    def __init__(self, census: Census, catalog: Catalog) -> None:
        self.observations = PaperObservations()
        self._flags = census.flags
        self._classes = census.classes
        self._catalog = catalog
        self._machine = Machine(self._is_shared)
        self._stacks: dict[int, list[_Call]] = {}
        self._held: dict[tuple[int, int], int] = {}
        self._waiting: dict[tuple[int, int], int] = {}
        self._thread = 0
        self._stack: list[_Call] = []

    def _is_shared(self, number: int) -> bool:
        """As in the paper's memory model, what happens before an object is shared goes unseen."""
        return self._machine.users(number) > 1

    def switch(self, thread: int) -> None:
        if not self._stack:
            self._stacks.pop(self._thread, None)
        self._thread = thread
        self._stack = self._stacks.setdefault(thread, [])

    def step(self, op: int, site: int, number: int, key: int, value: int) -> None:
        if op == Op.SWITCH:
            self.switch(number)
        elif op == Op.ENTER:
            self._enter(self._catalog.functions[site], number, value)
        elif op == Op.FREE:
            self._machine.forget(number)
        elif Op.ACQUIRE <= op <= Op.WAKE:
            if not self._flags[number] & (Flag.GATE | Flag.LIMITER):
                self._lock(op, site, number)
        elif not self._stack:
            return
        elif op == Op.ARGUMENT:
            self._name_parameter(self._stack[-1], key, value)
        elif op == Op.EXIT:
            self._exit()
        elif Op.GET <= op <= Op.RESULT:
            self._access(op, site, number, key, value)

    def finish(self) -> None:
        """Scopes that never ended still observed something."""
        for thread in list(self._stacks):
            self.switch(thread)
            while self._stack:
                self._exit()

    def _enter(self, function: Function, first: int, second: int) -> None:
        is_method = bool(first) and self._catalog.is_method(function, self._classes[first])
        receiver = first if is_method else 0
        caller = self._stack[-1] if self._stack else None
        helps_construct = bool(caller and caller.constructs and receiver == caller.receiver != 0)
        constructs = function.is_constructor or function.is_module or helps_construct
        call = _Call(function, receiver, constructs, self._machine.enter({}))
        if caller and not caller.blocks and caller.sections:
            caller.works_outside = True
        self._stack.append(call)
        self._name_parameter(call, 0, first)
        self._name_parameter(call, 1, second)

    def _name_parameter(self, call: _Call, index: int, value: int) -> None:
        if value and index < len(call.function.parameters):
            is_this = index == 0 and call.receiver
            call.scope.name(ROOT, THIS if is_this else call.function.parameters[index], value)

    def _exit(self) -> None:
        call = self._stack.pop()
        still_held = [(block.lock, block.line) for block in call.blocks]
        while call.blocks:
            self._close(call)
        # A synchronized method is its block: waiting for the lock is no part of its scope.
        if call.works_outside or call.sections != 1:
            self._observe(call, call.scope, 0)
        if self._stack:
            caller = self._stack[-1]
            caller.works_outside |= bool(call.sections) and not still_held and not caller.blocks
            self._close_released(caller)
            for lock, line in still_held:  # it was a wrapper that takes a lock for its caller
                if call.function.short_name in _MONITOR_METHODS:
                    caller.monitors.add(call.receiver)
                self._open(caller, lock, line)

    def _lock(self, op: int, site: int, lock: int) -> None:
        holding = self._thread, lock
        before = self._held.pop(holding, 0)
        if op == Op.WAIT:
            self._waiting[holding] = before
        if op == Op.WAKE:
            count = self._waiting.pop(holding, 0) or 1
        else:
            count = {Op.ACQUIRE: before + 1, Op.RELEASE: before - 1}.get(Op(op), 0)
        if count > 0:
            self._held[holding] = count
        if not self._stack:
            return
        call = self._stack[-1]
        if op in (Op.ACQUIRE, Op.WAKE) and not before:
            call.sections -= op == Op.WAKE and not call.blocks and call.sections > 0
            self._open(call, lock, self._catalog.position(site).line)
        elif count <= 0:
            self._close_released(call)

    def _open(self, call: _Call, lock: int, line: int) -> None:
        call.sections += not call.blocks
        names = {source: dict(successors) for source, successors in call.innermost.edges.items()}
        call.blocks.append(_Block(lock, line, self._machine.enter(names)))

    def _close(self, call: _Call) -> None:
        block = call.blocks.pop()
        self._observe(call, block.scope, block.line)

    def _close_released(self, call: _Call) -> None:
        """Close the blocks of locks that are no longer held, and reopen those inside them."""
        reopened = []
        while any((self._thread, block.lock) not in self._held for block in call.blocks):
            block = call.blocks[-1]
            self._close(call)
            if (self._thread, block.lock) in self._held:
                reopened.append(block)
        for block in reversed(reopened):
            call.sections -= not call.blocks
            self._open(call, block.lock, block.line)

    def _access(self, op: int, site: int, number: int, key: int, value: int) -> None:
        if self._flags[value] & Flag.LOCK:
            return  # a field that holds a lock is a monitor wherever it is used
        call = self._stack[-1]
        scope = call.innermost
        is_field = op <= Op.DELETE
        label = self._catalog.field(self._classes[number], key, site) if is_field else ITEM
        if is_field and self._is_static(call, number):
            scope.name(ROOT, STATIC, number)
        if value:
            scope.name(number, label, value)
        if op == Op.RESULT or not self._flags[number] & Flag.ALTERNATES:
            return
        writes = op in (Op.PUT, Op.DELETE) or op >= Op.PUT_ITEM
        if not call.blocks and (writes or not value or call.sections):
            call.works_outside = True
        # Arrays are observed with the precision of an index, and renamed only in paths.
        location = number, key if is_field else (ITEM, Key.WHOLE if key == Key.UNKNOWN else key)
        self._machine.access(self._thread, scope, location, label, writes=writes, site=site)

    def _is_static(self, call: _Call, number: int) -> bool:
        key = self._classes[number]
        if self._catalog.kind(number, key) == "cell":
            return True
        return (
            not call.receiver and self._catalog.tables.modules.get(key) == call.function.code.module
        )

    def _observe(self, call: _Call, scope: Scope, line: int) -> None:
        method = Method(call.function.name, line, call.constructs)
        monitors = {
            label
            for successors in (scope.edges.values() if call.monitors else ())
            for label, target in successors
            if target in call.monitors
        }
        for seen in self._machine.exit(self._thread, scope):
            if not (seen.interleaved and seen.path[-1] in monitors):
                add(self.observations.statuses, (method, seen.path), self._status(seen))

    def _status(self, seen: Observation) -> Status:
        if not seen.interleaved:
            return Status(False, seen.direct, 1, None)
        access, write = (self._catalog.position(site) for site in (seen.access, seen.write))
        return Status(True, seen.direct, 1, (access, write))


def observe(census: Census, catalog: Catalog) -> PaperObservations:
    replay = _Replay(census, catalog)
    if any(flags & Flag.ALTERNATES for flags in set(census.flags)):
        for chunk in census.relevant(True):
            for head, number, key, value in zip(*[iter(chunk)] * WORDS, strict=True):
                op, site = divmod(head, 1 << Layout.SITE_BITS)
                replay.step(op, site, number, key, value)
        replay.finish()
    return replay.observations
