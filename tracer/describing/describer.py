"""The Python half of the probe: answers its questions and writes the trace's notes.

The probe calls these methods from any thread, in the middle of the program's instructions. They
import nothing, take no lock, run none of the program's code, and keep none of its objects.
"""

import sys
from collections.abc import Callable
from itertools import count
from json.encoder import c_make_encoder, encode_basestring_ascii  # type: ignore[attr-defined]
from types import CodeType, FrameType, ModuleType, TracebackType
from typing import Any

from atomicinfer.tracefile.names import is_tests
from atomicinfer.tracer import _probe
from atomicinfer.tracer.describing import bytecode, classes, effects, primitives, sites
from atomicinfer.tracer.describing.backend import Backend
from atomicinfer.tracer.describing.bytecode import Instruction, Reader
from atomicinfer.tracer.describing.naming import Names
from atomicinfer.tracer.describing.schedulers import Schedulers
from atomicinfer.tracer.describing.selection import Selection
from atomicinfer.tracer.describing.services import requests
from atomicinfer.tracer.describing.services.stores import Query, Stores
from atomicinfer.tracer.describing.sourceless import may_be_too_new, outline
from atomicinfer.tracer.launching import children
from atomicinfer.tracer.protocol import CodeTable, Effect, Role
from atomicinfer.tracer.settings import Settings

Namespace = dict[str, object]

_COMPREHENSIONS = ("<listcomp>", "<setcomp>", "<dictcomp>")
_SUSPENDS = 0x20 | 0x80 | 0x200  # generator, coroutine, asynchronous generator
_MAINS = ("__main__", "__mp_main__")
_HELPER_MODULES = sys.stdlib_module_names | {"atomicinfer"}

# JSONEncoder would make this anew for each note.
_encode = c_make_encoder(None, None, encode_basestring_ascii, None, ":", ",", False, False, True)
_namespace_of: Callable[[object], Namespace] = vars(ModuleType)["__dict__"].__get__


def write_note(
    kind: str, fields: dict[str, object], encoded: str = "", *, inherited: bool = True
) -> None:
    """`encoded` has more fields, as JSON with a comma after each.

    A forked child numbers its objects and threads anew, so it inherits no notes on them.
    """
    _probe.note(f'{{"note":"{kind}",{encoded}{"".join(_encode(fields, 0))[1:]}\n', inherited)


def _text(namespace: Namespace, name: str) -> str:
    value = dict.get(namespace, name)
    return value if type(value) is str else ""


def module_name(namespace: Namespace) -> str:
    """A script goes by its file's stem, and a module run with -m by its own name."""
    name = _text(namespace, "__name__")
    if name not in _MAINS:
        return name or "<unknown>"
    spec = dict.get(namespace, "__spec__")
    if classes.qualname(type(spec)) == "ModuleSpec" and type(vars(spec).get("name")) is str:
        return _text(vars(spec), "name")
    file = _text(namespace, "__file__").rpartition("/")[2]
    return file.rpartition(".")[0] or file or name


def _loaded(name: str) -> Namespace:
    module = sys.modules.get(name)
    # Unlike isinstance, this asks nothing of the object or its metaclass.
    is_module = type.__subclasscheck__(ModuleType, type(module))
    return _namespace_of(module) if is_module else {"__name__": name}


def _is_bound(cls: type, home: str) -> bool:
    """A nested class counts if the one around it is there."""
    name, dot, rest = classes.qualname(cls).partition(".")
    found = dict.get(_loaded(home), name)
    return found is cls or (bool(dot) and found is not None and "<locals>" not in rest)


def _programs_frames(error: BaseException) -> TracebackType | None:
    """The part of the traceback that is in a signal handler, if one raised the error."""
    traceback = error.__traceback__
    while traceback:
        if _text(traceback.tb_frame.f_globals, "__name__").split(".")[0] not in _HELPER_MODULES:
            break
        traceback = traceback.tb_next
    return traceback


def _read_source(path: str, absolute: str, namespace: Namespace) -> bytes | None:
    loader = dict.get(namespace, "__loader__")
    if classes.module(type(loader)) != "zipimport":
        return _probe.read_file(absolute)
    try:
        return bytes(loader.get_data(path))  # type: ignore[attr-defined]
    except (OSError, ValueError) as error:
        if _programs_frames(error):
            raise
        return None


class Describer:
    def __init__(self, settings: Settings, backend: Backend) -> None:
        self.names = Names(write_note)
        self.name_id = self.names.number
        self._selection = Selection(settings)
        self._stderr = settings.stderr
        self._backend = backend
        self._caveats: set[str] = set()
        self._schedulers = Schedulers(self._caution)
        self._stores = Stores(write_note, self._caution)
        self._site_ids = count(1)
        self._generated: set[int] = set()
        self._is_readable: dict[str, bool] = {}

    def prepare(self) -> None:
        """The probe is ready, and the program has not begun."""

    def describe_code(self, code: CodeType, namespace: Namespace) -> CodeTable:
        module = module_name(namespace)
        path = str.__str__(code.co_filename)
        qualname = str.__str__(code.co_qualname)
        self._schedulers.notice(module, qualname)
        # Generated code, such as a dataclass's, belongs to its module.
        home = path if path.endswith(".py") else _text(namespace, "__file__") or path
        traced = self._selection.traces(module, home)
        if module == "<unknown>" and path.startswith("<"):
            traced = traced or self._was_made_by_traced(code)
        elif module == "<unknown>" and not path.endswith(".py"):
            traced = False  # a template's code, which names a file that is not its source
        role = primitives.role(module, qualname, traced=traced)
        if not traced and code.co_name in effects.METHOD_NAMES and not code.co_flags & _SUSPENDS:
            is_trusted = module.partition(".")[0] in sys.stdlib_module_names
            role |= Role.STEPS if bytecode.has_steps(code, is_trusted=is_trusted) else 0
        watches = primitives.watches(module, code, traced) or self._stores.watches(module, code)
        table = CodeTable(role, watches or requests.watches(module, code))
        if traced:
            self.names.learn_code(code)
            try:
                reader = Reader(code, self.name_id)
                instructions = reader.instructions(namespace, self._backend.is_alone())
                self._backend.hook(code, True)
            except (LookupError, ValueError, SystemError) as error:
                if _programs_frames(error):
                    raise
                _probe.problem(f"the bytecode of {module}.{qualname} cannot be read", False)
                return table
            path = self._note_source(home if path.startswith("<frozen ") else path, namespace)
            entry, by_position = self._note_code(code, module, path, instructions)
            role |= Role.TRACED | (Role.INLINE if code.co_name in _COMPREHENSIONS else 0)
            role |= Role.RESUMES if code.co_flags & _SUSPENDS and code.co_name != "<genexpr>" else 0
            role |= Role.TESTS if is_tests(module) else 0
            fields = tuple(map(Instruction.fields, instructions))
            table = CodeTable(role, table.watches, entry, by_position, fields)
        elif table.watches:
            self._backend.hook(code, False)
        return table

    def _was_made_by_traced(self, code: CodeType) -> bool:
        """Of code that `exec` runs in a namespace of its own, and the functions in it."""
        is_traced = id(code) in self._generated
        frame: FrameType | None = sys._getframe() if code.co_name == "<module>" else None
        while frame and frame.f_code is not code:
            frame = frame.f_back
        if frame and frame.f_back:
            names = frame.f_back.f_globals
            is_traced = self._selection.traces(module_name(names), _text(names, "__file__"))
        inner = {id(each) for each in code.co_consts if type(each) is CodeType}
        (self._generated.update if is_traced else self._generated.difference_update)(inner)
        return is_traced

    def _note_source(self, path: str, namespace: Namespace) -> str:
        absolute = self._selection.absolute(path)
        if absolute not in self._is_readable and not path.startswith("<"):
            if (source := _read_source(path, absolute, namespace)) is not None:
                # The bytes as they are; the reader minds the coding line.
                write_note("source", {"path": absolute, "latin1": source.decode("latin-1")})
            self._is_readable[absolute] = source is not None and not may_be_too_new(source)
        return absolute

    def _note_code(
        self, code: CodeType, module: str, path: str, instructions: list[Instruction]
    ) -> tuple[int, tuple[int, ...]]:
        entry, by_position, spans = sites.number(code, instructions, self._site_ids)
        fields: dict[str, object] = {
            "entry": entry,
            "module": module,
            "name": code.co_qualname,
            "path": path,
            "line": code.co_firstlineno,
            "parameters": code.co_varnames[: code.co_argcount + code.co_kwonlyargcount],
            "cells": code.co_cellvars,
            "is_body": not code.co_flags & bytecode.OPTIMIZED,
            "suspends": bool(code.co_flags & _SUSPENDS),
        }
        # What dataclasses and the like generate is plentiful, and only copies and compares.
        is_boilerplate = path.startswith("<") and code.co_name.endswith(("__", ">"))
        if not self._is_readable.get(path) and not is_boilerplate:
            fields["outline"] = outline(code, by_position)
        write_note("code", fields, f'"sites":{spans},')
        return entry, by_position

    def _traces_module(self, name: str) -> bool:
        namespace = _loaded(name)
        return self._selection.traces(module_name(namespace), _text(namespace, "__file__"))

    def describe_class(self, cls: type, number: int) -> int:
        self._schedulers.look_around()
        shape, kind = classes.shape_and_kind(cls, self._traces_module)
        home = classes.module(cls)
        declared = classes.declared_fields(cls)
        fields = {
            "id": number,
            "module": module_name(_loaded(home)) if home in _MAINS else home,
            "name": classes.qualname(cls),
            "kind": kind,
            "bases": [_probe.class_id(base) for base in classes.order(cls) if base is not cls],
            "fields": declared,
            "is_value": classes.is_value(cls),
            "is_bound": _is_bound(cls, home),
        }
        self.names.learn([*classes.members(cls), *declared])
        write_note("class", fields, inherited=False)
        return shape

    def describe_module(self, namespace: Namespace, number: int) -> None:
        write_note("module", {"id": number, "name": module_name(namespace)}, inherited=False)

    def describe_thread(self, number: int, name: str) -> None:
        write_note("thread", {"id": number, "name": name}, inherited=False)

    def describe_child(self, thread: int) -> None:
        """This process has just been forked."""
        self.describe_thread(thread, "MainThread")
        self._stores.forget_classes()

    def describe_task(self, number: int, name: str) -> None:
        write_note("task", {"id": number, "name": name}, inherited=False)

    def is_running(self, loop: Any) -> bool:
        return bool(loop.is_running())

    def describe_call(self, shape: int, module: Namespace | None, name: bytes) -> Effect | None:
        text = name.decode("latin-1")
        if module is None:
            return effects.of_method(shape, text)
        return effects.of_function(_text(module, "__name__"), text)

    def find_state(self, index: int, manager: type) -> tuple[Namespace, int]:
        """The module and the field for a state of the process, which `manager` may be changing."""
        is_error = classes.qualname(manager) == "redirect_stderr"
        module, _, name = ("sys.stderr" if is_error else effects.STATES[index]).partition(".")
        return _loaded(module), self.spell(name)

    def spell(self, name: str) -> int:
        """Number a name that is known to be code's, and not data."""
        self.names.learn([name])
        return self.name_id(name)

    def _caution(self, text: str) -> bool:
        """Whether it is news."""
        if text in self._caveats:
            return False
        self._caveats.add(text)
        write_note("caveat", {"text": text}, inherited=False)
        return True

    def describe_queries(self, result: object) -> list[Query]:
        return self._stores.of_client(sys._getframe(1), result)

    def describe_sqlite(self, receiver: object, name: str, *arguments: object) -> list[Query]:
        return self._stores.of_sqlite(sys._getframe().f_back, receiver, name, arguments)

    def check_child(self, command: object, environment: object) -> None:
        cause = children.obstacle(command, environment)
        if cause and self._caution(text := f"a Python child was not recorded: {cause}"):
            _probe.warn(text, self._stderr)

    def disown(self, error: BaseException, repeated: bool) -> bool:
        """Whether `error` is the program's: a signal handler's, or one sent by another thread.

        If so, our frames are taken off its traceback; if not, recording stops. One that was sent
        looks like a fault of ours, but does not come again when the method is called again.
        """
        traceback = _programs_frames(error)
        is_fault = isinstance(error, Exception if repeated else MemoryError)
        if traceback is None and is_fault:
            cause = f"{type(error).__name__}: {error}"
            _probe.problem(f"recording stopped: a fault in the recorder ({cause})", True)
            return False
        error.__traceback__ = traceback
        return True
