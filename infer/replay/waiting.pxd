cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.order cimport Clock
from atomicinfer.infer.replay.threads cimport Call, Held, Section, Thread, Turns

cdef int MAX_VARIANTS, MAX_OUTER, MAX_TAKES
cdef list _NONE

@cython.final
@cython.no_gc
@cython.freelist(16)
cdef class Wait:
    cdef Thread thread
    cdef str name
    cdef Call call
    cdef Held held
    cdef int64_t number, awaited, site, slot, tick
    cdef list known
    cdef object lender
    cdef bint is_inner, is_interrupted, is_reentrant, is_timed, gives_way

    cdef int64_t node(self) noexcept
    cdef tuple locks(self)

@cython.final
cdef class Variant:
    cdef Wait wait
    cdef Clock first, last
    cdef int64_t host, finalised_after, tick
    cdef bint is_task, recurs, gives_way
    cdef object lender
    cdef readonly int64_t thread, signature, site
    cdef readonly object held, nesting

    cdef repeat(self, Wait wait, bint gives_way)

cdef int64_t _host(Thread thread) noexcept
cdef bint _can_wait_for(Variant waiter, Variant other) except -1
cdef bint _can_overlap(Variant one, Variant other) except -1

@cython.final
cdef class Waiting:
    cdef object _catalog, _reading, _evidence
    cdef set _crowded
    cdef dict _after, _before, _made_at

    @cython.locals(
        section=Section, variant=Variant, innermost=Held, held=Held, turns=Turns, has_paused=bint
    )
    cdef request(self, Wait wait, int64_t made_at, int64_t new_at)
    cdef take(self, Thread thread, Wait wait)
    @cython.locals(wait=Wait, variant=Variant)
    cdef provide(self, Thread thread, int64_t node, str name)
    @cython.locals(call=Call)
    cdef bint _is_in_running_loop(self, Wait take) except -1
    @cython.locals(edges=dict, variants=list)
    cdef list _variants(self, node, Wait wait)
    @cython.locals(variant=Variant, is_alike=bint)
    cdef Variant _variant(self, node, Wait wait, int64_t signature)
    @cython.locals(variant=Variant, alike=int, host=int64_t, is_mixed=bint, is_needed=bint)
    cdef bint _has_room(self, node, Wait wait, int64_t signature) except -1
    cdef Variant _add(self, node, Variant variant)
    cdef object nesting(self, Wait wait, str held, int64_t held_at, int64_t provides)
    cdef forget(self, node)
    @cython.locals(variants=list, variant=Variant)
    cdef _drop_finalisers(self, held, taken)
