"""What the methods of containers, and the helpers that take containers, do."""

from atomicinfer.tracefile.events import Op
from atomicinfer.tracer.protocol import Effect, Operand, Shape

# State of the whole process, as fields of the modules that users reach it through.
STATES = ("os.cwd", "sys.stdout", "socket.defaulttimeout", "sys.recursionlimit")


def _of_process(op: Op, state: str) -> Effect:
    return Effect(op, Operand.PROCESS, STATES.index(state))


def _table(*rows: tuple[str, Effect]) -> dict[str, Effect]:
    return {name: effect for names, effect in rows for name in names.split()}


_ATTRIBUTES = _table(
    ("__getattribute__", Effect(Op.GET, key=1)),
    ("__setattr__", Effect(Op.PUT, key=1, value=2)),
    ("__delattr__", Effect(Op.DELETE, key=1)),
)
_CONTAINERS = _ATTRIBUTES | _table(
    ("__getitem__", Effect(Op.GET_ITEM, key=1, returns_item=True)),
    ("__setitem__", Effect(Op.PUT_ITEM, key=1, value=2)),
    ("__delitem__", Effect(Op.REMOVE, key=1)),
    ("__contains__", Effect(Op.FIND, key=1)),
    ("__len__", Effect(Op.SIZE)),
    ("copy __copy__ __repr__", Effect(Op.SCAN)),
    ("__eq__ __ne__", Effect(Op.SCAN, scans=1)),
    ("__init__", Effect(Op.SCAN, subject=1)),
    ("clear", Effect(Op.DISCARD)),
    ("extend extendleft update subtract __iadd__ __ior__", Effect(Op.INSERT, scans=1)),
)
_METHODS: dict[int, dict[str, Effect]] = {
    Shape.SEQUENCE: _CONTAINERS
    | _table(
        ("append appendleft", Effect(Op.INSERT, value=1)),
        ("insert", Effect(Op.INSERT, value=2)),
        ("frombytes fromlist", Effect(Op.INSERT, scans=1)),
        ("pop popleft", Effect(Op.REMOVE, returns_item=True)),
        ("remove", Effect(Op.REMOVE, value=1)),
        ("sort", Effect(Op.REWRITE, calls_back=True)),
        ("reverse rotate resize take_bytes", Effect(Op.REWRITE)),
        ("index count find rfind startswith endswith", Effect(Op.FIND)),
        ("decode hex split splitlines partition strip replace tobytes tolist", Effect(Op.SCAN)),
    ),
    Shape.MAPPING: _CONTAINERS
    | _table(
        ("get", Effect(Op.FIND, key=1, returns_item=True)),
        ("setdefault", Effect(Op.ENSURE, key=1, returns_item=True)),
        ("pop", Effect(Op.REMOVE, key=1, returns_item=True)),
        ("popitem", Effect(Op.REMOVE, returns_item=True)),
        ("move_to_end", Effect(Op.REWRITE, key=1)),
        ("most_common total", Effect(Op.SCAN)),
    ),
    Shape.SET: _CONTAINERS
    | _table(
        ("add", Effect(Op.INSERT, key=1, value=1)),
        ("remove", Effect(Op.REMOVE, key=1)),
        ("discard", Effect(Op.DISCARD, key=1)),
        ("pop", Effect(Op.REMOVE, returns_item=True)),
        ("difference_update intersection_update", Effect(Op.DISCARD, scans=1)),
        ("symmetric_difference_update", Effect(Op.REWRITE, scans=1)),
        ("union intersection difference symmetric_difference", Effect(Op.SCAN, scans=1)),
        ("issubset issuperset isdisjoint", Effect(Op.SCAN, scans=1)),
    ),
    Shape.ARRAY: {name: _CONTAINERS[name] for name in ("__getitem__", "__setitem__", *_ATTRIBUTES)},
    # A file's position, a connection's request and reply, a cursor's query and rows, and a seed.
    Shape.HANDLE: _ATTRIBUTES
    | _table(
        ("seek send sendall request execute executemany seed", Effect(Op.REWRITE)),
        ("read read1 readinto readline readlines write truncate", Effect(Op.GET_ITEM)),
        ("recv recv_into getresponse fetchone fetchmany fetchall", Effect(Op.GET_ITEM)),
        ("random randint randrange uniform gauss choice choices sample", Effect(Op.GET_ITEM)),
        ("shuffle getrandbits rand randn normal permutation", Effect(Op.GET_ITEM)),
    ),
    Shape.VALUE: _table(("join", Effect(Op.SCAN, subject=1))),
    Shape.VIEW: _table(("__next__ send", Effect(Op.ITERATE, returns_item=True))),
}
_FUNCTIONS = {
    "builtins": _table(
        ("len", Effect(Op.SIZE)),
        ("sorted repr print", Effect(Op.SCAN)),
        ("sum any all", Effect(Op.SCAN, calls_back=True)),
        ("min max", Effect(Op.SCAN, returns_item=True, calls_back=True)),
        ("next", Effect(Op.ITERATE, returns_item=True)),
        ("getattr hasattr", Effect(Op.GET, key=1)),
        ("setattr", Effect(Op.PUT, key=1, value=2)),
        ("delattr", Effect(Op.DELETE, key=1)),
        ("vars", Effect(Op.GET)),
    ),
    "_heapq": _table(
        ("heappush heappush_max", Effect(Op.INSERT, value=1, calls_back=True)),
        ("heappop heappop_max", Effect(Op.REMOVE, returns_item=True, calls_back=True)),
        ("heapreplace heapreplace_max", Effect(Op.REWRITE, value=1, calls_back=True)),
        ("heappushpop heappushpop_max", Effect(Op.REWRITE, value=1, calls_back=True)),
        ("heapify heapify_max", Effect(Op.REWRITE, calls_back=True)),
    ),
    "_bisect": _table(
        ("bisect_left bisect_right", Effect(Op.FIND)),
        ("insort_left insort_right", Effect(Op.INSERT, value=1, calls_back=True)),
    ),
    "_operator": {
        **{name: _CONTAINERS[f"__{name}__"] for name in ("getitem", "setitem", "delitem")},
        "contains": _CONTAINERS["__contains__"],
        "truth": _CONTAINERS["__len__"],
    },
    "posix": _table(
        ("getcwd getcwdb", _of_process(Op.GET, "os.cwd")),
        ("chdir fchdir", _of_process(Op.PUT, "os.cwd")),
    ),
    "_socket": _table(
        ("getdefaulttimeout", _of_process(Op.GET, "socket.defaulttimeout")),
        ("setdefaulttimeout", _of_process(Op.PUT, "socket.defaulttimeout")),
    ),
    "sys": _table(
        ("getrecursionlimit", _of_process(Op.GET, "sys.recursionlimit")),
        ("setrecursionlimit", _of_process(Op.PUT, "sys.recursionlimit")),
    ),
    "_pickle": _table(("dump dumps", Effect(Op.SCAN))),
    "math": _table(("fsum prod", Effect(Op.SCAN))),
}


METHOD_NAMES = {name for table in _METHODS.values() for name in table} - {"__init__", *_ATTRIBUTES}


def of_method(shape: int, name: str) -> Effect | None:
    return _METHODS.get(shape, _ATTRIBUTES).get(name)


def of_function(module: str, name: str) -> Effect | None:
    return _FUNCTIONS.get(module, {}).get(name)
