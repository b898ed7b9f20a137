/* The contents of containers, reached directly or through views and iterators. */
#include "probe.h"

#define MAX_NESTING 3
#define MAX_REFERENTS 8

/* An item's hash, if it can be had without running the program's code; otherwise -1. */
static Py_hash_t
safe_hash(PyObject *key, int nesting)
{
    hashfunc hash = Py_TYPE(key)->tp_hash;
    if (hash == PyTuple_Type.tp_hash && PyTuple_Check(key)) {
        Py_uhash_t mixed = 0;
        bool has_slice = false; /* which 3.11 cannot hash */
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(key); i++) {
            PyObject *part = PyTuple_GET_ITEM(key, i);
            Py_hash_t own = nesting == MAX_NESTING ? -1 : safe_hash(part, nesting + 1);
            if (own == -1 || (nesting && PySlice_Check(part)))
                return -1;
            has_slice |= PySlice_Check(part);
            mixed = scramble(mixed + own);
        }
        return has_slice ? (Py_hash_t)(mixed >> 1) : hash(key);
    }
    if (PySlice_Check(key) && nesting < MAX_NESTING) {
        Py_hash_t start = safe_hash(((PySliceObject *)key)->start, MAX_NESTING);
        Py_hash_t stop = safe_hash(((PySliceObject *)key)->stop, MAX_NESTING);
        return start == -1 || stop == -1 ? -1 : (Py_hash_t)(scramble(scramble(start) + stop) >> 1);
    }
    bool safe = hash == PyUnicode_Type.tp_hash || hash == PyLong_Type.tp_hash
                || hash == PyBaseObject_Type.tp_hash || hash == PyBytes_Type.tp_hash
                || hash == PyFloat_Type.tp_hash || key == Py_None;
    return safe ? hash(key) : -1;
}

static uint32_t
index_key(PyObject *sequence, PyObject *key)
{
    int overflow;
    long index = PyLong_Check(key) ? PyLong_AsLongAndOverflow(key, &overflow) : (overflow = 1);
    if (!overflow && index < 0 && PyList_Check(sequence))
        index += PyList_GET_SIZE(sequence);
    return overflow || index < 0 ? KEY_WHOLE : opaque_key(index);
}

/* Work is often passed on as a tuple or a bound method; the first object in it stands for it. */
static uint32_t
identify_item(Thread *thread, PyObject *item, uint32_t site, int nesting)
{
    if (is_plain(item))
        return 0;
    if (PyMethod_Check(item))
        item = PyMethod_GET_SELF(item);
    uint32_t id = identify_value(thread, item, site);
    if (PyTuple_Check(item) && nesting < MAX_NESTING)
        for (Py_ssize_t i = 0; !id && i < Py_MIN(PyTuple_GET_SIZE(item), MAX_REFERENTS); i++)
            id = identify_item(thread, PyTuple_GET_ITEM(item, i), site, nesting + 1);
    return id;
}

/* Whether the operation is one of the few that mean something for such an object. */
static bool
is_understood(Visit *visit, int op, PyObject *object, int shape, PyObject *key)
{
    bool is_call = visit->instruction->action == ACTION_CALL;
    if (shape == SHAPE_HANDLE)
        return op == OP_ITERATE || (is_call && !key && (op == OP_REWRITE || op == OP_GET_ITEM));
    if (visit->instruction->action == ACTION_OPERATOR) {
        visit->manner = MANNER_STEPS; /* NumPy lets go of the GIL */
        return op >= OP_PUT_ITEM;
    }
    return (op == OP_GET_ITEM || op == OP_PUT_ITEM) && key && safe_hash(key, 0) != -1
           && !is_context_local(object);
}

static void
access_container(Visit *visit, int op, PyObject *container, int traits, PyObject *key,
                 PyObject *value, bool returns_item)
{
    Thread *thread = visit->thread;
    Instruction *instruction = visit->instruction;
    int shape = traits & SHAPE_MASK;
    if (unlikely(shape >= SHAPE_ARRAY) && !is_understood(visit, op, container, shape, key))
        return;
    if (unlikely(traits & TRAIT_INDEXER)) {
        PyObject *indexed = indexed_by(container);
        if (indexed && shape_of(thread, indexed) >= SHAPE_SEQUENCE)
            access_container(visit, op, indexed, SHAPE_ARRAY, key, value, returns_item);
        Py_XDECREF(indexed);
        return;
    }
    Identity *subject = identify(thread, container, instruction->site);
    uint32_t id = subject->id, item = KEY_WHOLE;
    if (unlikely(subject->namespace)) {
        if (!key || !PyUnicode_CheckExact(key))
            return;
        op = op < OP_PUT_ITEM ? OP_GET : op < OP_REMOVE ? OP_PUT : OP_DELETE;
        uint32_t name = name_id(thread, key);
        value = op == OP_GET ? peek_dict(container, name_hash(key)) : value;
        uint32_t value_id = identify_value(thread, value, instruction->site);
        if (name)
            emit_on(thread, container, op, instruction->site, id, name, value_id);
        return;
    }
    uint32_t value_id = identify_item(thread, value, instruction->site, 0);
    /* A key with a __hash__ of its own is at least the same item as itself. */
    bool is_opaque = !is_plain(key) && shape != SHAPE_SEQUENCE && safe_hash(key, 0) == -1;
    uint32_t own_key = is_opaque ? identify_value(thread, key, instruction->site) : 0;
    if (probe.jitter)
        sleeps_before(visit, identify(thread, container, instruction->site));
    if (key && shape == SHAPE_SEQUENCE) {
        if (PySlice_Check(key)) {
            op = op == OP_GET_ITEM ? OP_SCAN : op == OP_REMOVE ? OP_DISCARD : OP_REWRITE;
            returns_item = false;
            value_id = 0;
        }
        else if (op == OP_GET_ITEM || op == OP_PUT_ITEM) {
            item = index_key(container, key);
        }
    }
    else if (key) {
        Py_hash_t hash = safe_hash(key, 0);
        item = hash != -1 ? opaque_key(hash) : own_key ? opaque_key(-own_key) : KEY_UNKNOWN;
        if ((op == OP_PUT_ITEM && shape != SHAPE_ARRAY) || (op == OP_GET_ITEM && (traits & TRAIT_FILLS_GAPS))) {
            if (hash == -1 || !PyDict_Check(container) || !peek_dict(container, hash))
                op = op == OP_PUT_ITEM ? OP_INSERT : OP_ENSURE;
        }
    }
    if (!id)
        return;
    if (shape == SHAPE_MAPPING && (op == OP_PUT_ITEM || op == OP_INSERT) && thread->depth)
        thread->scopes[thread->depth - 1].filled = container;
    emit_manner(visit, id);
    switch_to(thread);
    release_held();
    Event event = make_event(op, instruction->site, id, item, value_id);
    if (unlikely(probe.is_scheduled))
        cue_if_marked(thread, event, container);
    if (visit->calls_back)
        thread->under_way = event;
    if (returns_item && instruction->result_at != NONE) {
        Scope *scope = &thread->scopes[thread->depth - 1];
        scope->pending = buffer.held = event;
        scope->result_at = instruction->result_at;
    }
    else {
        append_event(event);
    }
}

void
take_result(Thread *thread, Scope *scope, PyObject *result)
{
    Event event = scope->pending;
    bool held = probe.emitting == thread->number && !memcmp(&buffer.held, &event, sizeof event);
    uint32_t site = event.head & ((1u << LAYOUT_SITE_BITS) - 1);
    if (held)
        buffer.held.head = 0; /* a NEW for the result must come first */
    event.value = identify_item(thread, result, site, 0);
    if (held || event.value) { /* no cue: the operation is over */
        switch_to(thread);
        emit_anywhere(held ? event.head >> LAYOUT_SITE_BITS : OP_RESULT, site, event.object,
                      event.key, event.value);
    }
}

typedef struct {
    int count, visits;
    PyObject *objects[MAX_REFERENTS]; /* owned */
} Referents;

static int
add_referent(PyObject *object, void *found)
{
    Referents *referents = found;
    if (referents->count < MAX_REFERENTS && !is_plain(object) && !PyType_Check(object))
        referents->objects[referents->count++] = Py_NewRef(object);
    return ++referents->visits == 4 * MAX_REFERENTS; /* a tuple may be of any length */
}

/* A library's container iterates with a generator, whose first argument it is. */
static void
access_generator(Visit *visit, int op, PyObject *generator)
{
    /* One that was stored or passed on may be advanced by another thread too. */
    Identity *known = find_slot(identities, block_of(generator));
    if (known->block && op == OP_ITERATE) {
        uint32_t id = known->id;
        emit(visit->thread, OP_MANNER, visit->instruction->site, id, MANNER_STEPS, 0);
        emit(visit->thread, OP_REWRITE, visit->instruction->site, id, KEY_WHOLE, 0);
    }
    Frame *frame = generator_frame(generator);
    PyObject *owner = frame && frame_code(frame)->co_argcount ? frame_argument(frame, 0) : NULL;
    if (is_plain(owner))
        return;
    Py_INCREF(owner);
    int traits = traits_of(visit->thread, owner);
    if (traits & TRAIT_IN_PYTHON)
        access_container(visit, op, owner, traits, NULL, NULL, op == OP_ITERATE);
    Py_DECREF(owner);
}

/* The garbage collector's traversal finds what a view reads, and runs no code to do so. In a
 * tuple only iterators count: anything else there is the view's last result. */
static void
access_view(Visit *visit, int op, PyObject *view, int nesting)
{
    if (PyGen_CheckExact(view)) {
        access_generator(visit, op, view);
        return;
    }
    Referents referents = {0};
    if (nesting <= MAX_NESTING && Py_TYPE(view)->tp_traverse)
        Py_TYPE(view)->tp_traverse(view, add_referent, &referents);
    for (int i = 0; i < referents.count; i++) {
        PyObject *referent = referents.objects[i];
        int traits = traits_of(visit->thread, referent), shape = traits & SHAPE_MASK;
        if (shape >= SHAPE_SEQUENCE && !PyTuple_Check(view))
            access_container(visit, op, referent, traits, NULL, NULL, op == OP_ITERATE);
        else if (shape == SHAPE_VIEW || (PyTuple_CheckExact(referent) && !PyTuple_Check(view)))
            access_view(visit, op, referent, nesting + 1);
        Py_DECREF(referent);
    }
}

/* The caller keeps the operands alive. Anything but a container or a view of one is ignored. */
void
access_contents(Visit *visit, int op, PyObject *subject, PyObject *key, PyObject *value,
                bool returns_item)
{
    if (is_plain(subject))
        return;
    int traits = traits_of(visit->thread, subject), shape = traits & SHAPE_MASK;
    if (shape >= SHAPE_SEQUENCE)
        access_container(visit, op, subject, traits, key, value, returns_item);
    else if (shape == SHAPE_VIEW && op < OP_PUT_ITEM && (op != OP_SIZE || !PyIter_Check(subject)))
        access_view(visit, op, subject, 0);
}
