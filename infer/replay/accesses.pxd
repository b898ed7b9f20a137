cimport cython
from libc.stdint cimport int64_t, uint8_t

from atomicinfer.infer.replay.calls cimport Calls
from atomicinfer.infer.replay.conflicts cimport Conflicts, Group, Location
from atomicinfer.infer.replay.contexts cimport Context, Contexts
from atomicinfer.infer.replay.heap cimport Heap, Object
from atomicinfer.infer.replay.order cimport Order
from atomicinfer.infer.replay.pairs cimport Pairs
from atomicinfer.infer.replay.promises cimport Promises
from atomicinfer.infer.replay.reach cimport Reach
from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.threads cimport Call, Section, Thread, Turns

cdef int _VARIABLE, _PLAIN_ITEMS
cdef int _CONDITION, _FILLED, _GET, _PUT, _PUT_ITEM, _INSERT, _ENSURE, _REMOVE, _DISCARD, _REWRITE, _RESULT
cdef int MAX_ITEMS, MAX_PUBLICATIONS

@cython.final
cdef class Accesses:
    cdef uint8_t[::1] _flags
    cdef object _catalog, _reading, _evidence
    cdef set _rebound
    cdef Table _awaited_calls
    cdef Heap _heap
    cdef Order _order
    cdef Reach _reach
    cdef Conflicts _conflicts
    cdef Contexts _contexts
    cdef Calls calls
    cdef Pairs pairs
    cdef Promises _promises
    cdef object polls

    @cython.locals(location=Location)
    cdef field(
        self, Thread thread, int op, int64_t site, int64_t number, int64_t key, int64_t held,
        int64_t time,
    )
    cdef _get(
        self, Thread thread, int64_t site, Object target, Location location, Object value,
        int64_t time,
    )
    cdef _put(
        self, Thread thread, int op, int64_t site, Object target, Location location, Object value,
        int64_t time,
    )
    cdef contents(
        self, Thread thread, int op, int64_t site, int64_t number, int64_t key, int64_t held,
        int64_t time,
    )
    @cython.locals(location=Location, item=Location, pairs=bint)
    cdef _visit_contents(
        self, Thread thread, int op, int64_t site, Object target, int64_t key, Object value,
        int64_t time,
    )
    cdef _note_maker(self, Call call, Context context, Object target, Location location)
    @cython.locals(context=Context)
    cdef lock(self, Thread thread, int64_t site)
    @cython.locals(is_new=bint)
    cdef bint _is_private(
        self, Thread thread, Object target, int64_t site, str field, bint writes
    ) except -1
    cdef _arrive(self, Thread thread, Object value, Object holder, int64_t stored)
    cdef call(self, Thread thread, Call call)
    @cython.locals(call=Call, is_helped=bint, is_news=bint)
    cdef _await(self, Thread thread, Context context, Location location)
    cdef _await_condition(self, Thread thread)
    cdef _note_stored(self, Thread thread, Context context, Object value)
    @cython.locals(group=Group, is_kept=bint, is_added=bint, is_supposed=bint)
    cdef _record(
        self, Thread thread, Context context, Object target, Object value, Location location,
        Location item, int64_t key, bint pairs, int64_t time,
    )
    cdef _use_loan(self, Thread thread)
    @cython.locals(whole=Object, is_mark=bint)
    cdef _take_turn(
        self, Thread thread, Turns turns, Context context, Object target, Location location,
        Object value,
    )
    @cython.locals(section=Section, owner=Object)
    cdef _first_use(
        self, Thread thread, Context context, Object target, Location location
    )
    cdef finish(self)
