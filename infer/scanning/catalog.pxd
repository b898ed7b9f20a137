cimport cython

@cython.final
@cython.no_gc
cdef class Function:
    cdef readonly object code
    cdef readonly str file, name, home, short_name
    cdef readonly tuple parameters
    cdef readonly bint is_constructor, builds_receiver, opens, closes, is_finaliser, is_private
    cdef readonly bint is_module, is_test
