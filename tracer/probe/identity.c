/* Gives objects ids without holding them.
 *
 * A table maps the memory block of each object seen to its id, and a hook on the object allocator
 * takes the entry out when the block is freed, so the next object there gets a new id. Lists,
 * dicts and contexts go to free lists instead, so their deallocators are wrapped too. */
#include "probe.h"

#define FIRST_CAPACITY 4096
#define CHECK_INTERVAL 16

Identities *identities;

static uint32_t last_id;
static PyMemAllocatorEx allocator;
static destructor free_list, free_dict, free_context;
static void *volatile canary;

static Identity *
blank(void)
{
    static Identity nothing;
    nothing = (Identity){0};
    return &nothing;
}

static void
remove_slot(Identities *table, Identity *found)
{
    if (!found->borrowed && is_recording())
        emit_anywhere(OP_FREE, 0, found->id, 0, 0);
    /* Later entries of the same run move back, so that searches need no tombstones. */
    size_t hole = found - table->slots, mask = table->mask;
    for (size_t next = (hole + 1) & mask; table->slots[next].block; next = (next + 1) & mask) {
        if (((next - home_slot(table->slots[next].block, mask)) & mask) >= ((next - hole) & mask)) {
            table->slots[hole] = table->slots[next];
            hole = next;
        }
    }
    table->slots[hole].block = NULL;
    table->count--;
}

static inline void
forget(void *block)
{
    Identities *table = identities;
    Identity *found = find_slot(table, block);
    if (unlikely(found->block == block && block))
        remove_slot(table, found);
}

static void
free_block(void *context, void *block)
{
    if (unlikely(block == canary))
        canary = NULL;
    forget(block);
    allocator.free(context, block);
}

/* The original uses the trashcan only while it is the type's deallocator, so the wrapper must. */
#define WRAP_DEALLOCATOR(wrapper, original)   \
    static void wrapper(PyObject *object)     \
    {                                         \
        PyObject_GC_UnTrack(object);          \
        Py_TRASHCAN_BEGIN(object, wrapper)    \
        forget(block_of(object));             \
        original(object);                     \
        Py_TRASHCAN_END                       \
    }

WRAP_DEALLOCATOR(forget_list, free_list)
WRAP_DEALLOCATOR(forget_dict, free_dict)

static void
forget_context(PyObject *context)
{
    forget(block_of(context));
    free_context(context);
}

/* An outgrown table is kept: an interpreter with a GIL of its own may be searching it. */
static bool
grow(size_t capacity)
{
    Identities *old = identities, *table = calloc(1, sizeof *table + capacity * sizeof(Identity));
    if (!table)
        return false;
    table->mask = capacity - 1;
    table->outgrown = old;
    for (size_t slot = 0; old && slot <= old->mask; slot++) {
        if (old->slots[slot].block) {
            *find_slot(table, old->slots[slot].block) = old->slots[slot];
            table->count++;
        }
    }
    identities = table;
    return true;
}

static bool
sees_frees(void)
{
    void *block = canary = PyObject_Malloc(1);
    PyObject_Free(block);
    return !canary;
}

/* Stopping a tracemalloc that began before us puts back an allocator without our hook. */
void
watch_frees(void)
{
    if (sees_frees())
        return;
    PyMem_GetAllocator(PYMEM_DOMAIN_OBJ, &allocator);
    PyMemAllocatorEx hooked = allocator;
    hooked.free = free_block;
    PyMem_SetAllocator(PYMEM_DOMAIN_OBJ, &hooked);
}

/* The hooks stay for good, since others may have been put on top of them. */
int
identity_reset(void)
{
    if (!identities) {
        if (!grow(FIRST_CAPACITY)) {
            PyErr_NoMemory();
            return -1;
        }
        free_list = PyList_Type.tp_dealloc;
        free_dict = PyDict_Type.tp_dealloc;
        free_context = PyContext_Type.tp_dealloc;
        PyContext_Type.tp_dealloc = forget_context;
        PyList_Type.tp_dealloc = forget_list;
        PyDict_Type.tp_dealloc = forget_dict;
    }
    watch_frees();
    memset(identities->slots, 0, (identities->mask + 1) * sizeof(Identity));
    identities->count = last_id = 0;
    return 0;
}

static Identity *
insert(Thread *thread, PyObject *object, uint32_t id)
{
    if (id % CHECK_INTERVAL == 0 && !sees_frees()) {
        writer_problem("recording stopped: the program replaced the object allocator", true);
        return blank();
    }
    if (last_id >= INT32_MAX
        || (identities->count * 2 > identities->mask && !grow(2 * (identities->mask + 1)))) {
        writer_problem("recording stopped: there are too many objects", true);
        return blank();
    }
    Identity *slot = find_slot(identities, block_of(object));
    identities->count += !slot->block;
    *slot = (Identity){.block = block_of(object), .id = id, .thread = thread->number};
    return slot;
}

Identity *
new_class(Thread *thread, PyTypeObject *type)
{
    uint32_t id = ++last_id;
    Py_INCREF(type);
    PyObject *answer = call_helper(thread, "describe_class", "(OI)", type, id);
    int shape = answer ? PyLong_AsLong(answer) : SHAPE_VALUE;
    Py_XDECREF(answer);
    /* An allocator of its own would hide the death of instances. NumPy's passes them on. */
    if (type->tp_free != PyObject_GC_Del && type->tp_free != PyObject_Free && shape != SHAPE_ARRAY)
        shape = SHAPE_VALUE;
    /* Another thread may have got there while the helper ran. */
    void *block = block_of((PyObject *)type);
    if (answer && !find_slot(identities, block)->block) {
        insert(thread, (PyObject *)type, id)->shape = shape;
        emit(thread, OP_NEW, 0, id, id, 0);
    }
    Py_DECREF(type);
    Identity *known = find_slot(identities, block);
    return known->block ? known : blank();
}

/* A module is its dict, which is all that a frame knows of it. */
Identity *
identify_module(Thread *thread, PyObject *globals)
{
    Identity *known = find_slot(identities, block_of(globals));
    if (likely(known->block && known->namespace))
        return known;
    uint32_t id = ++last_id;
    PyObject *answer = call_helper(thread, "describe_module", "(OI)", globals, id);
    if (!answer)
        return blank();
    Py_DECREF(answer);
    known = find_slot(identities, block_of(globals));
    if (known->block && known->namespace)
        return known;
    forget(block_of(globals));
    emit(thread, OP_NEW, 0, id, id, 0);
    known = insert(thread, globals, id);
    known->namespace = true;
    return known;
}

/* The caller keeps `object` alive. */
Identity *
new_object(Thread *thread, PyObject *object, uint32_t site)
{
    if (PyType_Check(object))
        return new_class(thread, (PyTypeObject *)object);
    if (PyModule_Check(object)) {
        PyObject *globals = PyModule_GetDict(object);
        return globals ? identify_module(thread, globals) : blank();
    }
    Identity *type = identify_class(thread, Py_TYPE(object));
    if ((type->shape & SHAPE_MASK) < SHAPE_OBJECT && !PyGen_CheckExact(object))
        return blank();
    uint32_t class_id = type->id;
    Identity *known = find_slot(identities, block_of(object));
    if (known->block)
        return known;
    emit(thread, OP_NEW, site, ++last_id, class_id, 0);
    return insert(thread, object, last_id);
}

/* Makes `object.__dict__[name]` the same location as `object.name`. */
void
lend_identity(Thread *thread, PyObject *object, uint32_t site)
{
    uint32_t id = identify(thread, object, site)->id;
    PyObject *dict = PyObject_GenericGetDict(object, NULL);
    if (!dict) {
        PyErr_Clear();
        return;
    }
    Identity *known = find_slot(identities, block_of(dict));
    if (id && !(known->block && known->namespace)) {
        forget(block_of(dict));
        known = insert(thread, dict, id);
        known->namespace = known->borrowed = true;
    }
    Py_DECREF(dict);
}

static __attribute__((noinline)) uint32_t
identify_by_class(Thread *thread, PyObject *value, uint32_t site)
{
    Identity *type = find_slot(identities, block_of((PyObject *)Py_TYPE(value)));
    if (likely(type->block && (type->shape & SHAPE_MASK) != SHAPE_LOCK_WRAPPER)) {
        if ((type->shape & SHAPE_MASK) < SHAPE_OBJECT && !PyGen_CheckExact(value))
            return 0;
        Identity *known = find_slot(identities, block_of(value));
        if (likely(known->block))
            return (known->is_itself = !known->borrowed) ? known->id : 0;
    }
    /* A helper may let another thread run, and that one may drop what was only peeked at. */
    Py_INCREF(value);
    PyObject *inner = NULL;
    if (shape_of(thread, value) == SHAPE_LOCK_WRAPPER
        && !(inner = peek_instance(value, names.lock)))
        inner = peek_instance(value, names.semlock);
    uint32_t id;
    if (inner && !Py_EnterRecursiveCall("")) {
        id = identify_value(thread, inner, site);
        Py_LeaveRecursiveCall();
    }
    else {
        if (inner)
            PyErr_Clear();
        id = identify(thread, value, site)->id;
    }
    Py_DECREF(value);
    return id;
}

uint32_t
identify_other_value(Thread *thread, PyObject *value, uint32_t site)
{
    Identity *known = find_slot(identities, block_of(value));
    return known->block && known->is_itself ? known->id : identify_by_class(thread, value, site);
}
