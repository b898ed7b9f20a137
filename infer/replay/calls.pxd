cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.contexts cimport Context
from atomicinfer.infer.replay.heap cimport Object
from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.threads cimport Call, LockSet, Thread

cdef int MAX_HISTORY, MAX_RISES

@cython.final
cdef class Repeats:
    cdef readonly str function
    cdef readonly tuple history
    cdef readonly int64_t count

@cython.final
cdef class Calls:
    cdef object _catalog, _reading, _calling
    cdef Table _edges, _takes, _parameters, _histories, _tested
    cdef Call _test
    cdef int64_t _test_thread
    cdef LockSet _no_history
    cdef dict _bodies

    @cython.locals(test=Call, repeats=Repeats, is_own=bint, history=LockSet, key=int64_t)
    cdef enter(self, Thread thread, Call call, int64_t entry, Object receiver)
    cdef _note_function(self, function)
    @cython.locals(history=LockSet)
    cdef exit(self, Call call, Object receiver)
    @cython.locals(call=Call, rises=int, number=int64_t)
    cdef access(self, Thread thread, Context context, int64_t owner)
    @cython.locals(call=Call, test=Call, key=int64_t, is_other=bint)
    cdef note_test(self, Thread thread)
    @cython.locals(key=int64_t)
    cdef _note_parameter(
        self, Call call, int64_t index, Context context, int64_t site, int rises
    )
    cdef take(self, Thread thread, int64_t site, str name)
    cdef block(self, Thread thread)
    cdef finish(self)
