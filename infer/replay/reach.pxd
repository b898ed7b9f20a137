cimport cython
from libc.stdint cimport int64_t, uint8_t

from atomicinfer.infer.replay.heap cimport Object
from atomicinfer.infer.replay.order cimport Stamp
from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.threads cimport Call, Publication, Section, Thread

cdef int _GET, _PUT

@cython.locals(holder=Call, user=Call)
cdef bint _is_on_the_way(Section section, Call call) except -1

@cython.final
cdef class Reach:
    cdef object _catalog, _scope, _found
    cdef uint8_t[::1] _roles
    cdef Table _roots
    cdef set _models, _asked, _locked_closures, _builders, _declared
    cdef int64_t time, _test_began

    @cython.locals(caller=Call)
    cdef enter(self, Thread thread, Call call, Object first)
    @cython.locals(section=Section)
    cdef _begin(self, Thread thread, Call call, Object first)
    cdef bint _is_being_made(self, Thread thread, Object cls) except -1
    cdef bint _is_named(self, Object target) except -1
    cdef bint counts(
        self, Thread thread, Object target, int64_t site, str field, bint writes
    ) except -1
    cdef _give(self, Object target, root)
    cdef spread(self, Object holder, Object value)
    @cython.locals(end=Stamp)
    cdef note_getting(self, Thread thread, Object value, Publication stored)
    cdef note_default(self, Object found, int64_t entry)
    cdef note_field(
        self, Thread thread, int op, int64_t site, Object holder, str field, Object value
    )
    cdef bint _is_lasting(self, Thread thread, Object target) except -1
    @cython.locals(sort=int64_t)
    cdef object _own_root(self, Thread thread, Object target, str field)
