cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from atomicinfer.infer.scanning.dispatch cimport Output

cdef int _INSIDE, _OPENS, _CLOSES, _SITE_BITS, _SWITCH, _ENTER, _ARGUMENT, _EXIT, _START, _SPAWN
cdef int _NEW, _SERVE, _QUERY, _RECEIVE, _AWAIT, _JOIN, _EXPECT, _PAUSE, _REQUEST
cdef uint32_t _OPAQUE

@cython.final
cdef class Caller:
    cdef int64_t depth, call, sort
    cdef bint is_own

@cython.final
cdef class Auditor:
    cdef uint8_t[::1] _roles
    cdef uint32_t[::1] _real
    cdef Output _out
    cdef Caller _caller
    cdef dict _callers, _suspended, _serving, _requests
    cdef set _own
    cdef int64_t _calls

    @cython.locals(
        events=uint32_t[::1], op=uint32_t, site=uint32_t, at=Py_ssize_t, head=uint32_t,
        is_generator=bint,
    )
    cpdef dispatch(self, chunk)
    @cython.locals(caller=Caller)
    cdef _change(self, number, carrier)
    cdef _switch(self, Caller caller)
    cdef bint _serve(self, Caller caller) except -1
    cdef _begin(self, Caller caller, int role, uint32_t generator, int64_t receiver)
    cdef _continue(self, Caller caller, key, bint has_begun)
