/* Everything that depends on the layout of CPython's frames, objects and dicts.
 * All PyObject pointers here are borrowed, and nothing here runs Python code. */
#pragma once

#define Py_BUILD_CORE_MODULE
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>
#include <structmember.h>

#define HAS_MONITORING (PY_VERSION_HEX >= 0x030C0000)
#define HAS_INLINE_VALUES (PY_VERSION_HEX >= 0x030D0000)
#define HAS_STACK_REFERENCES (PY_VERSION_HEX >= 0x030E0000)

#if PY_VERSION_HEX < 0x030B0000 || PY_VERSION_HEX >= 0x03100000 \
    || (defined(Py_GIL_DISABLED) && PY_MINOR_VERSION != 14)
#error "atomicinfer supports CPython 3.11 to 3.15, and free-threaded 3.14"
#endif

#include <internal/pycore_code.h>
#include <internal/pycore_context.h>
#include <internal/pycore_dict.h>
#include <internal/pycore_frame.h>
#include <internal/pycore_hashtable.h>
#include <internal/pycore_object.h>
#if HAS_STACK_REFERENCES
#include <internal/pycore_instruments.h>
#include <internal/pycore_interpframe.h>
#endif

typedef _PyInterpreterFrame Frame;

#if PY_VERSION_HEX >= 0x030D0000
#define is_finalizing Py_IsFinalizing
#define current_thread_state PyThreadState_GetUnchecked
#define current_frame(tstate) ((tstate)->current_frame)
#define frame_code(frame) ((PyCodeObject *)referent((frame)->f_executable))
#else
#define PyCFunctionFast _PyCFunctionFast
#define PyCFunctionFastWithKeywords _PyCFunctionFastWithKeywords
#define is_finalizing _Py_IsFinalizing
#define current_thread_state _PyThreadState_UncheckedGet
#define current_frame(tstate) ((tstate)->cframe->current_frame)
#define frame_code(frame) ((frame)->f_code)
#endif

#if HAS_STACK_REFERENCES
/* The lowest bit marks a borrowed reference. The next marks what is no object, such as an index. */
static inline PyObject *
referent(_PyStackRef reference)
{
    return reference.bits & 2 ? NULL : (PyObject *)(reference.bits & ~(uintptr_t)1);
}
#else
#define referent(reference) (reference)
#endif

#define frame_slot(frame, slot) referent((frame)->localsplus[slot])

#define frame_position(frame) _PyInterpreterFrame_LASTI(frame)
#define has_run_before(frame) (frame_position(frame) > frame_code(frame)->_co_firsttraceable)

/* The frame itself or its nearest caller that runs Python code. */
static inline Frame *
python_frame(Frame *frame)
{
#if HAS_MONITORING
    while (frame && (frame->owner > FRAME_OWNED_BY_FRAME_OBJECT || _PyFrame_IsIncomplete(frame)))
#else
    while (frame && _PyFrame_IsIncomplete(frame))
#endif
        frame = frame->previous;
    return frame;
}

/* A variable's value, which is in a cell if a closure captures it. */
static inline PyObject *
frame_argument(Frame *frame, int index)
{
    PyObject *value = frame_slot(frame, index);
    int kind = _PyLocals_GetKind(frame_code(frame)->co_localspluskinds, index);
    bool is_captured = kind & (CO_FAST_CELL | CO_FAST_FREE);
    return value && is_captured && PyCell_Check(value) ? PyCell_GET(value) : value;
}

static inline PyObject *
frame_function(Frame *frame)
{
#if HAS_MONITORING
    return referent(frame->f_funcobj);
#else
    return (PyObject *)frame->f_func;
#endif
}

static inline Frame *
generator_frame(PyObject *object)
{
    PyGenObject *generator = (PyGenObject *)object;
    return generator->gi_frame_state < FRAME_EXECUTING ? (Frame *)&generator->gi_iframe : NULL;
}

#if !HAS_MONITORING
static inline bool
is_yielding(Frame *frame)
{
    return frame->owner == FRAME_OWNED_BY_GENERATOR
           && _PyFrame_GetGenerator(frame)->gi_frame_state == FRAME_SUSPENDED;
}
#endif

#define outer_context(context) ((PyObject *)((PyContext *)(context))->ctx_prev)

static inline void
add_recursion_room(PyThreadState *tstate, int frames)
{
#if HAS_MONITORING
    tstate->py_recursion_remaining += frames;
#else
    tstate->recursion_remaining += frames;
#endif
#if HAS_MONITORING && !HAS_STACK_REFERENCES /* later ones measure the C stack itself */
    tstate->c_recursion_remaining += frames;
#endif
}

/* Whether the thread state and the running frame are laid out as the headers said. It only reads,
 * and follows no pointer before the fields around it have proved right. */
static inline bool
knows_thread_state(void)
{
    PyThreadState *tstate = PyThreadState_Get();
#if HAS_MONITORING
    int limit = tstate->py_recursion_limit;
#else
    int limit = tstate->recursion_limit;
#endif
    if (tstate->interp != PyInterpreterState_Get() || tstate->id != PyThreadState_GetID(tstate)
        || tstate->thread_id != PyThread_get_thread_ident() || limit != Py_GetRecursionLimit())
        return false;
    PyFrameObject *object = PyEval_GetFrame();
    Frame *frame = current_frame(tstate);
    return object && frame == object->f_frame && frame->frame_obj == object
           && frame->f_globals == PyEval_GetGlobals()
           && frame_position(frame) * (int)sizeof(_Py_CODEUNIT) == PyFrame_GetLasti(object);
}

/* The count of young objects, which starts a collection when it passes the threshold before it.
 * The interpreter's state moves about between patch releases, so this looks for the two. */
static inline int *
find_young_objects(int threshold, int count)
{
    int *words = (int *)PyInterpreterState_Get();
    size_t reach = offsetof(PyInterpreterState, gc) + 4096;
    for (size_t at = 1; at < reach / sizeof(int); at++)
        if (words[at - 1] == threshold && abs(words[at] - count) < 16)
            return &words[at];
    return NULL;
}

#define GENERATIONS 3 /* side by side, also where they are called young and old */

static inline int *
count_of_generation(int *young_objects, int age)
{
    return (int *)((char *)young_objects + age * sizeof(struct gc_generation));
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

/* The instance's own dict, or else its values if they are still inline. It makes no dict. */
static inline PyObject *
instance_dict(PyObject *object, PyDictValues **inline_values)
{
    PyTypeObject *type = Py_TYPE(object);
    PyDictValues *values = NULL;
    PyObject *dict = NULL;
    if (type->tp_flags & Py_TPFLAGS_MANAGED_DICT) {
#if HAS_INLINE_VALUES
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
    *inline_values = values;
    return dict;
}

/* `index` is -1, or what an earlier call for this class and name left there. */
static inline PyObject *
peek_instance_at(PyObject *object, PyObject *name, int *index)
{
    PyDictValues *values;
    PyObject *dict = instance_dict(object, &values);
    if (values) {
        if (*index < 0)
            *index = keys_index(((PyHeapTypeObject *)Py_TYPE(object))->ht_cached_keys, name_hash(name));
        return *index < 0 ? NULL : values->values[*index];
    }
    return dict && PyDict_Check(dict) ? peek_dict(dict, name_hash(name)) : NULL;
}

static inline PyObject *
peek_instance(PyObject *object, PyObject *name)
{
    return peek_instance_at(object, name, &(int){-1});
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

/* Whether the field before the one that is pinned holds the code's opcodes, as it should. */
static inline bool
knows_monitoring_data(PyCodeObject *code)
{
    uint8_t *opcodes = code->_co_monitoring->per_instruction_opcodes;
    PyObject *bytes = opcodes ? PyCode_GetCode(code) : NULL;
    int balance = 0;
    for (Py_ssize_t i = 1; bytes && i < Py_SIZE(code); i++) {
        uint8_t opcode = PyBytes_AS_STRING(bytes)[2 * i];
        balance += !opcode ? 0 : opcodes[i] == opcode ? 2 : -1; /* lines and returns may differ */
    }
    Py_XDECREF(bytes);
    return balance > 0;
}

/* When a second tool arrives, for any event, CPython makes this array but leaves it empty, which
 * silences the instruction events of the first (gh-157900). So it is made here, filled. */
static inline void
pin_instruction_tools(PyCodeObject *code)
{
    static bool known;
    _PyCoMonitoringData *data = code->_co_monitoring;
    if (instruction_tools(code) && (known = known || knows_monitoring_data(code))
        && !data->per_instruction_tools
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
