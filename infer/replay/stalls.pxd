cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.heap cimport Heap, Object
from atomicinfer.infer.replay.threads cimport Call, Thread
from atomicinfer.infer.replay.waiting cimport Wait, Waiting

cdef int _END

cdef int64_t _runner(Thread thread) noexcept

@cython.final
cdef class Stalls:
    cdef object _catalog, _evidence
    cdef Wait _exiting
    cdef Heap _heap
    cdef Waiting _waiting
    cdef dict _waits, providers, _alive, _interrupted

    cdef begin(self, Thread thread, number, bint is_daemon)
    cdef end(self, Thread thread)
    @cython.locals(earlier=Wait)
    cdef block(self, Wait wait)
    @cython.locals(wait=Wait)
    cdef succeed(self, Thread thread)
    @cython.locals(wait=Wait)
    cdef go_on(self, Thread thread)
    @cython.locals(other=Wait, lock=Object)
    cdef Thread _blocker(self, Wait wait)
    cdef Wait _next(self, Wait wait)
    cdef list _chain(self, Wait wait)
    @cython.locals(lock=Object)
    cdef int64_t _taken_at(self, Wait wait) except -1
    @cython.locals(earlier=Wait, wait=Wait)
    cdef _note_cycle(self, list chain)
    @cython.locals(lock=Object, call=Call)
    cdef object _link(self, Wait wait)
    @cython.locals(last=Wait, lock=Object)
    cdef object _stall(self, Wait wait)
    cdef finish(self, str stop)
