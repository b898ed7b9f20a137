cimport cython

from atomicinfer.infer.replay.conflicts cimport Location
from atomicinfer.infer.replay.heap cimport Heap, Object
from atomicinfer.infer.replay.holds cimport Takers
from atomicinfer.infer.replay.threads cimport Held, Section, Thread
from atomicinfer.infer.replay.waiting cimport Wait, Waiting

@cython.final
cdef class Polls:
    cdef object _catalog, _reading
    cdef Heap _heap
    cdef Waiting _waiting
    cdef set _seen

    @cython.locals(held=Held, lock=Object, takers=Takers, take=Wait)
    cpdef read(self, Thread thread, site, Location location)
    @cython.locals(poll=Wait)
    cdef _note(self, Thread thread, site, str field, Section section, Wait take)
