"""Writes the function that stands in for a unit of work.

It is compiled with the parameters of the original, because passing `*args` and `**kwargs` on would
cost more than the locking does.
"""

import functools
import inspect
import sys
from _thread import get_ident
from collections.abc import Callable
from inspect import Parameter
from textwrap import indent
from types import CodeType, FunctionType
from typing import Any, Self

from .._classes.state import STATES, state_of
from .._frames import WRAPPER
from .._guards.monitor import EVALUATING, Call
from .._views.locks import Request
from .._waits import wait_for_set
from .aliases import link_new_elements
from .locks import SetLock, give_back
from .snapshots import Containers

MONITORED = "monitored"  # the key in `State.quick` for guarded methods


class WithElements(tuple[()]):
    """In `State.quick`, for a set with aliased elements. Empty, so other short cuts pass it by."""

    locks: tuple[SetLock, ...]
    containers: Containers

    def __new__(cls, locks: tuple[SetLock, ...], containers: Containers) -> Self:
        new = super().__new__(cls)
        new.locks, new.containers = locks, containers
        return new


# Short cuts for objects that need only the locks of sets. They fall through to the general way
# on first use, after an alias, or to back off. See locks.py for the order of the steps.
_LOOK_UP = """
    try:
        _ai_locks = {locks}
    except _ai_KeyError:
        _ai_locks = ()
"""

# Only a thread that has to wait pays for saying so. But the recorder predicts no deadlock at a lock
# that was merely tried, so it is shown the wait.
_ACQUIRE = """\
if "atomicinfer.tracer._probe" in _ai_modules or not _ai_lock.raw.acquire(False):
    _ai_wait(_ai_lock.raw)"""

_RELEASE = """\
if {0}.into is None:
    try:
        {0}.raw.release()
    except _ai_RuntimeError:
        pass  # it was never got
    finally:
        if {0}.waiters and not {0}.raw._is_owned():
            {0}.wake()
else:
    _ai_give_back([{0}])"""

_ONE_OR_TWO_LOCKS = f"""
    if (_ai_count := _ai_len(_ai_locks)) == 1:
        _ai_lock = _ai_locks[0]
        try:
{indent(_ACQUIRE, " " * 12)}
            if _ai_lock.into is None:
                return _ai_function({{arguments}})
        finally:
{indent(_RELEASE.format("_ai_lock"), " " * 12)}
    elif _ai_count == 2:
        _ai_lock, _ai_second = _ai_locks
        try:
{indent(_ACQUIRE, " " * 12)}
            if _ai_lock.into is None and _ai_second.into is None:
                try:
                    if _ai_second.raw.acquire(False) and _ai_second.into is None:
                        return _ai_function({{arguments}})
                finally:
{indent(_RELEASE.format("_ai_second"), " " * 20)}
        finally:
{indent(_RELEASE.format("_ai_lock"), " " * 12)}
"""

_SEARCH = """\
try:
    _ai_same = _ai_containers.snapshot().copies == _ai_containers.read({subjects})
except _ai_Exception:
    _ai_same = False
if _ai_same is not True:
    _ai_search({subjects}, _ai_state_of({subjects}))"""

_ELEMENTS = f"""
    elif _ai_type(_ai_locks) is _ai_WithElements:
        _ai_containers = _ai_locks.containers
        _ai_locks = _ai_locks.locks
        _ai_lock = _ai_locks[0]
        try:
{indent(_ACQUIRE, " " * 12)}
            if _ai_lock.into is None:
{indent(_SEARCH, " " * 16)}
                try:
                    return _ai_function({{arguments}})
                finally:
{indent(_SEARCH, " " * 20)}
        finally:
{indent(_RELEASE.format("_ai_lock"), " " * 12)}
"""

_SEVERAL_LOCKS = f"""
    elif _ai_count:
        _ai_held = []
        _ai_blocking = True
        try:
            for _ai_lock in _ai_locks:
                if _ai_lock.into is not None:
                    break
                _ai_held += (_ai_lock,)
                if _ai_blocking:
{indent(_ACQUIRE, " " * 20)}
                elif not _ai_lock.raw.acquire(False):
                    break
                if _ai_lock.into is not None:
                    break
                _ai_blocking = False
            else:
                _ai_result = _ai_function({{arguments}})
                while _ai_held and (_ai_lock := _ai_held[-1]).into is None:
                    if _ai_lock.waiters:
                        break
                    del _ai_held[-1]
                    _ai_lock.raw.release()
                return _ai_result
        finally:
            if _ai_held:
                try:
                    _ai_give_back(_ai_held)
                finally:
                    _ai_give_back(_ai_held)
"""

# Only for an outermost call, so there is no enclosing call to restore.
_MONITORED = """
    try:
        _ai_state = _ai_states[_ai_id({subjects})]
        _ai_locks = _ai_state.quick[_ai_monitored]
    except _ai_KeyError:
        _ai_locks = ()
    if _ai_locks and not (_ai_lock := _ai_locks[0]).raw._is_owned():
        _ai_monitor = _ai_state.monitor
        _ai_thread = _ai_get_ident()
        _ai_running = _ai_monitor.running
        try:
{acquire}
            if _ai_lock.into is None:
                try:
                    _ai_running[_ai_thread] = _ai_evaluating
                    _ai_predicate = _ai_monitor.predicates.get(_ai_method)
                    if _ai_predicate is not None and _ai_predicate({subjects}):
                        _ai_running[_ai_thread] = _ai_call
                    else:
                        _ai_monitor.enter({subjects}, _ai_call, _ai_locks, [_ai_lock])
                    _ai_result = _ai_function({arguments})
                    if _ai_monitor.history is not None:
                        _ai_monitor.record({subjects}, _ai_call)
                    return _ai_result
                finally:
                    _ai_running.pop(_ai_thread, None)
        finally:
""" + indent(_RELEASE.format("_ai_lock"), " " * 12)

# Only while no thread, not even this one, holds or awaits a view of the object.
_SOLE_VIEW = """
    try:
        _ai_views, _ai_modes, _ai_wanted = {locks}
    except _ai_KeyError:
        _ai_views = None
    if _ai_views is not None and not (_ai_requests := _ai_views.requests):
        _ai_request = _ai_new(_ai_Request)
        _ai_request.wanted = _ai_wanted
        _ai_request.thread = _ai_get_ident()
        _ai_request.granted = False
        try:
            _ai_requests[_ai_request] = _ai_modes
            if _ai_len(_ai_requests) == 1:
                _ai_request.granted = True
                _ai_views.taken()
                try:
                    return _ai_function({arguments})
                finally:
                    _ai_views.released()
        finally:
            _ai_request.granted = False
            del _ai_requests[_ai_request]
            if _ai_requests:
                try:
                    _ai_request.release()  # wakes those that came meanwhile
                except _ai_BaseException:
                    _ai_request.release()
                    raise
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

_PASSED: dict[int, str] = {
    Parameter.VAR_POSITIONAL: "*{0}",
    Parameter.KEYWORD_ONLY: "{0}={0}",
    Parameter.VAR_KEYWORD: "**{0}",
}


def wrap(
    function: Callable[..., Any],
    subjects: list[str],
    prepare: Callable[..., object],
    keys: list[str],
    call: Call | None = None,
    *,
    is_view: bool = False,
) -> Any:
    """A function that calls `function` within the hold that `prepare` makes.

    `prepare` gets the arguments for the parameters `subjects`. With `keys`, the wrapper first
    looks for each subject's locks under its key in `State.quick`. With `call`, it does the same
    for a guarded method. With `is_view`, the one key leads to a view.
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
    body = _GENERAL
    if direct and call:
        body = _MONITORED + body
    elif direct and keys:
        elements = _ELEMENTS if len(subjects) == 1 else ""
        for_sets = _LOOK_UP + _ONE_OR_TWO_LOCKS + elements + _SEVERAL_LOCKS
        body = (_SOLE_VIEW if is_view else for_sets) + body
    locks = " + ".join(
        f"_ai_states[_ai_id({name})].quick[_ai_key{index}]" for index, name in enumerate(subjects)
    )
    acquire = indent(_ACQUIRE, " " * 12)
    body = body.format(acquire=acquire, locks=locks, subjects=values, arguments=arguments)
    namespace: dict[str, Any] = {
        "__name__": __name__,
        "_ai_BaseException": BaseException,
        "_ai_Exception": Exception,
        "_ai_KeyError": KeyError,
        "_ai_Request": Request,
        "_ai_RuntimeError": RuntimeError,
        "_ai_WithElements": WithElements,
        "_ai_call": call,
        "_ai_evaluating": EVALUATING,
        "_ai_find": functools.partial(_find, signature, subjects),
        "_ai_get_ident": get_ident,
        "_ai_give_back": give_back,
        "_ai_id": id,
        "_ai_len": len,
        "_ai_method": call and call.method,
        "_ai_modules": sys.modules,
        "_ai_monitored": MONITORED,
        "_ai_new": object.__new__,
        "_ai_prepare": prepare,
        "_ai_search": link_new_elements,
        "_ai_state_of": state_of,
        "_ai_states": STATES,
        "_ai_type": type,
        "_ai_wait": wait_for_set,
        **{f"_ai_key{index}": key for index, key in enumerate(keys)},
    }
    # A closure, as other decorators make: that is where the recorder looks for the original, to
    # learn which class a field belongs to.
    source = indent(f"def unit_of_work{parameters}:{body}\nreturn unit_of_work", "    ")
    exec(_compile(f"def enclose(_ai_function):\n{source}"), namespace)
    wrapper = namespace.pop("enclose")(function)
    wrapper.__code__ = wrapper.__code__.replace()  # its own, since inline caches live there
    if direct:
        wrapper.__defaults__ = function.__defaults__
        wrapper.__kwdefaults__ = function.__kwdefaults__
    return functools.update_wrapper(wrapper, function)


@functools.lru_cache(maxsize=256)
def _compile(source: str) -> CodeType:
    return compile(source, WRAPPER, "exec")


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
