"""Spells the events of a trace out, for people and for scripts."""

from collections.abc import Iterator

from atomicinfer.tracefile.codec import WORDS
from atomicinfer.tracefile.events import Awaited, Key, Layout, Manner, Op
from atomicinfer.tracefile.notes import Tables
from atomicinfer.tracefile.reader import Trace

Record = dict[str, object]

_NAMES = {op.value: op.name.lower() for op in Op}
_AWAITED = {each.value: each.name.lower() for each in Awaited}
_PART_OF_A_WAIT = frozenset({Op.SWITCH, Op.NEW, Op.FREE, Op.WAIT, Op.SEND})
_MANNERS = {each.value: each.name.lower() for each in Manner}


def _describe_new(tables: Tables, number: int, key: int) -> Record:
    if key in tables.modules:
        return {"module": tables.modules[key]}
    cls = tables.classes.get(key)
    return {"is_class" if key == number else "class": cls and f"{cls.module}.{cls.name}"}


def _operands(tables: Tables, op: int, number: int, key: int, value: int) -> Record:
    if op == Op.ENTER:
        return {"arguments": [number or None, value or None]}
    if op == Op.ARGUMENT:
        return {"resumes": bool(key & 1)} if key & Key.OPAQUE else {"index": key, "value": value}
    if op == Op.EXIT:
        return {}
    if op == Op.START:
        return {"started": number}
    if op == Op.SERVE:
        return {"request": key >> 1 or None}
    if op == Op.OPERAND:
        return {"item": key or None}
    if op == Op.QUERY:
        return {"statement": tables.statements[key].text if key in tables.statements else None}
    record: Record = {"object": number or None}
    if op == Op.NEW:
        record |= _describe_new(tables, number, key)
    elif Op.GET <= op <= Op.DELETE:
        record |= {"field": tables.names.get(key), "value": value or None}
    elif Op.GET_ITEM <= op <= Op.RESULT:
        record |= {"item": None if key == Key.WHOLE else key, "value": value or None}
    elif op == Op.MANNER:
        record["manner"] = _MANNERS.get(key, key)
    elif op == Op.BLOCK:
        record["awaited"] = _AWAITED.get(key, key)
    elif Op.SEND <= op <= Op.AWAIT:
        record["item"] = key or None
    return record


def records(trace: Trace) -> Iterator[Record]:
    """One record for each event. Switches become the keys `thread` and `task`."""
    tables = trace.tables
    thread = task = 0
    for chunk in trace.chunks():
        for head, number, key, value in zip(*[iter(chunk)] * WORDS, strict=True):
            op, site = divmod(head, 1 << Layout.SITE_BITS)
            if op == Op.SWITCH:
                thread, task = number, value
                continue
            record: Record = {"event": _NAMES.get(op, op)}
            if op != Op.FREE:
                record |= {"thread": thread, "thread_name": tables.thread_name(thread)}
                record |= {"task": task} if task else {}
            record |= _operands(tables, op, number, key, value)
            if site in tables.sites:
                code, line = tables.sites[site], tables.span(site)[0]
                function = f"{code.module}.{code.name}"
                record |= {"function": function, "file": code.path, "line": line}
            yield record


def is_main_waiting(trace: Trace) -> bool:
    """Whether the last that the main thread did was to begin a wait with no time-out."""
    main = next(iter(trace.tables.threads), 0)
    thread, is_waiting, is_exiting = 0, False, False
    for chunk in trace.chunks():
        for head, number in zip(chunk[::WORDS], chunk[1::WORDS], strict=True):
            op = head >> Layout.SITE_BITS
            thread = number if op == Op.SWITCH else thread
            if thread == main and op not in _PART_OF_A_WAIT:
                is_waiting = op in (Op.REQUEST, Op.BLOCK)
                # Its wait for all other threads goes on through the exit handlers' own.
                is_exiting = is_waiting if op in (Op.BLOCK, Op.JOIN) and not number else is_exiting
    return is_waiting or is_exiting
