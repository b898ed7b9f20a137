cimport cython
from libc.stdint cimport int64_t

cdef list _NOTHING
cdef int _BITS

cdef int _depth(int64_t slot) noexcept
@cython.locals(at=Py_ssize_t, depth=int, node=list, tick=int64_t)
cdef int64_t _tick_of(list vector, int64_t slot) except -1
@cython.locals(changed=list)
cdef list _set(list node, Py_ssize_t at, int depth, int64_t slot, int64_t tick)
@cython.locals(result=list, is_theirs=bint, at=Py_ssize_t)
cdef list _join(list mine, list theirs, list base, int depth)

cdef class Knowledge:
    cdef list known, _base

    cdef bint covers(self, int64_t slot, int64_t tick) except -1
    cdef note(self, int64_t slot, int64_t tick)
    cdef absorb(self, list known)
