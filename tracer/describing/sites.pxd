cimport cython

from atomicinfer.tracer.describing.bytecode cimport Instruction

@cython.locals(
    instruction=Instruction, span=tuple, last=tuple, site=object, entry=object, is_exact=bint,
    place=object, line=object,
)
cpdef tuple number(code, list instructions, numbers)
cdef bint _is_same(tuple span, tuple other) except -1
@cython.locals(line=long, end_line=long, column=long, end_column=long)
cdef str _row(long site, tuple span)
