/* Synchronisation written in Python: the watches of tracer/describing/primitives.py and schedulers.py. */
#include "probe.h"

#define LONG_WAIT 2 /* seconds, from which a user takes a time-out for a hang */

int
role_of(Thread *thread, Frame *frame)
{
    CodeTable *table = frame ? code_table(thread, frame_code(frame), frame->f_globals) : NULL;
    return table ? table->role : 0;
}

/* Whether a function was given the lock, as a wrapper of one of its methods is. */
static bool
was_given(Frame *frame, PyObject *lock)
{
    PyCodeObject *code = frame_code(frame);
    if (code->co_argcount)
        return frame_argument(frame, 0) == lock;
    PyObject *rest = code->co_flags & CO_VARARGS ? frame_argument(frame, code->co_kwonlyargcount) : NULL;
    return rest && PyTuple_CheckExact(rest) && PyTuple_GET_SIZE(rest)
           && PyTuple_GET_ITEM(rest, 0) == lock;
}

/* The nearest caller that is part of a primitive, if only wrappers lie between; else `frame`. */
static Frame *
skip_wrappers(Thread *thread, Frame *frame, PyObject *lock)
{
    for (Frame *outer = frame; lock && outer && was_given(outer, lock);) {
        outer = python_frame(outer->previous);
        if (role_of(thread, outer) & (ROLE_MUTED | ROLE_FORWARDS))
            return outer;
    }
    return frame;
}

/* The code on whose behalf `frame` uses a lock, and its role. WAITS and WAITERS are the frame's. */
Frame *
lock_caller(Thread *thread, Frame *frame, PyObject *lock, int *role)
{
    frame = skip_wrappers(thread, python_frame(frame), lock);
    int own = (*role = role_of(thread, frame)) & (ROLE_WAITS | ROLE_WAITERS);
    while (*role & ROLE_FORWARDS) {
        frame = python_frame(frame->previous);
        *role = role_of(thread, frame);
    }
    *role |= own;
    return frame;
}

int
lock_caller_role(Thread *thread, Frame *frame, PyObject *lock)
{
    int role;
    lock_caller(thread, frame, lock, &role);
    return role;
}

static PyObject *
operand_of(Frame *frame, CodeTable *table, int operand, PyObject *result)
{
    if (operand == OPERAND_RESULT || (operand == OPERAND_EACH_DONE && result))
        return result;
    operand = operand == OPERAND_EACH_DONE ? 0 : operand;
    bool exists = operand >= 0 && operand < table->code->co_nlocalsplus;
    return exists ? frame_argument(frame, operand) : NULL;
}

static void
emit_for_each(Thread *thread, Watch *watch, PyObject *result, uint32_t site)
{
    if (PyTuple_Check(result) && PyTuple_GET_SIZE(result))
        result = PyTuple_GET_ITEM(result, 0);
    if (!PyAnySet_CheckExact(result) && !PyList_CheckExact(result))
        return;
    PyObject *futures = PySequence_List(result);
    for (Py_ssize_t i = 0; futures && i < PyList_GET_SIZE(futures); i++) {
        uint32_t future = identify_value(thread, PyList_GET_ITEM(futures, i), site);
        if (future)
            emit(thread, watch->op, site, future, watch->key, watch->op == OP_BLOCK && thread->locks);
    }
    Py_XDECREF(futures);
    PyErr_Clear();
}

static void
name_thread(Thread *thread, PyObject *object)
{
    PyObject *name = peek_instance(object, names.name);
    if (!name || !PyUnicode_CheckExact(name))
        return;
    if (thread->task) { /* it is a greenlet in truth */
        Py_XDECREF(call_helper(thread, "describe_task", "(IO)", thread->task, name));
    }
    else if (!thread->named) {
        thread->named = true;
        Py_XDECREF(call_helper(thread, "describe_thread", "(IO)", thread->number, name));
    }
}

/* The runtime's locks are in no field, so each gets one that no attribute can clash with. */
static void
name_lock(Thread *thread, PyObject *owner, PyObject *set, PyObject *lock)
{
    PyObject *name = set && PyUnicode_Check(set) ? PyUnicode_FromFormat("<%U>", set) : NULL;
    uint32_t key = name ? name_id(thread, name) : 0, id = identify_value(thread, owner, 0);
    uint32_t value = identify_value(thread, lock, 0);
    if (key && id && value)
        emit(thread, OP_GET, 0, id, key, value);
    Py_XDECREF(name);
    PyErr_Clear();
}

/* A caching descriptor runs only while the instance lacks the attribute, unless it has __set__. */
static void
access_cached(Visit *visit, int op, Frame *frame, Frame *caller, PyObject *result)
{
    Thread *thread = visit->thread;
    CodeTable *table = code_table(thread, frame_code(caller), caller->f_globals);
    Instruction *read = NULL;
    for (int at = frame_position(caller); table && at >= 0 && !read; at--)
        read = table->at[at]; /* it may have been seen a step early */
    PyObject *descriptor = frame_argument(frame, 0), *owner = frame_argument(frame, 1);
    if (!read || read->action != ACTION_ATTRIBUTE || read->site != visit->instruction->site
        || !descriptor || Py_TYPE(descriptor)->tp_descr_set || is_plain(owner) || shape_of(thread, owner) != SHAPE_OBJECT)
        return;
    uint32_t value = identify_value(thread, result, read->site);
    uint32_t id = identify(thread, owner, read->site)->id;
    if (id) {
        emit_manner(visit, id);
        emit_on(thread, owner, op, read->site, id, read->name_id, value);
    }
}

/* Taking from a queue is safe in itself, so it matters only to code that checks the queue first. */
static void
access_queue(Visit *visit, int op, PyObject *queue)
{
    uint32_t site = visit->instruction->site;
    if (is_plain(queue) || shape_of(visit->thread, queue) != SHAPE_OBJECT)
        return;
    Identity *known = identify(visit->thread, queue, site);
    if (known->id && (known->named |= op == OP_SIZE))
        emit_on(visit->thread, queue, op, site, known->id, KEY_WHOLE, 0);
}

/* No synchronisation: an access that the function makes for its caller, if that is traced. */
static void
access_for_caller(Thread *thread, Frame *frame, CodeTable *table, Watch *watch, PyObject *result)
{
    Frame *caller = python_frame(frame->previous);
    Instruction instruction = {.site = site_of_caller(thread), .result_at = NONE};
    Visit visit = {thread, &instruction, true, watch->manner};
    if (!instruction.site || !(role_of(thread, caller) & ROLE_TRACED))
        return;
    if (watch->subject == OPERAND_PROCESS)
        access_process(&visit, watch->op, watch->key, frame_argument(frame, 0));
    else if (watch->op == OP_SIZE || watch->op == OP_REMOVE)
        access_queue(&visit, watch->op, operand_of(frame, table, watch->subject, result));
    else if (watch->subject != OPERAND_CACHED)
        access_contents(&visit, watch->op, operand_of(frame, table, watch->subject, result), NULL,
                        NULL, false);
    else if (table->parameters > 1)
        access_cached(&visit, watch->op, frame, caller, result);
}

/* A patch may be entered by a decorator, so its caller is the nearest traced one. */
static void
access_patched(Thread *thread, Watch *watch, PyObject *patch)
{
    Instruction instruction = {.site = site_of_caller(thread), .result_at = NONE};
    if (!instruction.site || !patch || (thread->scopes[thread->depth - 1].table->role & watch->unless))
        return;
    Visit visit = {thread, &instruction, true, watch->manner};
    PyObject *target = Py_XNewRef(peek_instance(patch, watch->through));
    PyObject *name = watch->amount ? Py_XNewRef(peek_instance(patch, watch->amount)) : NULL;
    if (!watch->amount) {
        access_contents(&visit, watch->op, target, NULL, NULL, false);
    }
    else if (!is_plain(target) && name && PyUnicode_CheckExact(name)) {
        Py_XDECREF(call_helper(thread, "spell", "(O)", name));
        mark_rebound(name_id(thread, name));
        access_attribute(&visit, watch->op, target, name, NULL, true);
    }
    Py_XDECREF(name);
    Py_XDECREF(target);
}

static bool
is_long(PyObject *timeout)
{
    int overflow;
    if (timeout && PyFloat_CheckExact(timeout))
        return PyFloat_AS_DOUBLE(timeout) >= LONG_WAIT;
    return timeout && PyLong_CheckExact(timeout) && PyLong_AsLongAndOverflow(timeout, &overflow) >= LONG_WAIT;
}

static long
amount_of(PyObject *subject, PyObject *name)
{
    PyObject *amount = peek_instance(subject, name);
    PyObject *slot = amount ? NULL : _PyType_Lookup(Py_TYPE(subject), name);
    amount = slot && is_slot(slot, subject) ? peek_slot(slot, subject) : amount;
    if (amount && PyFloat_Check(amount))
        return PyFloat_AS_DOUBLE(amount) < INT32_MAX ? (long)PyFloat_AS_DOUBLE(amount) : INT32_MAX;
    int overflow;
    long number = amount && PyLong_Check(amount) ? PyLong_AsLongAndOverflow(amount, &overflow) : 0;
    return Py_MIN(number, INT32_MAX);
}

static bool
runs_elsewhere(Thread *thread, PyObject *loop)
{
    if (loop == running_loop(thread))
        return false;
    PyObject *answer = call_helper(thread, "is_running", "(O)", loop);
    Py_XDECREF(answer);
    return answer == Py_True;
}

/* The event of a watch on a function, in Python or in C, that `caller` called. */
void
emit_watched(Thread *thread, Watch *watch, PyObject *subject, PyObject *item, Frame *caller)
{
    int op = watch->op;
    bool is_lock = op >= OP_REQUEST && op <= OP_RELEASE;
    int role = watch->unless || is_lock || op == OP_POKE ? lock_caller_role(thread, caller, NULL) : 0;
    if ((role & watch->unless) || (op == OP_PAUSE && thread->sort == SORT_THREAD && !thread->own_greenlet))
        return;
    /* What the loop learned, it would hand on to every task that it makes. */
    if (op == OP_AWAIT && thread->sort == SORT_LOOP && !(role & ROLE_TRACED))
        return;
    uint32_t site = site_of_caller(thread), key = watch->key, value = 0;
    if (watch->subject == NONE) {
        emit(thread, op, site, 0, key, 0);
        return;
    }
    if (!subject)
        return;
    if (watch->subject == OPERAND_EACH_DONE) {
        emit_for_each(thread, watch, subject, site);
        return;
    }
    long amount = watch->amount ? amount_of(subject, watch->amount) : 0;
    switch (op) {
    case OP_SPAWN:
        if (key == SORT_CALLBACK) {
            spawn_callback(thread, subject, item, watch->manner, site);
            return;
        }
        break;
    case OP_POKE:
        if (!(role & ROLE_TRACED) || (key && !runs_elsewhere(thread, subject)))
            return;
        break;
    case OP_BLOCK:
        if (watch->amount && amount <= 0)
            return;
        value = (thread->locks ? BLOCKING_UNDER_LOCK : 0) | (is_long(item) ? BLOCKING_TIMED : 0);
        break;
    case OP_SIGNAL:
        value = identify_value(thread, item, site);
        break;
    case OP_SEND:
    case OP_RECEIVE:
        key = opaque_key((uintptr_t)item);
        break;
    case OP_ACQUIRE:
        value = amount > watch->key;
        key = thread->task && !site;
        op = role & ROLE_WAITS ? OP_WAKE : op;
        break;
    case OP_RELEASE:
        op = role & ROLE_WAITS ? OP_WAIT : op;
        break;
    default:
        if (watch->amount && amount <= 0)
            return;
        key = watch->amount ? amount : key;
    }
    if (watch->through) {
        PyObject *slot = _PyType_Lookup(Py_TYPE(subject), watch->through);
        subject = slot && is_slot(slot, subject) ? peek_slot(slot, subject)
                                                 : peek_instance(subject, watch->through);
    }
    uint32_t id = identify_value(thread, subject, site);
    if (id)
        emit_on(thread, subject, op, site, id, key, value);
    if (id && (op == OP_ACQUIRE || op == OP_RELEASE) && !thread->task)
        thread->locks += op == OP_ACQUIRE ? 1 : -(thread->locks > 0);
}

static void
run_watch(Thread *thread, Frame *frame, CodeTable *table, Watch *watch, PyObject *result)
{
    if (watch->op == OP_QUERY) {
        emit_queries(thread, call_helper(thread, "describe_queries", "(O)", result ? result : Py_None));
        return;
    }
    if (watch->op == OP_SERVE) {
        serve(thread, frame, watch->when, operand_of(frame, table, watch->subject, NULL));
        return;
    }
    if (watch->subject == OPERAND_PATCHED) {
        access_patched(thread, watch, operand_of(frame, table, 0, NULL));
        return;
    }
    if (watch->subject <= OPERAND_PROCESS || (watch->op > OP_DELETE && watch->op < OP_RESULT)) {
        access_for_caller(thread, frame, table, watch, result);
        return;
    }
    Frame *caller = python_frame(frame->previous);
    PyObject *subject = operand_of(frame, table, watch->subject, result);
    if (watch->subject == OPERAND_FUTURE)
        subject = role_of(thread, caller) & ROLE_FUTURE ? frame_argument(caller, 0) : NULL;
    if (subject && (watch->op == OP_START || watch->op == OP_END))
        name_thread(thread, subject);
    if (subject && watch->op == OP_GET)
        name_lock(thread, subject, operand_of(frame, table, 1, NULL),
                  operand_of(frame, table, 2, NULL));
    if (watch->op == OP_BLOCK && watch->item != NONE) {
        PyObject *timeout = operand_of(frame, table, watch->item, NULL);
        /* A Condition's own lock is given up, and a permit is taken as a lock is. */
        bool stalls = thread->locks > (watch->key == AWAITED_NOTICE) && is_long(timeout)
                      && watch->key != AWAITED_PERMIT && watch->subject >= 0;
        if ((timeout != Py_None && !stalls) || operand_of(frame, table, watch->item - 1, NULL) == Py_False)
            return;
    }
    bool is_muted = watch->op == OP_NOTIFY && !watch->through
                    && (lock_caller_role(thread, frame, NULL) & ROLE_MUTED);
    if (watch->op != OP_START && watch->op != OP_GET && !is_muted)
        emit_watched(thread, watch, subject, operand_of(frame, table, watch->item, result), caller);
}

void
run_watches(Thread *thread, Frame *frame, CodeTable *table, int when, PyObject *result)
{
    for (Watch *watch = table->watches; watch < table->watches + table->watch_count; watch++)
        if (is_due(watch, when, result))
            run_watch(thread, frame, table, watch, result);
}
