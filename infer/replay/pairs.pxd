cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.conflicts cimport Group, Location, Visit
from atomicinfer.infer.replay.contexts cimport Context
from atomicinfer.infer.replay.occurrences cimport Meeting, Occurrences, PairCache
from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.threads cimport Call, Held, Thread, Turns

cdef int MAX_RECENT, MAX_OWNERS, _HOT, _BEFORE_BIRTH, _ITERATE

@cython.final
@cython.no_gc
cdef class LastAccess:
    cdef Context context
    cdef Location location, item
    cdef Call call
    cdef int64_t time
    cdef int64_t key, turn, called_at
    cdef bint is_spent, is_changed

cdef bint _was_woken(Turns turns, LastAccess last) except -1
cdef bint _is_same_place(Call earlier, Call later) except -1
cdef bint _stays(Call call, Call outer) except -1
@cython.locals(oldest=LastAccess, last=LastAccess)
cdef LastAccess _oldest(list recent)
@cython.locals(recent=list, last=LastAccess, time=int64_t, rank=Py_ssize_t, spare=Py_ssize_t)
cdef bint _drop_stalest(dict owners) except -1

@cython.final
cdef class Pairs:
    cdef object _catalog, _reading, _evidence
    cdef Table _recent
    cdef PairCache _cache
    cdef Meeting _meeting

    cdef forget_thread(self, thread)
    @cython.locals(recent=list, last=LastAccess)
    cdef forget_section(self, int64_t thread, int64_t start)
    @cython.locals(owners=dict, recent=list, last=LastAccess, mine=LastAccess, section_start=int64_t, called_at=int64_t, is_prepared=bint, is_hot=bint)
    cdef visit(
        self, Thread thread, Context context, Location location, Location item, int64_t key,
        bint is_supposed, int64_t time,
    )
    @cython.locals(last=LastAccess)
    cdef _continue(
        self, Thread thread, Context context, Location location, Location item, int64_t key
    )
    @cython.locals(meeting=Meeting, held=Held, is_read=bint, turns=Turns, found=Occurrences)
    cdef _pair(
        self, Thread thread, LastAccess last, Context context, Location location, int64_t key
    )
    @cython.locals(group=Group, visit=Visit)
    cdef _note_rivals(self, Thread thread, LastAccess last, Occurrences found)
    @cython.locals(context=Context, common=Call)
    cdef object _describe(self, Thread thread, LastAccess last, Location location, Meeting meeting)
    @cython.locals(turns=Turns, common=Call)
    cdef tuple _pause(self, Thread thread, LastAccess last, Meeting meeting)
    cdef bint _is_unit(self, Call call, Location location, list first, list second) except -1
    cdef finish(self)
