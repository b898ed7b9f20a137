cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.order cimport Channel, Clock, Stamp, Step
from atomicinfer.infer.scanning.catalog cimport Function

cdef int MAX_CLAIMS

@cython.final
@cython.trashcan(True)
@cython.freelist(32)
cdef class Call:
    cdef readonly Function function
    cdef readonly Call caller
    cdef readonly int64_t site
    cdef Call outer_import
    cdef int64_t entry, start, end, paused_at, depth, first, second
    cdef bint is_running, is_method, changes_receiver, is_awaited
    cdef list more

cpdef Call common_call(Call one, Call other)

@cython.final
cdef class LockSet:
    cdef tuple names
    cdef int64_t number
    cdef list _family
    cdef dict _extended

    @cython.locals(found=LockSet)
    cdef LockSet extended(self, str name)

@cython.final
@cython.no_gc
@cython.freelist(32)
cdef class Section:
    cdef readonly int64_t lock, site
    cdef int64_t start, depth, lent_slot, lent_tick
    cdef readonly str name
    cdef bint publishes, was_unwound
    cdef Call call
    cdef Stamp end

@cython.final
@cython.trashcan(True)
@cython.freelist(32)
cdef class Held:
    cdef Section section
    cdef Held outer
    cdef LockSet names
    cdef int64_t signature, count

    cdef Section find(self, int64_t lock)
    cpdef list sections(self)

@cython.final
@cython.no_gc
@cython.freelist(32)
cdef class Publication:
    cdef Stamp stamp
    cdef Held held

@cython.final
@cython.no_gc
cdef class Turns:
    cdef readonly str way
    cdef readonly int64_t paused
    cdef int64_t paused_at
    cdef Held claims
    cdef LockSet no_claims
    cdef Step waker
    cdef list _tested

    cdef pause(self, int64_t time)
    @cython.locals(section=Section, names=LockSet)
    cdef _keep(self, list sections)
    @cython.locals(section=Section)
    cdef claim(self, str name, int64_t token)
    @cython.locals(section=Section)
    cdef give_up(self, int64_t token)
    cdef test(self, int64_t token)
    @cython.locals(section=Section)
    cdef write(self, str name, int64_t token, bint may_claim)
    cdef LockSet since(self, int64_t time)

cdef bint _is_open(Section section) noexcept

@cython.final
@cython.trashcan(True)
cdef class Thread:
    cdef readonly Turns turns
    cdef Turns resting
    cdef readonly str entry
    cdef str private_entry, building_entry
    cdef public object stores
    cdef readonly bint is_call, is_request
    cdef object wait, calling, promise
    cdef dict takes
    cdef Call interrupt
    cdef int64_t active, birthplace
    cdef bint handles_signal, has_ended, sets_up, is_suspended, is_closing, is_in_crowd
    cdef Step origin
    cdef Held borrowed
    cdef Channel expected, departed
    cdef Thread expected_task, soonest, worker
    cdef dict guests
    cdef Stamp left
    cdef readonly int64_t number
    cdef int64_t carrier, last_shared, shared_site
    cdef int64_t manner_site
    cdef int last_contents_op, manner
    cdef dict waiting, generators
    cdef readonly Clock clock
    cdef readonly Call call, importing
    cdef readonly Held held
    cdef LockSet no_locks, locks

    @cython.locals(call=Call)
    cdef pause(self, int64_t site, int64_t time)
    cdef take(self, Section section)
    @cython.locals(other=Section)
    cdef give_up(self, Section section)
    cdef Publication publish(self)
    cdef receive(self, Publication publication, bint needs_lock)
    @cython.locals(call=Call, earlier=Call)
    cdef resume(self, generator, bint is_resumed)
    cdef bint runs_method_of(self, int64_t number, int calls) except -1
