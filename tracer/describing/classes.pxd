cdef _of_type(str name, cls)
cpdef tuple order(cls)
cpdef str qualname(cls)
cpdef dict members(cls)
cdef str _full_name(cls, home)
cdef bint _has_odd_keys(cls) except -1
cdef _namespace(cls)
cdef _definer(str name, bases)
cdef bint _defines(str names, bases) except -1
cdef list _functions(value, int depth)
