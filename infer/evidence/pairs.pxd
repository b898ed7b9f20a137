cimport cython
from libc.stdint cimport int64_t, uint64_t

from atomicinfer.infer.evidence.conflicts cimport Location
from atomicinfer.infer.evidence.contexts cimport Context
from atomicinfer.infer.evidence.table cimport Table
from atomicinfer.infer.evidence.threads cimport Call, LockSet, Thread

cdef int MAX_CALLS, MAX_MARKS, MAX_OWNERS, _ITERATE
cdef uint64_t _MASK, _MIX

@cython.final
@cython.no_gc
cdef class Mark:
    cdef Context context
    cdef Location location, item
    cdef Call call
    cdef readonly int64_t time
    cdef int64_t key, turn
    cdef bint is_spent

@cython.final
cdef class Occurrences:
    cdef object pair, sequel
    cdef int64_t count
    cdef bint observed

cdef bint _is_same_place(Call earlier, Call later) except -1

@cython.final
cdef class Pairs:
    cdef object _catalog, _reading, _evidence
    cdef Table _marks, _occurrences

    cdef void forget_thread(self, thread)
    @cython.locals(marks=list, mark=Mark)
    cdef void forget_section(self, int64_t thread, int64_t start)
    @cython.locals(owners=dict, marks=list, mark=Mark, mine=Mark, section_start=int64_t)
    cdef void visit(
        self, Thread thread, Context context, Location location, Location item, int64_t key,
        int64_t time,
    )
    @cython.locals(
        digest=uint64_t, rises=int, found=Occurrences, locks=LockSet, same=bint, is_near=bint,
        is_next_round=bint, is_receiver=bint, is_spent=bint,
    )
    cdef void _pair(
        self, Thread thread, Mark mark, Context context, Location location, int64_t key
    )
    cdef Occurrences _describe(
        self, Thread thread, Mark mark, Context context, Location location, Call common,
        int64_t site, LockSet locks, bint same, bint is_related, bint is_spent,
    )
    cdef list _path(self, Call call, Call common, site)
    cdef bint _is_unit(self, Call call, Location location, list first, list second) except -1
    @cython.locals(found=Occurrences)
    cdef void finish(self)
