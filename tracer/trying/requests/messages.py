"""A request to a WSGI or ASGI application, kept so that it can be sent again."""

import sys
from collections.abc import Awaitable, Callable
from io import BytesIO
from types import CodeType, FrameType
from typing import Any, NamedTuple

from atomicinfer.tracer.describing.services.requests import ASGI, protocol_of
from atomicinfer.tracer.trying.calls import Call
from atomicinfer.tracer.trying.plan import Request

_DJANGO_CLIENT = "ClientHandler.__call__"
_CREDENTIALS = ("HTTP_COOKIE", "HTTP_AUTHORIZATION", "cookie", "authorization")
_Receive = Callable[[], Awaitable[dict[str, Any]]]


class Answer(NamedTuple):
    status: str
    """Or the name of an exception."""
    body: str

    @property
    def is_error(self) -> bool:
        return not self.status.isdigit() or self.status.startswith("5")


def is_entry(code: CodeType) -> bool:
    return bool(protocol_of(code)) or code.co_qualname == _DJANGO_CLIENT


def _replaying(body: bytes, rest: Callable[[], Awaitable[Any]]) -> _Receive:
    messages = [{"type": "http.request", "body": body}]

    async def receive() -> Any:
        return messages.pop() if messages else await rest()

    return receive


def _drain(receive: Any) -> bytes | None:
    """A test client has the body at hand, and so never waits for it."""
    body = bytearray()
    while True:
        step = receive()
        try:
            step.send(None)
        except StopIteration as end:
            body += end.value.get("body", b"")
            if not end.value.get("more_body"):
                return bytes(body)
        else:
            step.close()
            return None


def take(frame: FrameType) -> Request | None:
    """The request that the application is about to serve, which it still gets whole."""
    given = frame.f_locals
    if protocol_of(frame.f_code) is not ASGI:
        environ = given["environ"]
        if type(environ) is not dict or "wsgi.input" not in environ:
            return None
        length = str(environ.get("CONTENT_LENGTH") or "")
        content = environ["wsgi.input"].read(int(length)) if length.isdigit() else b""
        environ["wsgi.input"] = BytesIO(content) if content else environ["wsgi.input"]
        fields = tuple((name, text) for name, text in environ.items() if type(text) is str)
        method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        return Request(method, path, fields, content.decode("latin-1"))
    scope, receive = given["scope"], given["receive"]
    if scope.get("type") != "http" or (body := _drain(receive)) is None:
        return None
    given["receive"] = _replaying(body, receive)
    pairs = [(b"?", scope.get("query_string", b"")), *scope.get("headers", ())]
    fields = tuple((name.decode("latin-1"), text.decode("latin-1")) for name, text in pairs)
    return Request(scope["method"], scope["path"], fields, body.decode("latin-1"))


def as_user_of(request: Request, other: Request) -> Request:
    """With the other's credentials, since another test's session is not in this one's database."""
    own = (each for each in request.fields if each[0] not in _CREDENTIALS)
    return request._replace(fields=(*own, *(e for e in other.fields if e[0] in _CREDENTIALS)))


class Application:
    def __init__(self, frame: FrameType) -> None:
        """The frame is about to serve a request."""
        self._call = Call.of(frame)
        self._function = self._call.function()

    def _make(self, **variables: object) -> Any:
        call = self._call._replace(variables=self._call.variables | variables)
        positional, named = call.arguments()
        assert self._function
        return self._function(*positional, **named)

    def send(self, request: Request) -> Answer:
        try:
            if "scope" in self._call.variables:
                status, body = sys.modules["asyncio"].run(self._send_asgi(request))
            else:
                status, body = self._send_wsgi(request)
        except Exception as error:
            return Answer(type(error).__name__, "")
        return Answer(str(status), body.decode(errors="replace"))

    def _send_wsgi(self, request: Request) -> tuple[object, bytes]:
        live = self._call.variables["environ"].items()
        environ = {name: each for name, each in live if name.startswith("wsgi.")}
        environ |= {**dict(request.fields), "wsgi.input": BytesIO(request.body.encode("latin-1"))}
        begun: list[str] = []
        parts: list[bytes] = []

        def start_response(status: str, *_: object) -> Callable[[bytes], None]:
            begun.append(status)
            return parts.append

        response = self._make(environ=environ, start_response=start_response)
        parts += response
        if begun and hasattr(response, "close"):
            response.close()
        return begun[-1].partition(" ")[0] if begun else response.status_code, b"".join(parts)

    async def _send_asgi(self, request: Request) -> tuple[object, bytes]:
        pairs = ((name.encode("latin-1"), text.encode("latin-1")) for name, text in request.fields)
        (_, query), *headers = pairs
        live = self._call.variables["scope"]
        scope = live | {"method": request.method, "path": request.path, "headers": headers}
        scope |= {"query_string": query, "raw_path": request.path.encode()}
        scope["state"] = dict(live.get("state", {}))
        sent: list[dict[str, Any]] = []
        ended = sys.modules["asyncio"].Event()

        async def disconnect() -> dict[str, str]:
            await ended.wait()
            return {"type": "http.disconnect"}

        async def send(message: dict[str, Any]) -> None:
            sent.append(message)
            if message["type"] == "http.response.body" and not message.get("more_body"):
                ended.set()

        receive = _replaying(request.body.encode("latin-1"), disconnect)
        await self._make(scope=scope, receive=receive, send=send)
        return sent[0]["status"], b"".join(each.get("body", b"") for each in sent)
