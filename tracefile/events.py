"""The event vocabulary.

An event is an operation, a site and three numbers: `object`, `key` and `value`. Objects have
dense ids that are never reused; 0 stands for a value without identity, the paper's bottom. The
build hands these names to the probe as C macros, so this module imports nothing of the package.
"""

from enum import IntEnum


class Op(IntEnum):
    """What happened. Reads and writes of one sort are numbered together, for range tests."""

    SWITCH = (
        0  # the events that follow belong to thread `object`, or its task `value` of Sort `key`
    )
    NEW = 1  # `object` is first seen; `key` is its class, or itself for a class or module
    FREE = 2
    ENTER = 3  # `object` and `value` are the first two arguments, `key` is the caller's site
    ARGUMENT = 4  # `value` is argument number `key` of the scope just entered; but see Key
    EXIT = 5  # `key` is 1 if an exception ends the scope

    # Fields: `key` is a name. Without a site it is no access, and only names a lock.
    GET = 6
    PUT = 7
    DELETE = 8

    # Contents of a container: `key` is an opaque item, or WHOLE.
    GET_ITEM = 9  # fails if the item is absent
    FIND = 10  # looks for an item that may be absent
    SIZE = 11
    SCAN = 12  # reads everything in one call
    ITERATE = 13  # one step of an iteration
    PUT_ITEM = 14  # replaces an item
    INSERT = 15
    ENSURE = 16  # inserts the item unless it is there, in one call
    REMOVE = 17  # fails if the item is absent
    DISCARD = 18
    REWRITE = 19  # reorders or replaces the contents
    RESULT = 20  # the `value` of an operation on contents, when other events came between

    # Locks and semaphores.
    # The thread is about to wait without limit, for a lock that is taken or while it holds one.
    REQUEST = 21  # `key` is 1 for the lock inside a queue, which it is not seen to hold
    ACQUIRE = 22  # `key` has Taking bits; `value` is 1 if a semaphore has permits left
    RELEASE = 23
    WAIT = 24  # Condition.wait gives the lock up, however often it was held
    WAKE = 25
    NOTIFY = 26

    # Hand-offs: `key` tells apart the items of a queue, or the uses of one object.
    SEND = 27
    RECEIVE = 28
    SIGNAL = 29  # on behalf of the task `value`, if there is one
    AWAIT = 30  # with no object, the thread only blocks

    START = 31  # `object` is the new thread's number
    END = 32  # `object` is the Thread that this thread ran
    JOIN = 33  # `object` is a Thread, or 0 for all that have ended

    # A queue that holds at most `key` items.
    OCCUPY = 34  # an item takes up a place
    VACATE = 35

    MANNER = 36  # the next access to `object` at this site is made in the Manner `key`

    # Tasks.
    SPAWN = 37  # task `object`, of Sort `key`, is made or scheduled; `value` has Spawn bits
    PAUSE = 38  # the task is suspended here, or could be: by waiting for `object`, if there is one
    EXPECT = 39  # likewise, and it goes on only when the future or task `object` is done
    CLEAR = 40  # the event `object` is cleared; or if `key` is 1, found not to be set
    POKE = (
        41  # traced code does what only the thread of `object`'s loop may; `key` 1: it is another
    )
    POOL = 42  # the queue `object` feeds up to `key` workers

    DEFAULT = 43  # `object` is a default argument of the scope just entered

    # Waiting.
    BLOCK = 44  # as REQUEST, for what is Awaited `key` of `object`; `value` has Blocking bits
    BEGIN = 45  # it now runs the Thread or the future `object`; `key` is 1 for a daemon
    INTERRUPT = 46  # the scope just entered is a signal handler if `key` is 1, else a finaliser
    FORK = 47  # `key` is 1 in the child
    LABEL = 48  # the lock `object` is told by the opaque `key` in forked processes too

    # Services.
    SERVE = 49  # the thread now works for request `key` / 2, or none; it is odd for a start-up
    OPERAND = 50  # of the next QUERY, as an opaque `key` or 0: its connection, then each value
    QUERY = 51  # the Statement `key` goes to a store


class Taking(IntEnum):
    """Of a lock, a bit each."""

    UNTRACED = 1
    TIMED = 2  # it would have given up


class Blocking(IntEnum):
    """Of a wait, a bit each."""

    UNDER_LOCK = 1
    TIMED = 2  # it would give up, but only after so long that a user sees a hang


class Awaited(IntEnum):
    """What a thread waits for."""

    LOCK = 0
    END = 1  # of a Thread; with no object, of all but the daemons
    RESULT = 2
    EVENT = 3
    ROOM = 4
    ITEM = 5
    DONE = 6  # with every item of a queue
    NOTICE = 7  # on the lock of a Condition
    PERMIT = 8
    CHANGE = 9  # of a field that a loop polls; replay finds these


class Spawn(IntEnum):
    """How a callback is scheduled, a bit each."""

    BARE = 1  # it is a function without a closure, so it is handed little
    SOON = 2  # it runs after those that were scheduled so before


class Sort(IntEnum):
    """Of task. The probe tells the first five apart, and the others are found in replay."""

    THREAD = 0
    COROUTINE = 1  # an asyncio task
    CALLBACK = 2  # of an event loop, known by its context
    LOOP = 3  # the loop itself, with the callbacks that were not seen to be scheduled
    GREENLET = 4
    JOB = 5
    CALL = 6  # into a package that is audited
    SET_UP = 7  # likewise, of a function that configures it
    REQUEST = 8  # to an audited service
    REQUEST_ON_LOOP = 9  # likewise, while an event loop runs it


class Manner(IntEnum):
    """How code that is not traced makes an access for code that is."""

    PLAIN = 0
    CALL = 1  # in one step, but in Python, so that threads can switch around it
    STEPS = 2  # in several, between which threads can switch
    FILL = 3  # it stores what it computed because the attribute was missing
    RESTORE = 4  # it puts back what it saved


class Key(IntEnum):
    """Keys of contents with a meaning of their own.

    An ARGUMENT with an opaque key tells which generator the scope is: it is odd on a resumption.
    """

    WHOLE = 0
    UNKNOWN = 1  # telling which item would run the program's `__hash__`
    OPAQUE = 1 << 30  # every hash has this bit


class Layout(IntEnum):
    """The numbers of the file format; docs/formats.md describes it."""

    VERSION = 3
    HEADER_BYTES = 12
    STOPPED = 0x5453  # the last two bytes of the header, if the process was ended on purpose
    TIMED_OUT = 0x4F54  # or for taking too long
    SITE_BITS = 24
    CHUNK_EVENTS = 1 << 15
    CHUNK_BYTES = 1 << 26
    PREDICTOR_BITS = 12
    NOTES_CHUNK = ord("N")
    EVENTS_CHUNK = ord("E")
    END_CHUNK = ord("Z")


MAGIC = b"\x89ATINF\r\n"
SUFFIX = ".atrace"
