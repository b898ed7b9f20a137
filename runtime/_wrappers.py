"""Writes the function that stands in for a unit of work.

It is compiled with the parameters of the original, because passing `*args` and `**kwargs` on would
cost more than the locking does.
"""

import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from types import CodeType, FunctionType
from typing import Any

from ._locks import give_back
from ._state import STATES

# See _locks.py for why the acquire is inside the `try`.
_QUICK = """
    try:
        _ai_lock = _ai_states[_ai_id({receiver})].quick[_ai_key]
    except _ai_KeyError:
        pass
    else:
        try:
            _ai_lock.raw.acquire()
            if _ai_lock.into is None:
                return _ai_function({arguments})
        finally:
            if _ai_lock.into is None:
                try:
                    _ai_lock.raw.release()
                except _ai_RuntimeError:
                    pass  # interrupted while waiting
            else:
                _ai_give_back([_ai_lock])
"""

_GENERAL = """
    _ai_hold = _ai_prepare({subjects})
    try:
        _ai_hold.begin()
        _ai_completed = False
        try:
            _ai_result = _ai_function({arguments})
            _ai_completed = True
            return _ai_result
        finally:
            _ai_hold.end(_ai_completed)
    finally:
        try:
            _ai_give_back(_ai_hold.held)
        finally:
            if _ai_hold.held:
                _ai_give_back(_ai_hold.held)
"""

_PASSED = {
    Parameter.VAR_POSITIONAL: "*{0}",
    Parameter.KEYWORD_ONLY: "{0}={0}",
    Parameter.VAR_KEYWORD: "**{0}",
}


def wrap(
    function: Callable[..., Any],
    subjects: list[str],
    prepare: Callable[..., object],
    key: str | None,
) -> Any:
    """A function that calls `function` within the hold that `prepare` makes.

    `prepare` gets the arguments for the parameters `subjects`. With a `key`, the wrapper first
    looks for a lock under that key in the `State.quick` of the first subject.
    """
    signature = inspect.signature(function)
    direct = isinstance(function, FunctionType) and not (
        hasattr(function, "__wrapped__") or hasattr(function, "__signature__")
    )
    if direct:
        bare = [
            each.replace(default=Parameter.empty, annotation=Parameter.empty)
            for each in signature.parameters.values()
        ]
        parameters = str(inspect.Signature(bare))
        arguments = ", ".join(_PASSED.get(each.kind, "{0}").format(each.name) for each in bare)
        values = ", ".join(subjects)
    else:
        # Another decorator is in between, and may care how the arguments were passed.
        parameters, arguments, values = (
            "(*args, **kwargs)",
            "*args, **kwargs",
            "*_ai_find(args, kwargs)",
        )
    body = _GENERAL if key is None or not direct else _QUICK + _GENERAL
    body = body.format(receiver=subjects[0], subjects=values, arguments=arguments)
    namespace: dict[str, Any] = {
        "__name__": __name__,
        "_ai_KeyError": KeyError,
        "_ai_RuntimeError": RuntimeError,
        "_ai_find": functools.partial(_find, signature, subjects),
        "_ai_function": function,
        "_ai_give_back": give_back,
        "_ai_id": id,
        "_ai_key": key,
        "_ai_prepare": prepare,
        "_ai_states": STATES,
    }
    exec(_compile(f"def unit_of_work{parameters}:{body}"), namespace)
    wrapper = namespace.pop("unit_of_work")
    wrapper.__code__ = wrapper.__code__.replace()  # its own, since inline caches live there
    if direct:
        wrapper.__defaults__ = function.__defaults__
        wrapper.__kwdefaults__ = function.__kwdefaults__
    return functools.update_wrapper(wrapper, function)


@functools.lru_cache(maxsize=256)
def _compile(source: str) -> CodeType:
    return compile(source, "<atomicinfer.runtime>", "exec")


def _find(
    signature: inspect.Signature,
    names: list[str],
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> list[object]:
    # Not Signature.bind: the decorator in between may take more or fewer arguments.
    positional = [
        name for name, each in signature.parameters.items() if each.kind < Parameter.VAR_POSITIONAL
    ]
    given = kwargs | dict(zip(positional, args, strict=False))
    return [given.get(name, signature.parameters[name].default) for name in names]
