"""Knows the traced code, and marks the sites in it that a plan is about."""

import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import NamedTuple

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer import _probe
from atomicinfer.tracer.protocol import CodeTable
from atomicinfer.tracer.scheduling.plan import ANY, Frame, Note, Notebook, Operation, Place, Plan

_TASKS = "atomicinfer.tracer.scheduling.tasks"
_NAME = 8  # among the fields of an instruction
# Which of two an access is depends on whether its item is there.
_ALIKE: dict[int, int] = {Op.INSERT: Op.PUT_ITEM, Op.ENSURE: Op.GET_ITEM}


class _Code(NamedTuple):
    name: str
    code: CodeType
    table: CodeTable


def _lines(place: Place, code: CodeType) -> set[int]:
    """Where it was, or else where its text is now, or else the whole function."""
    source = (_probe.read_file(code.co_filename) or b"").decode("utf-8-sig", "replace")
    texts = dict(enumerate(map(str.strip, source.split("\n")), start=1))
    if not place.text or not source or texts.get(place.line) == place.text:
        return {place.line}
    own = {line for *_, line in code.co_lines() if line}
    return {line for line in own if texts.get(line) == place.text} or own


def _parents_frame() -> FrameType | None:
    """A greenlet that has run no traced code works for a coroutine, as SQLAlchemy's do."""
    greenlet = sys.modules.get("greenlet")
    parent = greenlet.getcurrent().parent if greenlet and "sqlalchemy" in sys.modules else None
    return parent.gr_frame if parent else None


class Index:
    def __init__(self, note: Notebook) -> None:
        self._note = note
        self._codes: dict[int, _Code] = {}
        self._plan: Plan | None = None
        self._places: dict[int, list[int]] = {}  # by site
        self._marked: set[int] = set()
        self.operations: dict[int, list[Operation]] = {}  # by the address of their code

    def add(self, name: str, code: CodeType, table: CodeTable) -> None:
        self._codes[id(code)] = known = _Code(name, code, table)
        if self._plan:
            self._mark(self._plan, known)

    def adopt(self, plan: Plan) -> None:
        self._plan = plan
        self._attributes = {each.rpartition(".")[2] for each in plan.fields}
        parties = plan.schedule.parties if plan.schedule else ()
        self._operations = {*plan.operations, *(each.operation for each in parties)}
        self._functions = {each[0] for each in (*plan.places, *self._operations)}
        for known in list(self._codes.values()):
            self._mark(plan, known)

    def unmark(self) -> None:
        self._plan = None
        for site in self._marked:
            _probe.mark(site, False)

    def _sites(self, plan: Plan, known: _Code) -> Iterator[int]:
        name, code, table = known
        if not self._attributes.isdisjoint((*code.co_names, *code.co_freevars, *code.co_cellvars)):
            named = (each for each in table.instructions if each[_NAME] in self._attributes)
            yield from (table.sites[each[0]] for each in named)  # type: ignore[call-overload]
        if name not in self._functions:
            return
        for at, place in enumerate(plan.places):
            if place.function == name:
                self._note(Note.FOUND, at)
                lines = _lines(place, code)
                for site, (line, *_) in zip(table.sites, code.co_positions(), strict=False):
                    if line in lines and at not in self._places.setdefault(site, []):
                        self._places[site].append(at)
                        yield site
        own = [each for each in self._operations if each[:2] == (name, code.co_firstlineno)]
        if own:
            self.operations[id(code)] = sorted(own)
            yield table.entry
        if any(each.first for each in own) or plan.has_changes:
            yield from table.sites

    def _mark(self, plan: Plan, known: _Code) -> None:
        for site in set(self._sites(plan, known)):
            self._marked.add(site)
            _probe.mark(site, True)

    def places_at(self, site: int, op: int, name: str) -> list[int]:
        """Those that this event may be. `name` is its attribute, if it has one."""
        places = self._plan.places if self._plan else ()

        def is_at(place: Place) -> bool:
            if place.access == ANY:
                return op not in (Op.REQUEST, Op.BLOCK, Op.WAIT, Op.SIGNAL, Op.CLEAR)
            wanted = Op.__members__.get(place.access.upper(), -1)
            is_other_field = name and name != place.field.rpartition(".")[2]
            return not is_other_field and _ALIKE.get(op, op) == _ALIKE.get(wanted, wanted)

        return [at for at in self._places.get(site, ()) if places and is_at(places[at])]

    def name_of(self, code: CodeType) -> str:
        known = self._codes.get(id(code))
        return known.name if known else ""

    def stack_of(self, frame: FrameType | None) -> tuple[Frame, ...]:
        """The traced frames of the thread or task, the outermost first."""
        stack: list[Frame] = []
        outer = _parents_frame()
        while frame and dict.get(frame.f_globals, "__name__") != _TASKS:
            if known := self._codes.get(id(frame.f_code)):
                file, first = known.code.co_filename, known.code.co_firstlineno
                stack.append(Frame(known.name, first, file, frame.f_lineno or first, frame.f_lasti))
            frame = frame.f_back
            if not frame and not stack:
                frame, outer = outer, None
        return tuple(reversed(stack))
