cimport cython
from libc.stdint cimport int64_t

@cython.final
@cython.no_gc
@cython.freelist(32)
cdef class Stamp:
    cdef list known
    cdef int64_t slot, tick

@cython.final
cdef class Clock:
    cdef list known
    cdef int64_t slot, tick

    @cython.locals(latest=int64_t)
    cdef bint follows(self, int64_t slot, int64_t tick) except -1
    @cython.locals(stamp=Stamp)
    cdef Stamp stamp(self)
    cdef void learn(self, Stamp stamp)

@cython.final
@cython.no_gc
cdef class Channel:
    cdef list stamps
    cdef int64_t items

    @cython.locals(stamp=Stamp)
    cdef void signal(self, Clock clock)
    @cython.locals(stamp=Stamp)
    cdef void await_by(self, Clock clock)

@cython.locals(joined=list, mine=int64_t, other=int64_t)
cdef list _joined(list known, Stamp stamp)

@cython.final
cdef class Order:
    cdef int64_t alive, _slots
    cdef dict _clocks, _channels, _ends, _unjoined, _spare, _vacated, _occupied

    cdef Clock clock(self, thread)
    cdef Clock _new_clock(self, list known)
    @cython.locals(last=Stamp)
    cdef void start(self, Clock parent, child)
    cdef Clock end(self, thread, handle)
    @cython.locals(stamp=Stamp)
    cdef void join(self, Clock clock, handle)
    @cython.locals(channels=dict, channel=Channel)
    cdef Channel signal(self, Clock clock, number, key)
    @cython.locals(channels=dict, channel=Channel)
    cdef void await_signal(self, Clock clock, number, key)
    cdef void send(self, Clock clock, queue, item)
    @cython.locals(channels=dict, channel=Channel)
    cdef void receive(self, Clock clock, queue, item)
    cdef void vacate(self, Clock clock, queue, places)
    cdef void occupy(self, Clock clock, queue, places)
    cdef void forget(self, number)
