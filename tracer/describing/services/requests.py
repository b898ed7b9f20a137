"""The functions that serve one request. WSGI and ASGI fix their parameters."""

from types import CodeType

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer.protocol import NONE, Watch, When

WSGI, ASGI = ("environ", "start_response"), ("scope", "receive", "send")
_GENERATOR, _COROUTINE = 0x20, 0x80
# Django's test client goes around WSGI. It builds the middleware just before it calls these.
_DJANGO = "django.core.handlers.base"
_HANDLERS = ("BaseHandler.get_response", "BaseHandler.get_response_async")


def protocol_of(code: CodeType) -> tuple[str, ...]:
    """WSGI or ASGI, if it is an application's code."""
    if not 2 <= code.co_argcount <= 4:
        return ()
    names = code.co_varnames[: code.co_argcount]
    names = names[names[0] == "self" :]
    if code.co_flags & _COROUTINE:
        return ASGI if names == ASGI else ()
    return WSGI if names == WSGI and not code.co_flags & _GENERATOR else ()


def watches(module: str, code: CodeType) -> tuple[Watch, ...]:
    protocol = protocol_of(code)
    if not protocol and not (module == _DJANGO and code.co_qualname in _HANDLERS):
        return ()
    scope = code.co_argcount - len(ASGI) if protocol is ASGI else NONE
    return tuple(Watch(when, Op.SERVE, scope) for when in (When.START, When.RETURN, When.RAISE))
