cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.order cimport Channel, Clock, Order
from atomicinfer.infer.replay.pairs cimport Pairs
from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.threads cimport LockSet, Section, Thread, Turns

cdef int _COROUTINE, _CALLBACK, _GREENLET, _JOB, _CALL, _SET_UP, _REQUEST, _MAX_CHAIN, MAX_ALIKE

cdef bint _is_followed(Thread task) noexcept
cdef bint _has_run(Thread task) noexcept

@cython.final
cdef class Tasks:
    cdef object _catalog, _evidence
    cdef int64_t time
    cdef Order _order
    cdef Pairs _pairs
    cdef LockSet _no_locks, _no_claims
    cdef dict _all, _hosts, _jobs, _calls, _members, _clocks
    cdef Table _alike
    cdef Channel _crowd
    cdef object _suspended

    @cython.locals(thread=Thread)
    cdef Thread find(self, number)
    @cython.locals(earlier=Thread, section=Section)
    cdef Thread activate(self, number, int sort, host_number, int64_t carrier)
    @cython.locals(member=Thread, clock=Clock)
    cdef _relieve(self, Thread thread)
    cdef _dismiss(self, Thread member)
    @cython.locals(last=Thread, section=Section)
    cdef _call(self, Thread thread, int sort, Thread caller)
    cdef _move(self, Thread request, bint is_on_loop)
    cdef _take_turns(self, Thread thread, int sort, Thread host)
    @cython.locals(guest=Thread)
    cdef await_guests(self, Thread host)
    cdef _gather(self, Thread host)
    cdef _join(self, Thread thread, Thread task)
    @cython.locals(host=Thread)
    cdef _retire(self, Thread task)
    @cython.locals(task=Thread)
    cdef forget(self, number)
    cdef start(self, Thread parent, number)
    cdef end(self, Thread thread, handle)
    @cython.locals(alike=int64_t)
    cdef Thread _admit(self, number, int64_t birthplace)
    @cython.locals(child=Thread)
    cdef spawn(self, Thread parent, int64_t site, number, int sort, bint is_soon)
    cdef expect(self, Thread thread, number)
    cdef go_on(self, Thread thread)
    cdef await_end(self, Thread thread, number)
    @cython.locals(found=Thread, clock=Clock)
    cdef signal_for(self, number, int64_t key, task)
