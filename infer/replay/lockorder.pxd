cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.threads cimport Held, Thread

cdef int MAX_VARIANTS, MAX_OUTER

@cython.final
cdef class Variant:
    cdef readonly int64_t thread, signature, site
    cdef readonly object held, nesting

@cython.final
cdef class LockOrder:
    cdef object _catalog, _evidence
    cdef set _crowded
    cdef dict _after, _before, _made_at, _nestings, blocked

    @cython.locals(edges=dict, variants=list)
    cdef void request(self, Thread thread, lock, str name, int64_t site, int64_t made_at)
    @cython.locals(variant=Variant, alike=int)
    cdef bint _is_new(self, list variants, int64_t thread, int64_t signature, int64_t site) except -1
    cdef object _nesting(self, Thread thread, Held held, str name, int64_t site)
    cdef void forget(self, lock)
