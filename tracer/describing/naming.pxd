cimport cython

cdef int _LONGEST

@cython.final
cdef class Names:
    cdef readonly dict ids
    cdef object _note, _numbers
    cdef set _written, _hidden

    cpdef number(self, name)
    cpdef learn(self, list names)
    @cython.locals(found=list, constants=list)
    cpdef learn_code(self, code)
