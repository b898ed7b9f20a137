cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.heap cimport Object
from atomicinfer.infer.replay.threads cimport Call, Held, Section, Thread
from atomicinfer.infer.replay.waiting cimport Wait

@cython.final
cdef class Takers:
    cdef Object lock
    cdef int64_t label, time
    cdef readonly bint has_untimed
    cdef Wait latest, other, main, finaliser, handler

@cython.final
cdef class Holds:
    cdef object _catalog, _reading, _evidence
    cdef int64_t _main
    cdef dict _takers
    cdef list _raised
    cdef Wait _fork
    cdef bint _is_forked

    @cython.locals(takers=Takers)
    cdef Takers _of(self, Object lock)
    cdef label(self, Object lock, int64_t key)
    @cython.locals(interrupt=Call)
    cdef take(self, Wait wait, Object lock, bint is_timed, int64_t time)
    cdef object _example(self, Wait wait)
    cdef _note(self, str sort, Takers takers, Wait wait, Wait other)
    cdef _expose(self, Takers takers, Wait fork, Wait taker)
    @cython.locals(takers=Takers, taker=Wait)
    cdef fork(self, Wait fork, bint is_child)
    @cython.locals(section=Section, wait=Wait)
    cdef unwind(self, Thread thread, Call call)
    @cython.locals(takers=Takers)
    cdef forget(self, number)
    cdef _note_interrupts(self, Takers takers)
    @cython.locals(wait=Wait, section=Section)
    cdef finish(self)
