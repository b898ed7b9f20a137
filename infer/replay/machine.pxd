cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from atomicinfer.infer.replay.accesses cimport Accesses
from atomicinfer.infer.replay.affinity cimport Affinity
from atomicinfer.infer.replay.calls cimport Calls
from atomicinfer.infer.replay.heap cimport Heap, Object
from atomicinfer.infer.replay.locks cimport Locks
from atomicinfer.infer.replay.order cimport Order
from atomicinfer.infer.replay.reach cimport Reach
from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.tasks cimport Tasks
from atomicinfer.infer.replay.threads cimport Call, Thread
from atomicinfer.infer.scanning.catalog cimport Function

cdef int _SHARED, _LOCK, _POKED, _SITE_BITS
cdef int _SWITCH, _NEW, _FREE, _ENTER, _ARGUMENT, _EXIT, _DELETE, _RESULT
cdef int _RELEASE, _WAKE, _BLOCK, _BEGIN, _INTERRUPT, _FORK, _LABEL
cdef int _SEND, _RECEIVE, _SIGNAL, _AWAIT, _START, _END, _JOIN, _OCCUPY, _VACATE, _MANNER, _OPAQUE
cdef int _SPAWN, _PAUSE, _EXPECT, _CLEAR, _POKE, _DEFAULT, _BARE, _SOON
cdef int _SERVE, _OPERAND, _QUERY

@cython.final
cdef class Replay:
    cdef object evidence, _catalog, _closings, _stores
    cdef set _models
    cdef uint8_t[::1] _flags
    cdef uint32_t[::1] _classes
    cdef Heap _heap
    cdef Order _order
    cdef Accesses _accesses
    cdef Calls _calls
    cdef Locks _locks
    cdef bint _awaits_under_lock, _has_closings
    cdef Reach _reach
    cdef Tasks _tasks
    cdef Affinity _affinity
    cdef Table _functions, _methods
    cdef int64_t _time
    cdef Thread _thread

    @cython.locals(events=uint32_t[::1], op=int, site=int, is_leaving=bint)
    cpdef play(self, chunk)
    cdef _free(self, int64_t number)
    @cython.locals(call=Call, function=Function)
    cdef _enter(
        self, Thread thread, int64_t entry, int64_t first, int64_t site, int64_t second
    )
    cdef _argument(self, Thread thread, int64_t index, int64_t value)
    cdef _name_argument(self, Call call, int64_t index, int64_t value)
    @cython.locals(receiver=Object)
    cdef _exit(self, Thread thread, bint raises)
    cdef _wait(self, Thread thread, int op, int64_t site, int64_t number, int64_t key, int64_t how)
    cdef _provide(self, Thread thread, int op, number)
    cdef _schedule(
        self, Thread thread, int op, int64_t site, int64_t number, int64_t key, int64_t value
    )
    cdef _hand_off(self, Thread thread, int op, int64_t site, number, key, int64_t value)
