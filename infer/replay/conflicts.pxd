cimport cython
from libc.stdint cimport int64_t, uint64_t

from atomicinfer.infer.replay.contexts cimport Context
from atomicinfer.infer.replay.order cimport Step
from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.threads cimport Call, Held, LockSet, Publication, Section, Thread, Turns

cdef uint64_t _MASK, _MIX

cdef int64_t _caller(Context context, Call call) noexcept

@cython.final
@cython.no_gc
cdef class Visit:
    cdef int64_t thread, slot, tick, time, loop, carrier
    cdef bint is_request
    cdef str private_entry, building_entry
    cdef Held held, claims
    cdef Call call

cdef bint _are_jobs_of_one(Thread thread, Visit visit) noexcept
cdef int _rivalry(Thread thread, Visit visit) except -1
cdef LockSet _undisputed(Held claims, Held others, LockSet names)

@cython.final
@cython.no_gc
cdef class Group:
    cdef Context context
    cdef Visit latest, other
    cdef int64_t turn, signature

@cython.final
@cython.no_gc
cdef class Location:
    cdef str field
    cdef list groups
    cdef int64_t owner, thread, turn, value, writer, written, written_by_another, _token
    cdef bint changes
    cdef Context last_write
    cdef Publication flag, publication
    cdef Step step
    cdef object promise, work

    cdef int64_t token(self) except 0
    cdef note_write(self, int64_t thread, int64_t time)
    cdef int64_t foreign_write(self, int64_t thread) noexcept
    @cython.locals(group=Group)
    cdef Group group(self, Context context)

@cython.final
cdef class Conflicts:
    cdef object _catalog, _path_to, _evidence, root
    cdef int64_t _owner
    cdef Table _seen
    cdef list _found

    @cython.locals(
        other=Group, visit=Visit, same_item=bint, concurrent=bint, signature=int64_t, index=int,
        claims=Held, is_new=bint,
    )
    cdef visit(
        self, Thread thread, Location location, Group group, bint is_item, bint is_kept,
        int64_t made_at, int64_t settled, int64_t time,
    )
    cdef _meet_copy(
        self, Thread thread, Context mine, Group group, Visit visit, bint same, int64_t made_at
    )
    @cython.locals(key=uint64_t, turns=Turns, is_in_requests=bint, own=LockSet, other=LockSet, section=Section)
    cdef _meet(
        self, Thread thread, Context mine, Context theirs, Visit visit, bint concurrent,
        bint same_item, int64_t made_at,
    )
    cdef tuple _side(self, Context context, int64_t thread, Call call)
