"""The decorators that make a function an attribute: computed on demand, and memoised."""

import inspect
from collections.abc import Callable, Hashable
from functools import partial, wraps
from inspect import Parameter
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from .._frames import transparent
from .._sets.units import _Decorator, check_names
from .fixpoint import UNWOUND, evaluate
from .store import Cell, Store, store_of
from .trees import ancestors, subtree

_P = ParamSpec("_P")
_R = TypeVar("_R")
_S = TypeVar("_S")

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


class _Collector(Protocol):
    def __call__(
        self, function: Callable[Concatenate[_S, list[Any], _P], _R], /
    ) -> Callable[Concatenate[_S, _P], _R]: ...


def memoised(function: Callable[_P, _R], /) -> Callable[_P, _R]:
    """Keep the result for each instance and list of arguments.

    No lock is held while it is computed. Threads that race may each compute it, but they all get
    the first result to be published. An exception is not kept.
    """
    _check("@memoised", function)
    return _attribute(function)


def circular(bottom: object) -> _Decorator:
    """Memoise an attribute that may depend on itself, as the least fixed point above `bottom`.

    The equations on a cycle must be monotonic, and their values able to rise only finitely often.
    """
    if inspect.isfunction(bottom):
        raise TypeError("@circular needs a bottom value, as in @circular(False)")

    def decorate(function: Callable[_P, _R], /) -> Callable[_P, _R]:
        _check("@circular", function)
        return _attribute(function, bottom, is_circular=True)

    return decorate


def inherited(parent: str, equation: str) -> _Decorator:
    """Memoise what the nearest ancestor's method `equation` gives for its child.

    `parent` names the link to a node's parent. An equation passes by returning `NotImplemented`,
    and the decorated method gives the value if no ancestor does.
    """
    check_names("@inherited", (parent, equation))

    def decorate(function: Callable[_P, _R], /) -> Callable[_P, _R]:
        _check("@inherited", function, "self")

        @wraps(function)
        @transparent
        def compute(node: Any, /, *args: Any, **kwargs: Any) -> Any:
            for ancestor, child in ancestors(node, parent):
                if define := getattr(ancestor, equation, None):
                    value = define(child, *args, **kwargs)
                    if value is not NotImplemented:
                        return value
            return function(node, *args, **kwargs)

        return _attribute(compute)

    return decorate


def collection(children: str, contribution: str) -> _Collector:
    """Memoise what the decorated method makes of the contributions from a node's subtree.

    `children` names the link to a node's children. Each node that has a method `contribution` gives
    an iterable. The decorated method gets all their items in a list, which its callers leave out.
    """
    check_names("@collection", (children, contribution))

    def decorate(function: Callable[..., Any], /) -> Callable[..., Any]:
        _check("@collection", function, "self", "the list of contributions")

        @wraps(function)
        @transparent
        def compute(root: Any, /, *args: Any, **kwargs: Any) -> Any:
            items: list[Any] = []
            for node in subtree(root, children):
                if contribute := getattr(node, contribution, None):
                    items += contribute(*args, **kwargs)
            return function(root, items, *args, **kwargs)

        signature = inspect.signature(function)
        receiver, _, *rest = signature.parameters.values()
        vars(compute)["__signature__"] = signature.replace(parameters=[receiver, *rest])
        return _attribute(compute)

    return decorate


def _check(decorator: str, function: object, *leading: str) -> None:
    if not inspect.isfunction(function):
        raise TypeError(
            f"{decorator} decorates a function, not a {type(function).__name__}; put it directly"
            " above the def"
        )
    name = function.__qualname__
    suspends = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
    if function.__code__.co_flags & suspends:
        raise TypeError(
            f"{name} cannot be {decorator}, because a generator or coroutine runs only once;"
            " return a finished value, such as a tuple"
        )
    parameters = inspect.signature(function).parameters.values()
    if sum(each.kind in _POSITIONAL for each in parameters) < len(leading):
        raise TypeError(f"{name} is {decorator}, so it must take {' and '.join(leading)}")


def _attribute(
    function: Callable[..., Any], bottom: object = None, *, is_circular: bool = False
) -> Callable[..., Any]:
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    arity = len(parameters) if all(each.kind in _POSITIONAL for each in parameters) else None
    has_self = bool(parameters) and parameters[0].name == "self"
    scope = function.__qualname__.rpartition(".")[0]
    in_class = bool(scope) and not scope.endswith("<locals>")
    shared = Store()  # for calls without an instance

    def is_instance(first: object) -> bool:
        return in_class and any(cls.__qualname__ == scope for cls in type(first).__mro__)

    @wraps(function)
    @transparent
    def attribute(*args: Any, **kwargs: Any) -> Any:
        if kwargs or len(args) != arity:  # one key, however the call is spelled
            try:
                bound = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{function.__qualname__}(): {error}") from None
            bound.apply_defaults()
            args, kwargs = bound.args, bound.kwargs
        named = frozenset(kwargs.items()) if kwargs else None
        # The key has the function, not its name, so that an override can call `super()`.
        if args and (has_self or is_instance(args[0])):
            cells = store_of(args[0]).cells
            key: Hashable = (function, args[1:], named)
        else:
            cells, key = shared.cells, (args, named)
        cell = cells.get(key) or cells.setdefault(key, Cell(bottom))
        value, done = cell.state
        if done and not UNWOUND:
            return value
        return evaluate(cell, partial(function, *args, **kwargs), is_circular)

    return attribute
