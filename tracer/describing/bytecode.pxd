cimport cython

cdef int _NONE, _ATTRIBUTE, _NAME, _CELL, _CALL, _STARRED_CALL, _PUT, _STORE_ATTR, _EXTENDED_ARG
cdef bint _ATTRIBUTE_HAS_FLAG
cdef list _NAMES
cdef dict _FIELDS, _effects
cdef set _CALLS, _NO_FALL_THROUGH, _GIVE_ITEMS, _MOVES
cdef frozenset _JUMPS, _VARIABLE_OPCODES, _BUILTINS

@cython.final
@cython.no_gc
cdef class Step:
    cdef readonly str name
    cdef readonly long position, opcode, argument, target
    cdef long depth
    cdef bint is_join

    @cython.locals(key=object)
    cpdef long effect(self, bint jumps) except? -99

@cython.final
@cython.no_gc
cdef class Instruction:
    cdef long position, seen_at, subject, key, value, arguments, keywords, result_at, result
    cdef int action, op
    cdef object name, name_id

    cdef void redirect(self, long slot, long source, long other_slot, long other_source) noexcept
    cpdef tuple fields(self)

cdef long _redirected(long given, long slot, long source, long other_slot, long other_source) noexcept

@cython.locals(raw=bytes, step=Step, first=long, extension=long, opcode=long, argument=long)
cdef list _decode(code)
@cython.locals(step=Step, low=long, high=long, middle=long)
cdef long _index_at(list steps, long position) except -1
@cython.locals(step=Step, later=Step, index=long, depth=long, end=long, distance=long)
cdef void _follow(code, list steps)

@cython.final
@cython.no_gc
cdef class Reader:
    cdef readonly object code
    cdef readonly list steps
    cdef readonly tuple variables
    cdef object _name_id
    cdef bint _is_class_body, _binds_globals

    cdef long _slot(self, Step step, long down) except -2
    @cython.locals(found=Instruction, keywords=int)
    cdef Instruction _instruction(self, Step step, Step before)
    cdef Instruction _on_stack(self, Step step, action, op, name, long subject, long key)
    @cython.locals(has_flag=bint)
    cpdef field_name(self, Step step)
    cpdef constant(self, Step step)
    cpdef symbol(self, Step step)
    @cython.locals(op=int, action=int, is_attribute=bint)
    cdef Instruction _field(self, Step step)
    @cython.locals(names_on_stack=bint)
    cdef Instruction _call(self, Step step, Step before)
    cdef Instruction _operator(self, Step step, Step before)
    @cython.locals(top=long)
    cdef void _look_early(self, Instruction found, Step step, Step before)
    cdef bint _reads_builtin(self, Step step, namespace) except -1
    @cython.locals(step=Step, taker=Step, instruction=Instruction, taking=Instruction, taken_at=long, later=long)
    cpdef list instructions(self, namespace, bint looks_early)

@cython.locals(step=Step, load=Step)
cpdef list assigned_attributes(code)
