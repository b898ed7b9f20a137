/* Everything that depends on the layout of CPython's frames, objects and dicts.
 * All PyObject pointers here are borrowed, and nothing here runs Python code. */
#pragma once

#define Py_BUILD_CORE_MODULE
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <structmember.h>

#if PY_VERSION_HEX < 0x030B0000 || PY_VERSION_HEX >= 0x030E0000 || defined(Py_GIL_DISABLED)
#error "atomicinfer supports CPython 3.11, 3.12 and 3.13, with the GIL"
#endif

#include <internal/pycore_code.h>
#include <internal/pycore_dict.h>
#include <internal/pycore_frame.h>
#include <internal/pycore_object.h>
#include <internal/pycore_pystate.h>

#define HAS_MONITORING (PY_VERSION_HEX >= 0x030C0000)
#define PYTHON_3_13 (PY_VERSION_HEX >= 0x030D0000)

typedef _PyInterpreterFrame Frame;

#if HAS_MONITORING
#define request_code_extra PyUnstable_Eval_RequestCodeExtraIndex
#define get_code_extra PyUnstable_Code_GetExtra
#define set_code_extra PyUnstable_Code_SetExtra
#else
#define request_code_extra _PyEval_RequestCodeExtraIndex
#define get_code_extra _PyCode_GetExtra
#define set_code_extra _PyCode_SetExtra
#endif

#if PYTHON_3_13
#define is_finalizing Py_IsFinalizing
#define current_frame(tstate) ((tstate)->current_frame)
#define frame_code(frame) ((PyCodeObject *)(frame)->f_executable)
#else
#define is_finalizing _Py_IsFinalizing
#define current_frame(tstate) ((tstate)->cframe->current_frame)
#define frame_code(frame) ((frame)->f_code)
#endif

/* CPython calls the destructor of every slot that a code object has room for, used or not, so
 * room for later slots would run other tools' destructors. The array begins with its length. */
static inline int
add_code_extra(PyCodeObject *code, Py_ssize_t index, void *extra)
{
    Py_ssize_t length = code->co_extra ? *(Py_ssize_t *)code->co_extra : 0;
    if (set_code_extra((PyObject *)code, index, extra) < 0)
        return -1;
    *(Py_ssize_t *)code->co_extra = Py_MAX(length, index + 1);
    return 0;
}

#define frame_position(frame) _PyInterpreterFrame_LASTI(frame)

/* The frame itself or its nearest caller that runs Python code. */
static inline Frame *
python_frame(Frame *frame)
{
#if HAS_MONITORING
    while (frame && (frame->owner == FRAME_OWNED_BY_CSTACK || _PyFrame_IsIncomplete(frame)))
#else
    while (frame && _PyFrame_IsIncomplete(frame))
#endif
        frame = frame->previous;
    return frame;
}

/* A parameter's value, which has moved into a cell if a closure captures it. */
static inline PyObject *
frame_argument(Frame *frame, int index)
{
    PyObject *value = frame->localsplus[index];
    int kind = _PyLocals_GetKind(frame_code(frame)->co_localspluskinds, index);
    return value && (kind & CO_FAST_CELL) && PyCell_Check(value) ? PyCell_GET(value) : value;
}

static inline Frame *
generator_frame(PyObject *object)
{
    PyGenObject *generator = (PyGenObject *)object;
    return generator->gi_frame_state < FRAME_EXECUTING ? (Frame *)generator->gi_iframe : NULL;
}

static inline void
add_recursion_room(PyThreadState *tstate, int frames)
{
#if HAS_MONITORING
    tstate->py_recursion_remaining += frames;
    tstate->c_recursion_remaining += frames;
#else
    tstate->recursion_remaining += frames;
#endif
}

/* The garbage collector starts when this passes its threshold. */
static inline int *
young_objects(PyInterpreterState *interpreter)
{
    return &interpreter->gc.generations[0].count;
}

/* The address that the allocator will be asked to free. */
static inline void *
block_of(PyObject *object)
{
    return (char *)object - _PyType_PreHeaderSize(Py_TYPE(object));
}

typedef struct {
    PyObject_HEAD
    PyTypeObject *type;
    PyObject *object;
    PyTypeObject *object_type;
} SuperObject;

typedef struct {
    PyObject_HEAD
    PyWrapperDescrObject *descriptor;
    PyObject *self;
} MethodWrapper;

static inline Py_ssize_t
keys_slot(PyDictKeysObject *keys, size_t slot)
{
    int size = keys->dk_log2_size;
    return size < 8    ? ((int8_t *)keys->dk_indices)[slot]
           : size < 16 ? ((int16_t *)keys->dk_indices)[slot]
           : size < 32 ? ((int32_t *)keys->dk_indices)[slot]
                       : ((int64_t *)keys->dk_indices)[slot];
}

/* A dict's own search, by hash alone: comparing keys could call the program's __eq__. */
static inline Py_ssize_t
keys_index(PyDictKeysObject *keys, Py_hash_t hash)
{
    size_t mask = ((size_t)1 << keys->dk_log2_size) - 1, perturb = (size_t)hash;
    for (size_t slot = perturb & mask;; perturb >>= 5, slot = (slot * 5 + perturb + 1) & mask) {
        Py_ssize_t index = keys_slot(keys, slot);
        if (index == DKIX_EMPTY)
            return -1;
        if (index >= 0
            && hash
                   == (DK_IS_UNICODE(keys)
                           ? ((PyASCIIObject *)DK_UNICODE_ENTRIES(keys)[index].me_key)->hash
                           : DK_ENTRIES(keys)[index].me_hash))
            return index;
    }
}

static inline PyObject *
peek_dict(PyObject *object, Py_hash_t hash)
{
    PyDictObject *dict = (PyDictObject *)object;
    Py_ssize_t index = keys_index(dict->ma_keys, hash);
    return index < 0                      ? NULL
           : dict->ma_values              ? dict->ma_values->values[index]
           : DK_IS_UNICODE(dict->ma_keys) ? DK_UNICODE_ENTRIES(dict->ma_keys)[index].me_value
                                          : DK_ENTRIES(dict->ma_keys)[index].me_value;
}

static inline Py_hash_t
name_hash(PyObject *name)
{
    Py_hash_t hash = ((PyASCIIObject *)name)->hash;
    return hash != -1 ? hash : PyUnicode_Type.tp_hash(name);
}

static inline PyObject *
peek_class(PyTypeObject *type, PyObject *name)
{
    PyObject *dict = type->tp_dict;
#if HAS_MONITORING
    if (!dict) /* a built-in type's is kept by the interpreter */
        Py_XDECREF(dict = PyType_GetDict(type));
#endif
    return dict ? peek_dict(dict, name_hash(name)) : NULL;
}

/* An attribute in the instance's own dict, without making that dict if it is still inline. */
static inline PyObject *
peek_instance(PyObject *object, PyObject *name)
{
    PyTypeObject *type = Py_TYPE(object);
    PyDictValues *values = NULL;
    PyObject *dict = NULL;
    if (type->tp_flags & Py_TPFLAGS_MANAGED_DICT) {
#if PYTHON_3_13
        if ((type->tp_flags & Py_TPFLAGS_INLINE_VALUES) && _PyObject_InlineValues(object)->valid)
            values = _PyObject_InlineValues(object);
        else
            dict = (PyObject *)_PyObject_GetManagedDict(object);
#elif HAS_MONITORING
        PyDictOrValues either = *_PyObject_DictOrValuesPointer(object);
        if (_PyDictOrValues_IsValues(either))
            values = _PyDictOrValues_GetValues(either);
        else
            dict = _PyDictOrValues_GetDict(either);
#else
        values = *_PyObject_ValuesPointer(object);
        dict = *_PyObject_ManagedDictPointer(object);
#endif
    }
    else if (type->tp_dictoffset) {
        dict = *_PyObject_GetDictPtr(object);
    }
    if (values) {
        Py_ssize_t index = keys_index(((PyHeapTypeObject *)type)->ht_cached_keys, name_hash(name));
        return index < 0 ? NULL : values->values[index];
    }
    return dict && PyDict_Check(dict) ? peek_dict(dict, name_hash(name)) : NULL;
}

#if HAS_MONITORING
/* The tools that get instruction events from this code, a bit each. */
static inline int
instruction_tools(PyCodeObject *code)
{
    return code->_co_monitoring
               ? code->_co_monitoring->active_monitors.tools[PY_MONITORING_EVENT_INSTRUCTION]
               : 0;
}

/* When a second tool arrives, for any event, CPython makes this array but leaves it empty, which
 * silences the instruction events of the first (gh-157900). So it is made here, filled. */
static inline void
pin_instruction_tools(PyCodeObject *code)
{
    _PyCoMonitoringData *data = code->_co_monitoring;
    if (instruction_tools(code) && !data->per_instruction_tools
        && (data->per_instruction_tools = PyMem_Malloc(Py_SIZE(code))))
        memset(data->per_instruction_tools, instruction_tools(code), Py_SIZE(code));
}

/* Reading co_varnames and its like leaves tuples behind, which would show in gc.get_objects(). */
static inline void
untrack_cached_names(PyCodeObject *code)
{
    _PyCoCached *cached = code->_co_cached;
    if (!cached)
        return;
    PyObject *tuples[] = {cached->_co_varnames, cached->_co_cellvars, cached->_co_freevars};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(tuples); i++)
        if (tuples[i] && PyObject_GC_IsTracked(tuples[i]))
            PyObject_GC_UnTrack(tuples[i]);
}
#else
#define pin_instruction_tools(code) ((void)0)
#define untrack_cached_names(code) ((void)0)
#endif
