cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.order cimport Channel, Order
from atomicinfer.infer.replay.pairs cimport Pairs
from atomicinfer.infer.replay.threads cimport LockSet, Section, Thread, Turns

cdef int _COROUTINE, _CALLBACK, _GREENLET, _JOB, _CALL, _MAX_CHAIN

@cython.final
cdef class Tasks:
    cdef object _catalog
    cdef Order _order
    cdef Pairs _pairs
    cdef LockSet _no_locks, _no_claims
    cdef dict _all, _hosts, _jobs, _calls
    cdef object _suspended

    @cython.locals(thread=Thread)
    cdef Thread find(self, number)
    @cython.locals(earlier=Thread, section=Section)
    cdef Thread activate(self, number, int sort, host_number, int64_t carrier)
    @cython.locals(last=Thread, section=Section)
    cdef void _call(self, Thread thread, int sort, Thread caller)
    cdef void _take_turns(self, Thread thread, int sort, Thread host)
    @cython.locals(guest=Thread)
    cdef void _gather(self, Thread host)
    cdef void _join(self, Thread thread, Thread task)
    @cython.locals(host=Thread)
    cdef void _retire(self, Thread task)
    @cython.locals(task=Thread)
    cdef void forget(self, number)
    cdef void start(self, Thread parent, number)
    cdef void end(self, Thread thread, handle)
    cdef void spawn(self, Thread parent, number, int sort, bint is_soon)
    cdef void expect(self, Thread thread, number)
    cdef void go_on(self, Thread thread)
    cdef void await_end(self, Thread thread, number)
    @cython.locals(found=Thread)
    cdef void signal_for(self, number, task)
