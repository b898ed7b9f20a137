cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from atomicinfer.infer.replay.conflicts cimport Location
from atomicinfer.infer.replay.contexts cimport Context
from atomicinfer.infer.replay.order cimport Stamp
from atomicinfer.infer.replay.table cimport Table
from atomicinfer.infer.replay.threads cimport Call, LockSet, Publication, Section, Thread

cdef int _SHARED, _LOCK, MAX_HOLDERS, MAX_ALIKE, MAX_NESTING
cdef int _UNNAMED, _PARAMETER, _ELEMENT, _VARIABLE, _FIELD

@cython.final
@cython.no_gc
cdef class Object:
    cdef int64_t number, key, site, born, creator, toucher, worker, settled, parent
    cdef int64_t published_site, stored, holder, builder, pried
    cdef int rank
    cdef str kind, name
    cdef bint is_container, is_lock, is_instance, is_fresh, is_exposed, is_shared
    cdef bint is_in_field, carries_order, was_taken, is_for_tasks, is_of_threads, is_reentrant
    cdef bint was_released, is_the_programs
    cdef Thread owner
    cdef Section section
    cdef object takers
    cdef object root
    cdef bint is_shared_by_nature, owns_lock, is_imported, is_callers, was_snatched
    cdef Stamp handed
    cdef Call constructor, maker, publisher
    cdef Context stored_by
    cdef LockSet history
    cdef Location contents
    cdef tuple holders, lock_holders
    cdef dict fields, items, publications

cdef int64_t _sort(int64_t key, int64_t site) noexcept

@cython.final
cdef class Heap:
    cdef uint8_t[::1] _flags
    cdef uint32_t[::1] _classes
    cdef object _roles, _catalog, _reading, _evidence
    cdef Table _objects, _alike, _kinds, _fields, _blocks
    cdef dict _closures

    @cython.locals(found=Object)
    cdef Object get(self, int64_t number)
    @cython.locals(found=Object, alike=int64_t)
    cdef add(self, Thread thread, int64_t number, int64_t site, int64_t time)
    cdef construct(self, Thread thread, Object found, Call call)
    @cython.locals(found=Object)
    cdef forget(self, int64_t number)
    cdef str _kind(self, int64_t number)
    cdef str field_name(self, int64_t number, key, site)
    cdef int64_t owner_number(self, int64_t number, str field) except? -1
    cdef Object outermost(self, Object found)
    @cython.locals(changed=Object)
    cdef note_change(self, Object target, set classes)
    cdef str name_of(self, Object found)
    @cython.locals(found=Object)
    cpdef tuple path_to(self, int64_t owner)
    cdef str name(self, int64_t number, int64_t site)
    cdef name_by_parameter(self, Object found, Call call, int64_t index)
    @cython.locals(rank=int)
    cdef name_by_field(self, Object found, int64_t holder, str field)
    cdef name_by_wrapper(self, int64_t number, Call call)
    cdef _add_lock_name(self, Object lock, owner, str field)
    cdef name_by_container(self, Object found, Object container)
    cdef _add_holder(self, Object found, owner, str field, bint elements)
    cdef bint is_private(self, Thread thread, Object found) except -1
    cdef store(
        self, Thread thread, Object value, Object holder, int64_t site, int64_t time
    )
    @cython.locals(call=Call, inner=Call, stored_at=int64_t)
    cdef int64_t publication_site(
        self, Thread thread, Object found, int64_t site, bint is_new_field
    ) except -1
