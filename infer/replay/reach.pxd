cimport cython
from libc.stdint cimport int64_t, uint8_t

from atomicinfer.infer.replay.heap cimport Object
from atomicinfer.infer.replay.order cimport Stamp
from atomicinfer.infer.replay.threads cimport Publication, Thread

@cython.final
cdef class Reach:
    cdef object _catalog, _scope, _found
    cdef uint8_t[::1] _roles
    cdef dict _roots
    cdef set _asked, _locked_closures

    cdef bint counts(
        self, Thread thread, Object target, int64_t site, str field, bint writes
    ) except -1
    cdef void _give(self, Object target, root)
    cdef void spread(self, Object holder, Object value)
    @cython.locals(end=Stamp)
    cdef void note_getting(self, Thread thread, Object value, Publication stored)
    cdef void note_default(self, Object found, int64_t entry)
    cdef void note_field(self, Object holder, str field, Object value, int64_t held)
    cdef bint _is_lasting(self, Object target) except -1
    cdef object _own_root(self, Thread thread, Object target, str field)
