cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

cdef int _CHANNEL, _SHARED, _ALTERNATES, _FILLED, _LOCK, _GATE, _LIMITER, _CONDITION, _POKED
cdef int _SITE_BITS, _SITE_MASK, _ANY_SITE, _ENTRY_SITE, MAX_NESTING
cdef int _SWITCH, _NEW, _FREE, _ENTER, _ARGUMENT, _EXIT, _PUT, _DELETE, _PUT_ITEM, _RESULT
cdef int _REQUEST, _ACQUIRE, _RELEASE, _NOTIFY, _START, _MANNER, _POKE, _BLOCK, _LAST_AWAITED, _DEFAULT, _JOB, _LAST_OP
cdef uint32_t _ONLY_SEEN, _OPAQUE

@cython.final
cdef class Census:
    cdef readonly object trace, roles
    cdef readonly uint8_t[::1] flags
    cdef readonly uint32_t[::1] classes
    cdef readonly set threads, run_by_several, rebound, awaited_under_lock, kept, models
    cdef readonly int64_t events, switches, tasks
    cdef object _advance
    cdef list _kept
    cdef uint8_t[::1] _sites
    cdef uint32_t[::1] _last_users, _runners
    cdef set _lock_classes, _plain_locks, _started, _carriers
    cdef bint _audits, _sees_tasks, _is_counted
    cdef dict _earlier_users, _holders, _depths, _jobs
    cdef int64_t _most_objects, _depth
    cdef uint32_t _thread, _host, _carrier

    @cython.locals(handle=Py_ssize_t)
    cdef _switch(self, uint32_t number, int sort, uint32_t host, uint32_t carrier)
    @cython.locals(events=uint32_t[::1], op=int, site=int)
    cdef bint _count(self, chunk) except -1
    cdef bint _is_site(self, int site, int least) except -1
    cdef _add(self, int64_t number, uint32_t key)
    cdef _share(self, uint32_t number)
    cdef _run(self, int entry)
    cdef _see(self, uint32_t number)
    cdef _use(self, uint32_t number)
    @cython.locals(holders=list, holder=uint32_t, is_plain=bint)
    cdef _lock(self, int op, uint32_t number, uint32_t spare)
    @cython.locals(events=uint32_t[::1], op=int, at=Py_ssize_t, end=Py_ssize_t, opening=Py_ssize_t)
    cdef Py_ssize_t _compact(self, chunk, Py_ssize_t count, bint all_names) except -1
