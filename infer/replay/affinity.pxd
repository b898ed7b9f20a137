cimport cython

from atomicinfer.infer.replay.order cimport Clock
from atomicinfer.infer.replay.threads cimport Thread

@cython.final
cdef class Affinity:
    cdef object _catalog, _evidence
    cdef dict _visits
    cdef set _seen

    @cython.locals(clock=Clock)
    cdef visit(self, Thread thread, number, str name, site, bint is_poke)
    cdef poke_loop(self, Thread thread, str name, site)
    cdef forget(self, number)
