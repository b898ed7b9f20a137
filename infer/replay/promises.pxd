cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.conflicts cimport Group, Location, Visit
from atomicinfer.infer.replay.contexts cimport Context
from atomicinfer.infer.replay.threads cimport Call, Held, Thread, common_call

cdef int MAX_STORES, MAX_OPEN, MAX_TESTERS, MAX_READS

@cython.final
cdef class Moment:
    cdef Context context
    cdef Call call
    cdef int64_t time

    @cython.locals(call=Call)
    cdef bint is_current(self) except -1

@cython.final
cdef class Promised:
    cdef int64_t thread
    cdef Moment flag, test
    cdef Call scope
    cdef dict testers
    cdef bint is_withdrawn

@cython.final
cdef class Work:
    cdef Moment write
    cdef list promises
    cdef Held held
    cdef int64_t reads, paused, paused_at

cdef bint _is_test(Context context) noexcept
cdef bint _is_open(Promised promised) except -1
@cython.locals(common=Call, call=Call)
cdef bint _is_near(Moment test, Moment use) except -1

@cython.final
cdef class Promises:
    cdef object _catalog, _reading, _evidence
    cdef set _seen
    cdef dict _decisions
    cdef list _found

    @cython.locals(earlier=Promised)
    cdef write(
        self, Thread thread, Context context, Location whole, Location item, int64_t time
    )
    @cython.locals(group=Group, visit=Visit, context=Context, moment=Moment, test=Moment, scope=Call)
    cdef _promise(self, Thread thread, Moment flag, Location item)
    cdef object _decision(self, Moment test, Moment flag)
    @cython.locals(group=Group, visit=Visit, work=Work)
    cdef _work(self, Thread thread, Moment write, Location whole)
    @cython.locals(promised=Promised, work=Work)
    cdef read(
        self, Thread thread, Context context, Location whole, Location item, int64_t time
    )
    @cython.locals(promised=Promised, test=Moment, flag=Moment, write=Moment)
    cdef _rely(self, Work work, int64_t thread, Moment use)
    cdef bint _vouches(self, Promised promised, Moment write, bint is_governed, bint is_own) except -1
    cdef list _path(self, Moment moment, Call outer)
    cdef object _relate(self, Moment first, Moment second)
    @cython.locals(flag=Moment, held=Held)
    cdef object _pair(self, Promised promised, Work work)
    @cython.locals(promised=Promised)
    cdef finish(self)
