cimport cython
from libc.stdint cimport int64_t

from atomicinfer.infer.replay.knowledge cimport Knowledge
from atomicinfer.infer.replay.table cimport Table

@cython.final
@cython.no_gc
@cython.freelist(32)
cdef class Stamp:
    cdef list known
    cdef int64_t slot, tick
    cdef Step step

@cython.final
@cython.no_gc
cdef class Step:
    cdef Clock clock
    cdef int64_t loop
    cdef Stamp end
    cdef tuple written

@cython.final
cdef class Clock(Knowledge):
    cdef readonly int64_t slot, tick, loop
    cdef Step step

    cpdef bint follows(self, int64_t slot, int64_t tick) except -1
    @cython.locals(stamp=Stamp)
    cdef Stamp now(self)
    cdef Stamp stamp(self)
    cdef Step current_step(self)
    cdef pause(self)
    cdef learn(self, Stamp stamp)

cdef Stamp _latest(Stamp stamp, Step step)

@cython.final
@cython.no_gc
cdef class Channel:
    cdef Clock earlier
    cdef Stamp last
    cdef int64_t items
    cdef object held

    cdef signal(self, Clock clock)
    cdef await_by(self, Clock clock)

@cython.final
cdef class Order:
    cdef int64_t alive, _slots
    cdef Table _plain
    cdef dict _channels, _ends, _unjoined, _vacated, _occupied

    cdef admit(self, Clock clock)
    cdef end(self, Clock clock, handle, bint was_started)
    @cython.locals(stamp=Stamp)
    cdef join(self, Clock clock, handle)
    @cython.locals(channel=Channel)
    cdef Channel channel(self, number, key)
    cdef share(self, number, Channel channel)
    @cython.locals(channels=dict)
    cdef Channel find(self, number, key)
    cdef Channel signal(self, Clock clock, number, key)
    @cython.locals(channel=Channel)
    cdef await_signal(self, Clock clock, number, key)
    cdef send(self, Clock clock, queue, item, held)
    @cython.locals(channel=Channel)
    cdef object receive(self, Clock clock, queue, item)
    cdef vacate(self, Clock clock, queue, places)
    cdef occupy(self, Clock clock, queue, places)
    cdef forget(self, number)
