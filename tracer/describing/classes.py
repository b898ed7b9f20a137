"""Looks into classes without running their code, or that of their metaclasses.

So there is no `getattr`, `isinstance`, `==`, `in` or hashing on a class or an attribute of one.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from types import FunctionType, MemberDescriptorType, WrapperDescriptorType
from typing import Any

from atomicinfer.tracer.describing.bytecode import assigned_attributes
from atomicinfer.tracer.protocol import Shape, Trait

_OF_TYPE = vars(type)
_MODULE = "__module__"
_HEAP_TYPE = 1 << 9
_MAX_WRAPPERS = 3

_SHAPES = {
    "builtins.type": Shape.CLASS,
    "builtins.module": Shape.MODULE,
    "builtins.list": Shape.SEQUENCE,
    "builtins.bytearray": Shape.SEQUENCE,
    "collections.deque": Shape.SEQUENCE,
    "array.array": Shape.SEQUENCE,
    "builtins.dict": Shape.MAPPING,
    "builtins.set": Shape.SET,
    "builtins.cell": Shape.OBJECT,
    "_thread._local": Shape.THREAD_LOCAL,
    "_threading_local.local": Shape.THREAD_LOCAL,
    "threading.Condition": Shape.LOCK_WRAPPER,
    "multiprocessing.synchronize.SemLock": Shape.LOCK_WRAPPER,
    "multiprocessing.synchronize.Condition": Shape.LOCK_WRAPPER,
    "asyncio.locks.Condition": Shape.LOCK_WRAPPER,
    "_queue.SimpleQueue": Shape.OBJECT,
    "_contextvars.Context": Shape.OBJECT,
    "_contextvars.ContextVar": Shape.OBJECT,
    "gevent._gevent_clocal.local": Shape.THREAD_LOCAL,
    "asgiref.local.Local": Shape.THREAD_LOCAL,
    "gevent._gevent_c_abstract_linkable.AbstractLinkable": Shape.OBJECT,
    "gevent._gevent_cqueue.SimpleQueue": Shape.OBJECT,
    "gevent._gevent_cqueue.Queue": Shape.OBJECT,
    "gevent._gevent_cqueue.Channel": Shape.OBJECT,
    **dict.fromkeys(
        ("builtins.dict_keys", "builtins.dict_values", "builtins.dict_items"), Shape.VIEW
    ),
    "builtins.mappingproxy": Shape.VIEW,
}
_LOCKS = {
    "_thread.lock",
    "_thread.RLock",
    "_multiprocessing.SemLock",
    "threading.Semaphore",
    "asyncio.locks.Lock",
    "asyncio.locks.Semaphore",
    *(f"anyio._backends._asyncio.{name}" for name in ("Lock", "Semaphore", "CapacityLimiter")),
    "gevent._gevent_c_semaphore.Semaphore",
    "atomicinfer.runtime._views.locks.ViewLocks",
}
_ITERATOR_MODULES = {"builtins", "collections", "_collections", "itertools", "array"}
_SCANNERS = {
    *("builtins.list", "builtins.tuple", "builtins.set", "builtins.frozenset", "builtins.dict"),
    *("builtins.bytes", "builtins.bytearray", "builtins.str", "builtins.bool"),
    *("collections.deque", "collections.OrderedDict", "collections.Counter"),
}
_KINDS = {Shape.SEQUENCE: "sequence", Shape.MAPPING: "mapping", Shape.SET: "set"}
_KINDS |= {Shape.ARRAY: "array", Shape.HANDLE: "handle"}
_OWN_KINDS = {"builtins.cell": "cell", "builtins.generator": "generator"}
# By the methods that tell them.
_HANDLES = ("seek read", "sendall recv", "execute fetchone", "request getresponse", "seed random")
_CONTAINERS = {
    "add discard": Shape.SET,
    "__setitem__ keys": Shape.MAPPING,
    "__setitem__ append": Shape.SEQUENCE,
}


def _of_type(name: str, cls: type) -> Any:
    return _OF_TYPE[name].__get__(cls)


def order(cls: type) -> tuple[type, ...]:
    return _of_type("__mro__", cls) or (cls,)


def qualname(cls: type) -> str:
    return str.__str__(_of_type("__qualname__", cls))


def _namespace(cls: type) -> Any:
    """To look a name up in, if it has no odd keys. Iterating over it is not safe from threads."""
    return _of_type("__dict__", cls) or {}


def members(cls: type) -> dict[str, object]:
    own = _namespace(cls)
    if _has_odd_keys(cls):
        return {name: value for name, value in list(own.items()) if type(name) is str}
    return own.copy()  # type: ignore[no-any-return]


def module(cls: type) -> str:
    if not _of_type("__flags__", cls) & _HEAP_TYPE:
        return str(_of_type("__module__", cls))
    # It is nearly always the first, and a look-up could call the `__eq__` of another key.
    for key, name in islice(_namespace(cls).items(), 1):
        if key is _MODULE and type(name) is str:
            return name
    name = members(cls).get(_MODULE)
    return name if type(name) is str else "builtins"


def _full_name(cls: type, home: str) -> str:
    # A class made in globals without a __name__ claims to be built in, too.
    is_impostor = home == "builtins" and _of_type("__flags__", cls) & _HEAP_TYPE
    return "" if is_impostor else f"{home}.{qualname(cls)}"


def _has_odd_keys(cls: type) -> bool:
    """Whether looking a name up in the class could call the `__eq__` of a key."""
    if _of_type("__flags__", cls) & _HEAP_TYPE:
        for key in list(_namespace(cls)):
            if type(key) is not str:
                return True
    return False


def _definer(name: str, bases: Sequence[type]) -> type | None:
    """The first that has the name. None of them has odd keys."""
    for base in bases:
        if name in _namespace(base):
            return base
    return None


def _defines(names: str, bases: Sequence[type]) -> bool:
    for name in names.split():  # noqa: SIM110 - this compiles better
        if _definer(name, bases) is None:
            return False
    return True


def _library_container(cls: type) -> Shape | None:
    """The shape of a class such as WeakSet or UserDict, told by its methods."""
    if not (_defines("__len__", (cls,)) or _defines("__setitem__", (cls,))):
        return None
    for names, shape in _CONTAINERS.items():
        if _defines(f"__len__ __iter__ {names}", order(cls)):
            return shape
    return None


def _has_fields(cls: type) -> bool:
    return bool(_of_type("__dictoffset__", cls)) or any(
        type(value) is MemberDescriptorType
        for base in order(cls)
        if "__slots__" in _namespace(base)
        for value in members(base).values()
    )


def _shape(cls: type, names: list[str], foreign: list[type]) -> int:
    for base in order(cls):
        if _has_odd_keys(base):
            return Shape.VALUE
    traits = Trait.FILLS_GAPS if "collections.defaultdict" in names else 0
    for name in names:
        if name in _SHAPES:
            return _SHAPES[name] | traits
    has_fields = _has_fields(cls) or not _LOCKS.isdisjoint(names)
    for base in foreign if has_fields else ():
        if shape := _library_container(base):
            return shape | Trait.IN_PYTHON
    for methods in _HANDLES:
        if _defines(methods, foreign):
            return Shape.HANDLE
    # Anything else in that place, such as a proxy's descriptor, may lead to another object.
    definer = _definer("__setitem__", foreign)
    setter: type = type(None if definer is None else _namespace(definer).get("__setitem__"))
    if setter is FunctionType or setter is WrapperDescriptorType:
        is_indexer = any(name.endswith("IndexerBase") for name in names)
        return Shape.ARRAY | (Trait.INDEXER if is_indexer else 0)
    if has_fields:
        return Shape.OBJECT
    is_iterator = module(cls) in _ITERATOR_MODULES and "__next__" in _namespace(cls)
    return Shape.VIEW if is_iterator else Shape.VALUE


def shape_and_kind(cls: type, is_traced: Callable[[str], bool]) -> tuple[int, str]:
    """The Shape of the instances with their Traits, and what the analysis must know of them.

    `is_traced` takes a module's name.
    """
    homes = [(base, module(base)) for base in order(cls)]
    names = [_full_name(base, home) for base, home in homes]
    traced = set(filter(is_traced, {home for _, home in homes}))
    shape = _shape(cls, names, [base for base, home in homes if home not in traced])
    own = _full_name(cls, module(cls))
    kind = _OWN_KINDS.get(own) or _KINDS.get(Shape(shape & 15), "object")
    shape |= Trait.SCANS_ARGUMENT if own in _SCANNERS else 0
    return shape, kind if _LOCKS.isdisjoint(names) else "lock"


def is_value(cls: type) -> bool:
    for base in order(cls):
        own = members(base) if _has_odd_keys(base) else _namespace(base)
        if "__hash__" in own:
            is_record = base is object or base is tuple or base is frozenset  # of anything at all
            return not is_record and own.get("__hash__") is not None and "__eq__" in own
    return False


def _functions(value: object, depth: int) -> list[FunctionType]:
    """The functions behind a method, a property, or the usual wrappers of decorators."""
    found: list[FunctionType] = []
    inner: list[object] = []
    if type(value) is FunctionType:
        found.append(value)
        for cell in value.__closure__ or ():
            try:
                inner.append(cell.cell_contents)
            except ValueError:
                continue
    elif type(value) is property:
        inner = [value.fget, value.fset]
    elif type(value) is classmethod or type(value) is staticmethod:
        inner = [value.__func__]
    for each in inner if depth < _MAX_WRAPPERS else ():
        found += _functions(each, depth + 1)
    return found


def declared_fields(cls: type) -> list[str]:
    """The fields that this class's own body or methods assign."""
    if not _of_type("__flags__", cls) & _HEAP_TYPE:
        return []
    own = members(cls)
    fields: set[str] = set()
    for name, value in own.items():
        functions = _functions(value, 0)
        if not functions and not name.endswith("__"):
            fields.add(name)
        for function in functions:
            fields.update(assigned_attributes(function.__code__))
    generated = own.get("__dataclass_fields__")  # its annotations may be yet to be computed
    if type(generated) is dict:
        fields.update(name for name in generated if type(name) is str)
    return sorted(fields)
