/* What can make a thread wait for good: taken locks, locks inside queues, forks and interruptions. */
#include "probe.h"

#define MAX_RESETS 256

/* The locks that a forked child has freed or made anew, before it first took them. */
static void *resets[MAX_RESETS];
static int reset_count;

void
note_reset(PyObject *lock)
{
    if (reset_count < MAX_RESETS)
        resets[reset_count] = lock;
    reset_count += reset_count <= MAX_RESETS;
}

void
forget_resets(void)
{
    reset_count = 0;
}

static bool
was_reset(PyObject *lock)
{
    for (int i = 0; i < Py_MIN(reset_count, MAX_RESETS); i++)
        if (resets[i] == lock)
            return true;
    return reset_count > MAX_RESETS;
}

/* Untraced code reads its lock unseen: from a global, or an attribute of its receiver. */
static void
name_by_user(Thread *thread, PyObject *lock, uint32_t id, Frame *user)
{
    PyObject *spelled = frame_code(user)->co_names;
    PyObject *receiver = frame_code(user)->co_argcount ? frame_argument(user, 0) : NULL;
    bool has_fields = !is_plain(receiver) && shape_of(thread, receiver) == SHAPE_OBJECT;
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(spelled); i++) {
        PyObject *name = PyTuple_GET_ITEM(spelled, i);
        bool is_global = peek_dict(user->f_globals, name_hash(name)) == lock;
        if (!is_global && !(has_fields && peek_instance(receiver, name) == lock))
            continue;
        uint32_t owner = (is_global ? identify_module(thread, user->f_globals) : identify(thread, receiver, 0))->id;
        PyObject *key = call_helper(thread, "spell", "(O)", name);
        if (owner && key)
            emit(thread, OP_GET, 0, owner, PyLong_AsUnsignedLongMask(key), id);
        Py_XDECREF(key);
        return;
    }
}

/* The lock's id. Nobody is known to hold one that is new to us, but a fork may have left it taken. */
uint32_t
approach_lock(Thread *thread, PyObject *lock, Frame *untraced, uint32_t site, bool *may_block)
{
    Identity *known = identify(thread, lock, site);
    uint32_t id = known->id;
    *may_block = known->shape || !known->named;
    if (id && !known->named) {
        known->named = true;
        if (!was_reset(lock))
            emit(thread, OP_LABEL, site, id, opaque_key((uintptr_t)lock), 0);
        if (untraced)
            name_by_user(thread, lock, id, untraced);
    }
    return id;
}

/* Those who wait count too: one of them may have the lock already, and not yet the GIL. */
void
count_taker(PyObject *lock, int change)
{
    Identity *known = find_slot(identities, block_of(lock));
    if (known->block && known->shape < 255 && known->shape + change >= 0)
        known->shape += change;
}

static uint32_t
queue_of(Thread *thread, Frame *caller, uint32_t site)
{
    PyObject *queue = frame_code(caller)->co_argcount ? frame_argument(caller, 0) : NULL;
    return identify_value(thread, queue, site);
}

static void
name_inner(Thread *thread, uint32_t queue, uint32_t lock)
{
    uint32_t key = name_id(thread, names.mutex);
    if (queue && key)
        emit(thread, OP_GET, 0, queue, key, lock);
}

void
approach_inner(Thread *thread, PyObject *lock, Frame *caller)
{
    uint32_t site = site_of_caller(thread), id = identify(thread, lock, site)->id;
    if (id) {
        name_inner(thread, queue_of(thread, caller, site), id);
        emit(thread, OP_REQUEST, site, id, 1, 0);
    }
}

void
pass_inner(Thread *thread, PyObject *lock, Frame *caller, bool takes)
{
    uint32_t id = identify(thread, lock, 0)->id;
    int top = thread->inner_count - 1;
    if (takes && id && thread->inner_count < MAX_INNER) {
        thread->inner[top + 1].queue = queue_of(thread, caller, 0);
        thread->inner[top + 1].lock = id;
        thread->inner[thread->inner_count++].is_recorded = false;
    }
    else if (!takes && top >= 0 && thread->inner[top].lock == id) {
        thread->inner_count--;
        if (thread->inner[top].is_recorded) {
            thread->locks -= thread->locks > 0;
            emit(thread, OP_RELEASE, site_of_caller(thread), id, 0, 0);
        }
    }
}

/* Traced code is about to run under them. */
void
record_inner(Thread *thread, uint32_t site)
{
    for (int i = 0; i < thread->inner_count; i++) {
        if (!thread->inner[i].is_recorded) {
            thread->inner[i].is_recorded = true;
            thread->locks++;
            name_inner(thread, thread->inner[i].queue, thread->inner[i].lock);
            emit(thread, OP_ACQUIRE, site, thread->inner[i].lock, 0, 0);
        }
    }
}

/* What it does when the program calls it, it would do on a signal too. */
void
note_handler(Thread *thread, PyObject *handler)
{
    handler = handler && PyMethod_Check(handler) ? PyMethod_GET_FUNCTION(handler) : handler;
    if (!handler || !PyFunction_Check(handler))
        return;
    PyCodeObject *code = (PyCodeObject *)PyFunction_GET_CODE(handler);
    CodeTable *table = code_table(thread, code, PyFunction_GET_GLOBALS(handler));
    if (table)
        table->role |= ROLE_HANDLES_SIGNALS;
}

static bool
is_dead_reference(PyObject *value)
{
    return value && Py_TYPE(value)->tp_call && PyWeakref_CheckRef(value)
           && ((PyWeakReference *)value)->wr_object == Py_None;
}

/* A weak reference's callback is known by its argument. `__del__` is known by its name. */
void
announce_interrupt(Thread *thread, Frame *frame, CodeTable *table, bool is_direct)
{
    bool finalises = !is_direct && (role_of(thread, python_frame(frame->previous)) & ROLE_FINALISES);
    for (int index = 0; index < Py_MIN(table->parameters, 3); index++)
        finalises |= is_dead_reference(frame_argument(frame, index));
    if (finalises || (table->role & ROLE_HANDLES_SIGNALS))
        emit(thread, OP_INTERRUPT, table->entry, 0, !finalises, 0);
}
