cimport cython
from libc.stdint cimport int64_t, uint64_t

from atomicinfer.infer.replay.contexts cimport Context
from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.threads cimport Call, LockSet

cdef int NEAR, _ITERATE
cdef uint64_t _MASK, _MIX

cdef uint64_t _mix(uint64_t digest, uint64_t number) noexcept
cdef object _use_of(Context context)

@cython.final
cdef class Meeting:
    cdef Context first, second
    cdef LockSet locks, claims
    cdef Call common
    cdef uint64_t ways
    cdef bint is_near, is_next_round
    cdef bint same, is_on_receiver, is_spent, is_changed, is_handed_on, is_woken

    @cython.locals(
        ways=uint64_t, first_site=int64_t, second_site=int64_t, rises=int, falls=int,
        is_same_place=bint,
    )
    cdef trace(self, Context first, Call earlier, Context second, Call later)
    @cython.locals(common=Call, claims=LockSet, bits=int, digest=uint64_t)
    cdef uint64_t digest(self) noexcept

@cython.final
cdef class Occurrences:
    cdef object pair, example
    cdef int64_t count
    cdef bint observed
    cdef set between

@cython.final
cdef class PairCache:
    cdef list _meaningful
    cdef Occurrences _meaningless

    @cython.locals(known=Table)
    cdef Occurrences find(self, Meeting meeting)
    @cython.locals(found=Occurrences)
    cdef Occurrences add(self, Meeting meeting, pair, example)
    @cython.locals(found=Occurrences)
    cdef summarise(self, evidence)
