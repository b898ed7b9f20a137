"""Tells from their spelling the calls and loops that wait."""

import ast

from atomicinfer.infer.reading.syntax import dotted, last_name

_WAITS = frozenset(
    {"wait", "wait_for", "as_completed", "result", "communicate", "input", "select", "waitpid"}
    | {"accept", "connect", "connect_ex", "create_connection", "recv", "recv_bytes", "recv_into"}
    | {"recvfrom", "recvmsg", "sendall", "sendfile", "sendto", "getaddrinfo", "getresponse"}
    | {"urlopen", "serve_forever", "handle_request", "run_forever", "run_until_complete"}
)
_WAITING_MODULES = frozenset({"subprocess", "requests", "httpx"})
_WAITING_METHODS = {
    "Queue": ("get", "put"),
    "Semaphore": ("acquire",),
    "socket": ("send",),
    "Executor": ("map", "shutdown"),
}


def spins(loop: ast.While) -> bool:
    return all(isinstance(each, ast.Pass | ast.Continue) for each in loop.body)


def sleeps(node: ast.Call, loop: ast.AST | None) -> bool:
    """`sleep(0)` only offers a thread switch, unless a `while` loop polls with it."""
    is_zero = any(isinstance(each, ast.Constant) and not each.value for each in node.args)
    return last_name(node.func) == "sleep" and (not is_zero or isinstance(loop, ast.While))


def blocks(node: ast.Call, origin: str, receiver: str) -> bool:
    """For a call into a library, given the full names of its callee and its receiver's class."""
    name = origin.rpartition(".")[2] or last_name(node.func)
    keywords = {each.arg for each in node.keywords}
    if name in _WAITS or origin.partition(".")[0] in _WAITING_MODULES or origin == "os.system":
        return True
    if name == "join":  # a thread's, rather than a string's or a path's
        is_timeout = (
            isinstance(getattr(each, "value", None), int | float)
            or "timeout" in dotted(each).lower()
            for each in node.args
        )
        return all(is_timeout)
    if name in ("get", "put") and (keywords & {"block", "timeout"} or not node.args):
        return True
    return any(receiver.endswith(end) and name in names for end, names in _WAITING_METHODS.items())
