"""What the Python half of the recorder tells the probe. The build hands these to C as macros.

Bits are IntEnums too: an IntFlag keeps an object for each combination, which the program would
find in `gc.get_objects()`.
"""

from enum import IntEnum
from typing import NamedTuple

NONE = -1


class Action(IntEnum):
    """What the probe does before an instruction."""

    NOTHING = 0  # only take the result of the instruction before
    ATTRIBUTE = 1
    SUPER = 2
    GLOBAL = 3
    NAME = 4  # a global if the code runs at module level
    CELL = 5
    CONTENTS = 6
    OPERATOR = 7  # `op` on the left operand; the right one, in `key`, is scanned
    CALL = 8
    STARRED_CALL = 9
    MAKE_ITERATOR = 10
    SUSPEND = 11  # an await gives way to other tasks


class Shape(IntEnum):
    """What the instances of a class are to the probe."""

    VALUE = 0  # no identity
    VIEW = 1  # no identity, but reads the containers that it refers to
    OBJECT = 2
    THREAD_LOCAL = 3
    LOCK_WRAPPER = 4  # as a value, it is the lock inside it
    CLASS = 5
    MODULE = 6
    SEQUENCE = 7
    MAPPING = 8
    SET = 9
    ARRAY = 10  # somebody else's object, of which only subscripts are understood
    HANDLE = 11  # likewise, only calls: one sets it up, and the next relies on that


class Trait(IntEnum):
    """More about a class; shares a byte with its Shape."""

    FILLS_GAPS = 16  # reading a missing item inserts it
    SCANS_ARGUMENT = 32  # calling the class reads its argument
    IN_PYTHON = 64  # a library's container
    INDEXER = 128  # its subscripts are those of the container that it refers to


class Effect(NamedTuple):
    """What a call does. Operands are indices of its arguments, the receiver first, or NONE."""

    op: int
    subject: int = 0
    key: int = NONE
    value: int = NONE
    scans: int = NONE
    returns_item: bool = False
    calls_back: bool = False  # it is under way while it runs a key function or a comparison


class Role(IntEnum):
    """What a code object is to the probe."""

    TRACED = 1
    INLINE = 2  # a comprehension: part of its caller's scope, as it is from 3.12 on
    MUTED = 4  # its locks are the insides of a primitive that is recorded as a whole
    FORWARDS = 8  # it takes locks for its caller
    WAITS = 16  # it gives a lock up, or takes it back, for Condition.wait
    WAITERS = 32  # the plain locks that it uses are a Condition's waiters
    PLUMBING = 64  # its events and semaphores say nothing about the program
    QUEUE = 128  # MUTED, but it may run the program's code under its receiver's lock
    FUTURE = 256  # it may raise for a cancelled future, having forgotten its receiver by then
    RESUMES = 512  # a generator or coroutine, whose scopes are parts of one call
    STEPS = 1024  # a method of a library's container that makes several changes
    FINALISES = 2048  # what it calls is a finaliser
    HANDLES_SIGNALS = 4096
    REPORTED = 8192  # the scheduler hears when it starts
    TESTS = 16384  # it is in a module of tests


class When(IntEnum):
    """The moment at which a watched function has its effect."""

    START = 1
    RETURN = 2
    TRUE = 3
    FALSE = 4
    RAISE = 5
    YIELD = 6


class Operand(IntEnum):
    """Operands of a watch other than arguments."""

    RESULT = -2
    EACH_DONE = -3  # each member of the result or of `result[0]`; if none, of the argument
    FUTURE = -4  # the caller's receiver, if the caller has that role
    PROCESS = -5  # the state of the process that `key` is the index of
    CACHED = -6  # the attribute that the caller is reading, of the second argument
    PATCHED = -7  # what the receiver has in `through`, or the attribute of that named by `amount`


class Watch(NamedTuple):
    """An event that a library's function stands for, traced or not.

    Op.SIGNAL's `item` is the task that it is made for, and Op.SPAWN's the callback; the
    `manner` of that is a Spawn bit.
    Op.AWAIT with no subject and `key` 1 waits for all the tasks of its thread.
    Op.BLOCK's `item` is its time-out, and what comes before says whether to wait at all. It is
    dropped if there is a time-out, unless that is long and the thread holds a lock.
    Op.SIZE and Op.REMOVE take a queue. The second counts only once there has been a first.
    Op.POKE with `key` 1 takes a loop, and is dropped unless that runs in another thread.
    Op.START stands for no event: the subject is the Thread that is running, and gives its name.
    Op.GET takes an object, the name of one of its atomic sets, and that set's lock.
    Op.QUERY asks the describer what the function sends to a store.
    Op.SERVE begins or ends a request. Its subject is the scope, if it is one of ASGI.
    """

    when: int
    op: int
    subject: int = 0
    item: int = NONE
    key: int = 0
    unless: int = 0  # it is dropped when code with one of these Roles calls it
    manner: int = 0
    through: str = ""  # the attribute of the subject that stands in for it
    amount: str = ""
    """An attribute of the subject. Of a semaphore it exceeds `key` while permits are left.
    Otherwise it is the event's key, and there is no event unless it is positive."""


class Hook(IntEnum):
    """What an intercepted C function does."""

    ACQUIRE = 0
    RELEASE = 1
    WAIT = 2
    WAKE = 3
    WATCH = 4  # what its Watches say
    SET_LOOP = 5
    START = 6
    FORK = 7
    EXIT = 8
    SET_TRACE = 9
    SET_MONITORING = 10
    SET_ALLOCATOR = 11
    SET_HANDLER = 12
    KILL = 13
    KILL_GROUP = 14
    SPAWN = 15
    EXEC = 16
    ADD_CALLBACK = 17
    SWITCH = 18
    RESET_LOCK = 19
    SQLITE = 20
    REPORT = 21  # only tell the scheduler
    # These are asked, not intercepted.
    GET_LOOP = 22
    GET_TASK = 23
    GET_GREENLET = 24
    IS_DONE = 25
    # These are slots of classes.
    NEW_TASK = 26
    NEW_GREENLET = 27
    AWAIT_FUTURE = 28


class Moment(IntEnum):
    """Where a thread is when the scheduler hears of it."""

    INSTRUCTION = 0  # before it
    START = 1
    RESUME = 2
    EXCEPTION = 3  # it may yet be caught
    YIELD = 4
    RETURN = 5
    RAISE = 6


class Follow(IntEnum):
    """A depth below which the scheduler hears of every moment."""

    NONE = 0
    ALL = 1 << 30  # also in code that is not traced


class CodeTable(NamedTuple):
    """All that the probe knows of a code object."""

    role: int
    watches: tuple[Watch, ...] = ()
    entry: int = 0  # the site of its ENTER events
    sites: tuple[int, ...] = ()  # by position
    instructions: tuple[tuple[object, ...], ...] = ()  # the fields of those that matter
