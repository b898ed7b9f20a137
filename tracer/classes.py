"""Looks into classes without running their code, or that of their metaclasses.

So there is no `getattr`, `isinstance`, `==`, `in` or hashing on a class or an attribute of one.
"""

from collections.abc import Callable, Iterator
from types import FunctionType, MemberDescriptorType, WrapperDescriptorType
from typing import Any

from atomicinfer.tracer.bytecode import assigned_attributes
from atomicinfer.tracer.protocol import Shape, Trait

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
    "threading.Condition": Shape.LOCK_WRAPPER,
    "multiprocessing.synchronize.SemLock": Shape.LOCK_WRAPPER,
    "multiprocessing.synchronize.Condition": Shape.LOCK_WRAPPER,
    "asyncio.locks.Condition": Shape.LOCK_WRAPPER,
    "_queue.SimpleQueue": Shape.OBJECT,
    "_contextvars.Context": Shape.OBJECT,
    "gevent._gevent_clocal.local": Shape.THREAD_LOCAL,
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
_HANDLES = (
    {"seek", "read"},
    {"sendall", "recv"},
    {"execute", "fetchone"},
    {"request", "getresponse"},
    {"seed", "random"},
)


def _of_type(name: str, cls: type) -> Any:
    return vars(type)[name].__get__(cls)


def order(cls: type) -> tuple[type, ...]:
    return _of_type("__mro__", cls) or (cls,)


def qualname(cls: type) -> str:
    return str.__str__(_of_type("__qualname__", cls))


def members(cls: type) -> dict[str, object]:
    found = list((_of_type("__dict__", cls) or {}).items())
    return {name: value for name, value in found if type(name) is str}


def module(cls: type) -> str:
    is_heap = _of_type("__flags__", cls) & _HEAP_TYPE
    name = members(cls).get("__module__") if is_heap else _of_type("__module__", cls)
    return name if type(name) is str else "builtins"


def _full_name(cls: type) -> str:
    # A class made in globals without a __name__ claims to be built in, too.
    is_impostor = _of_type("__flags__", cls) & _HEAP_TYPE and module(cls) == "builtins"
    return "" if is_impostor else f"{module(cls)}.{qualname(cls)}"


def _has_odd_keys(cls: type) -> bool:
    """Whether looking a name up in the class could call the `__eq__` of a key."""
    return any(type(key) is not str for key in list(_of_type("__dict__", cls) or ()))


def _library_container(cls: type) -> Shape | None:
    """The shape of a class such as WeakSet or UserDict, told by its methods."""
    names = {name for base in order(cls) for name in members(base)}
    if "__len__" not in members(cls) or "__iter__" not in names:
        return None
    if {"add", "discard"} <= names:
        return Shape.SET
    if "__setitem__" in names and ("keys" in names or "append" in names):
        return Shape.MAPPING if "keys" in names else Shape.SEQUENCE
    return None


def _has_fields(cls: type) -> bool:
    return bool(_of_type("__dictoffset__", cls)) or any(
        type(value) is MemberDescriptorType
        for base in order(cls)
        if "__slots__" in members(base)
        for value in members(base).values()
    )


def _shape(cls: type, is_traced: Callable[[str], bool]) -> int:
    if any(map(_has_odd_keys, order(cls))):
        return Shape.VALUE
    names = [_full_name(base) for base in order(cls)]
    traits = Trait.FILLS_GAPS if "collections.defaultdict" in names else 0
    for name in names:
        if name in _SHAPES:
            return _SHAPES[name] | traits
    foreign = [base for base in order(cls) if not is_traced(module(base))]
    has_fields = _has_fields(cls) or not _LOCKS.isdisjoint(names)
    for base in foreign if has_fields else ():
        if shape := _library_container(base):
            return shape | Trait.IN_PYTHON
    methods = {name: value for base in foreign[::-1] for name, value in members(base).items()}
    if any(wanted <= methods.keys() for wanted in _HANDLES):
        return Shape.HANDLE
    # Anything else in that place, such as a proxy's descriptor, may lead to another object.
    setter = type(methods.get("__setitem__"))
    if setter is FunctionType or setter is WrapperDescriptorType:
        is_indexer = any(name.endswith("IndexerBase") for name in names)
        return Shape.ARRAY | (Trait.INDEXER if is_indexer else 0)
    if has_fields:
        return Shape.OBJECT
    is_iterator = module(cls) in _ITERATOR_MODULES and "__next__" in members(cls)
    return Shape.VIEW if is_iterator else Shape.VALUE


def shape(cls: type, is_traced: Callable[[str], bool]) -> int:
    """The Shape of the instances, and their Traits. `is_traced` takes a module's name."""
    return _shape(cls, is_traced) | (Trait.SCANS_ARGUMENT if _full_name(cls) in _SCANNERS else 0)


def kind(cls: type, shape: int) -> str:
    """What the analysis must know of the instances."""
    names = {_full_name(base) for base in order(cls)}
    if names & _LOCKS:
        return "lock"
    return _OWN_KINDS.get(_full_name(cls)) or _KINDS.get(Shape(shape & 15), "object")


def is_value(cls: type) -> bool:
    owner = next((base for base in order(cls) if "__hash__" in members(base)), object)
    own = members(owner)
    is_record = owner is object or owner is tuple or owner is frozenset  # of anything at all
    return not is_record and own["__hash__"] is not None and "__eq__" in own


def _functions(value: object, depth: int = 0) -> Iterator[FunctionType]:
    """The functions behind a method, a property, or the usual wrappers of decorators."""
    inner: list[object] = []
    if type(value) is FunctionType:
        yield value
        for cell in value.__closure__ or ():
            try:
                inner.append(cell.cell_contents)
            except ValueError:
                continue
    elif type(value) is property:
        inner = [value.fget, value.fset]
    elif type(value) is classmethod or type(value) is staticmethod:
        inner = [value.__func__]
    if depth < _MAX_WRAPPERS:
        for each in inner:
            yield from _functions(each, depth + 1)


def declared_fields(cls: type) -> list[str]:
    """The fields that this class's own body or methods assign."""
    if not _of_type("__flags__", cls) & _HEAP_TYPE:
        return []
    own = members(cls)
    fields: set[str] = set()
    for name, value in own.items():
        functions = list(_functions(value))
        if not functions and not name.endswith("__"):
            fields.add(name)
        for function in functions:
            fields.update(assigned_attributes(function.__code__))
    generated = own.get("__dataclass_fields__")  # its annotations may be yet to be computed
    if type(generated) is dict:
        fields.update(name for name in generated if type(name) is str)
    return sorted(fields)
