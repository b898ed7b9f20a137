cimport cython
from libc.stdint cimport uint32_t, uint64_t

cdef int _PREDICTOR_WORDS, _PREDICTOR_BITS
cdef uint64_t _MASK, _MULTIPLIER

@cython.locals(
    out=uint32_t[::1], table=uint32_t[::1], data=bytes, size=Py_ssize_t, at=Py_ssize_t,
    seen=Py_ssize_t, index=Py_ssize_t, last_object=uint32_t, last_key=uint32_t,
    last_value=uint32_t, modes=int, mode=int, shift=int, column=int, word=uint64_t, byte=uint64_t,
)
cpdef decode(bytes payload, Py_ssize_t count)
