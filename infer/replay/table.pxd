cimport cython
from libc.stdint cimport int64_t, uint64_t

cdef uint64_t _MASK, _MIX

@cython.final
cdef class Table:
    cdef Py_ssize_t _bits, _last, _count
    cdef int64_t[::1] _keys
    cdef list _values

    cdef _clear(self, Py_ssize_t bits)
    cdef Py_ssize_t _home(self, uint64_t key) noexcept
    cdef Py_ssize_t _slot(self, int64_t key) noexcept
    cpdef object get(self, int64_t key)
    @cython.locals(keys=int64_t[::1], values=list)
    cpdef put(self, int64_t key, value)
    cpdef object pop(self, int64_t key)
    cpdef list values(self)
