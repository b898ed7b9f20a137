cimport cython
from libc.stdint cimport int64_t

cdef int _SLOTS

cdef Py_ssize_t _slot(int64_t key) noexcept

@cython.final
cdef class Table:
    cdef dict entries
    cdef int64_t[::1] _keys
    cdef list _values

    cdef object get(self, int64_t key)
    cdef void put(self, int64_t key, value)
    cdef object pop(self, int64_t key)
