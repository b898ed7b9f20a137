cimport cython
from libc.stdint cimport int64_t, uint8_t

from atomicinfer.infer.replay.accesses cimport Accesses
from atomicinfer.infer.replay.heap cimport Heap, Object
from atomicinfer.infer.replay.holds cimport Holds
from atomicinfer.infer.replay.order cimport Order
from atomicinfer.infer.replay.polls cimport Polls
from atomicinfer.infer.replay.stalls cimport Stalls
from atomicinfer.infer.replay.threads cimport Call, Section, Thread
from atomicinfer.infer.replay.waiting cimport Wait, Waiting

cdef int MAX_HELD, _LOCK, _GATE, _LIMITER, _CONDITION, _REQUEST, _ACQUIRE, _WAIT, _WAKE
cdef int _UNTRACED, _TIMED, _PERMIT, _ROOM, _SEND, _OCCUPY, _VACATE

@cython.locals(call=Call)
cdef bint _is_finalised(Thread thread, Object lock) except -1

@cython.final
cdef class Locks:
    cdef uint8_t[::1] _flags
    cdef set _awaited, _kept, _provided
    cdef dict _rooms
    cdef object _catalog, _evidence
    cdef Heap _heap
    cdef Order _order
    cdef Accesses _accesses
    cdef Waiting _waiting
    cdef Stalls stalls
    cdef Holds holds

    @cython.locals(wait=Wait)
    cdef Wait wait(self, Thread thread, int64_t number, str name, int64_t site)
    @cython.locals(section=Section)
    cdef play(
        self, Thread thread, int op, int64_t site, int64_t number, int64_t key, int64_t time
    )
    cdef _classify(self, Object lock)
    @cython.locals(wait=Wait)
    cdef _arrive(self, Thread thread, int64_t number)
    cdef _request(self, Thread thread, int64_t site, Object lock, bint is_inner, int64_t time)
    @cython.locals(section=Section, is_unseen=bint)
    cdef _take(self, Thread thread, int op, int64_t site, Object lock, int how, int64_t time)
    cdef _give_up(self, Thread thread, int op, Object lock, Section section)
    cdef _pass_gate(self, Thread thread, int op, int64_t gate)
    cdef block(self, Thread thread, int64_t site, int64_t number, int awaited, bint is_timed, int64_t time)
    @cython.locals(queue=Object)
    cdef use_queue(self, Thread thread, int op, int64_t number, places, int64_t time)
    cdef provide(self, Thread thread, int64_t number, int awaited)
    cdef forget(self, int64_t number)
    cdef finish(self, str stop)
