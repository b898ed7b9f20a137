cimport cython
from libc.stdint cimport int64_t, uint32_t

cdef int _SITE_BITS, _SWITCH, _FREE, _ENTER, _ACQUIRE, _WAIT, _WAKE, _NOTIFY, _SEND, _RECEIVE
cdef int _END, _POOL, _JOB, _NO_WORKER

@cython.final
cdef class Carrier:
    cdef int64_t number, job, source
    cdef bint has_run, is_in_task

@cython.final
cdef class Output:
    cdef object _given
    cdef uint32_t[::1] _words
    cdef Py_ssize_t _end

    @cython.locals(at=Py_ssize_t)
    cdef put(self, uint32_t head, uint32_t number, uint32_t key, uint32_t value)
    @cython.locals(end=Py_ssize_t)
    cdef chunk(self)

@cython.final
cdef class Dispatcher:
    cdef bint _finds_jobs
    cdef Carrier _carrier
    cdef dict _carriers, _workers, _sizes
    cdef int64_t _jobs
    cdef Output _out

    @cython.locals(events=uint32_t[::1], op=uint32_t, at=Py_ssize_t, head=uint32_t)
    cpdef dispatch(self, chunk)
    @cython.locals(carrier=Carrier)
    cdef _switch(self, uint32_t thread, uint32_t sort, uint32_t task)
    cdef _work(self, Carrier carrier, int op, int64_t number)
