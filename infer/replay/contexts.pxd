cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.threads cimport LockSet, Thread

@cython.final
cdef class Context:
    cdef object use
    cdef str field
    cdef LockSet locks
    cdef Table meetings
    cdef int64_t number, site, published, count, paused_at
    cdef int op, manner
    cdef bint is_on_new, unprepared, locks_inside, is_checked, is_by_thread
    cdef bint keyed, writes, is_tested, is_awaited, stores_flag, after_sharing, on_receiver
    cdef set own_locks, stores, indirect

@cython.final
cdef class Contexts:
    cdef object _catalog, _reading
    cdef list _by_site, _all
    cdef set changed_classes
    cdef dict stored_in

    @cython.locals(contexts=list, context=Context, manner=int)
    cdef Context find(
        self, Thread thread, int op, int64_t site, str kind, int64_t key, str field, bint keyed,
        int64_t published,
    )
    @cython.locals(context=Context)
    cdef summarise(self, evidence)
