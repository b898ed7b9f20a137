/* Which task a thread is running, and where tasks are made and awaited.
 *
 * An asyncio task is known by its Task and a greenlet by itself. A callback is known by the context
 * that it was scheduled in, which is all that one can see of it under uvloop. */
#include "probe.h"

#define SLOTS (HOOK_AWAIT_FUTURE - HOOK_NEW_TASK + 1)

/* The scopes of a greenlet that has switched away. */
typedef struct {
    Scope *scopes;
    int depth, capacity, followed_below;
} Parked;

static PyObject *advisers[HOOK_NEW_TASK - HOOK_GET_LOOP]; /* functions written in C; owned */
static void *originals[SLOTS];
static _Py_hashtable_t *parked; /* by the greenlet's id, plus the thread's number above that */

PyObject *
consult(PyObject *module, PyObject *arguments)
{
    PyObject *function;
    int hook;
    if (!PyArg_ParseTuple(arguments, "Oi", &function, &hook))
        return NULL;
    if (hook >= HOOK_GET_LOOP && hook < HOOK_NEW_TASK)
        Py_XSETREF(advisers[hook - HOOK_GET_LOOP], function == Py_None ? NULL : Py_NewRef(function));
    Thread *thread = find_thread(PyThreadState_Get());
    if (thread) /* its loop may be running already */
        thread->context_version = UNKNOWN_VERSION;
    Py_RETURN_NONE;
}

/* NULL for None. The answer is borrowed: whatever is running is kept alive by that. */
static PyObject *
ask(Thread *thread, int hook, PyObject *argument)
{
    PyObject *function = advisers[hook - HOOK_GET_LOOP];
    if (!function)
        return NULL;
    thread->in_helper = true;
    PyObject *answer = PyObject_Vectorcall(function, &argument, !!argument, NULL);
    thread->in_helper = false;
    PyErr_Clear();
    Py_XDECREF(answer);
    return answer == Py_None ? NULL : answer;
}

PyObject *
running_loop(Thread *thread)
{
    return ask(thread, HOOK_GET_LOOP, NULL);
}

static bool
is_known(PyObject *object)
{
    return find_slot(identities, block_of(object))->block;
}

static void
free_parked(void *stack)
{
    free(((Parked *)stack)->scopes);
    free(stack);
}

void
forget_tasks(void)
{
    if (parked)
        _Py_hashtable_clear(parked);
}

static void
swap_scopes(Thread *thread, uint32_t next)
{
    uintptr_t base = (uintptr_t)thread->number << 32;
    if (!parked)
        parked = _Py_hashtable_new_full(_Py_hashtable_hash_ptr, _Py_hashtable_compare_direct, NULL,
                                        free_parked, &(_Py_hashtable_allocator_t){malloc, free});
    Parked *stack = parked && thread->depth ? malloc(sizeof *stack) : NULL;
    if (stack) {
        *stack = (Parked){thread->scopes, thread->depth, thread->capacity, thread->followed_below};
        /* The hash of a pointer drops its low bits. */
        if (_Py_hashtable_set(parked, (void *)((base | thread->task) << 4), stack) < 0)
            free_parked(stack);
        thread->scopes = NULL;
        thread->capacity = 0;
    }
    thread->depth = thread->followed_below = 0;
    if (parked && (stack = _Py_hashtable_steal(parked, (void *)((base | next) << 4)))) {
        free(thread->scopes);
        thread->scopes = stack->scopes;
        thread->depth = stack->depth;
        thread->capacity = stack->capacity;
        thread->followed_below = stack->followed_below;
        free(stack);
    }
}

/* Once, at its first step: a task may be named after it is made. */
static void
name_task(Thread *thread, PyObject *task)
{
    Identity *identity = identify(thread, task, 0);
    uint32_t id = identity->id;
    if (identity->named)
        return;
    identity->named = true;
    PyObject *getter = _PyType_Lookup(Py_TYPE(task), names.get_name);
    bool is_plain = getter && Py_IS_TYPE(getter, &PyMethodDescr_Type);
    PyObject *name = is_plain ? PyObject_CallOneArg(getter, task) : NULL;
    const char *text = name && PyUnicode_CheckExact(name) ? PyUnicode_AsUTF8(name) : NULL;
    PyErr_Clear();
    if (text && strncmp(text, "Task-", 5))
        Py_XDECREF(call_helper(thread, "describe_task", "(IO)", id, name));
    Py_XDECREF(name);
}

void
find_task(Thread *thread)
{
    PyObject *type, *error, *traceback, *task = NULL;
    PyErr_Fetch(&type, &error, &traceback);
    thread->context_version = thread->tstate->context_ver;
    thread->receiver = NULL;
    PyObject *loop = running_loop(thread);
    int sort = SORT_THREAD;
    if (loop && (task = ask(thread, HOOK_GET_TASK, loop))) {
        sort = SORT_COROUTINE;
        name_task(thread, task);
    }
    else if (loop) {
        for (task = thread->tstate->context; task && !is_known(task);)
            task = outer_context(task);
        sort = task ? SORT_CALLBACK : SORT_LOOP;
        task = task ? task : loop;
    }
    else if (thread->own_greenlet) {
        task = ask(thread, HOOK_GET_GREENLET, NULL);
        task = task == thread->own_greenlet ? NULL : task;
        sort = task ? SORT_GREENLET : SORT_THREAD;
    }
    uint32_t id = task ? identify(thread, task, 0)->id : 0;
    bool were_greenlets = thread->sort == SORT_THREAD || thread->sort == SORT_GREENLET;
    if (thread->own_greenlet && !loop && were_greenlets) {
        if (thread->depth)
            emit(thread, OP_PAUSE, thread->site, 0, 0, 0);
        thread->has_switched = true;
        if (id != thread->task)
            swap_scopes(thread, id);
    }
    if (id != thread->task)
        probe.emitting = 0;
    thread->task = id;
    thread->sort = id ? sort : SORT_THREAD;
    find_request(thread);
    PyErr_Restore(type, error, traceback);
}

/* What a Task schedules to go on. Who wakes it need not be whom it waited for. */
bool
is_task_step(PyObject *callback)
{
    if (PyCFunction_Check(callback))
        return !strcmp(((PyCFunctionObject *)callback)->m_ml->ml_name, "task_wakeup");
    return strstr(Py_TYPE(callback)->tp_name, "TaskStepMethWrapper");
}

static int
take_context(PyObject *part, void *found)
{
    return PyContext_CheckExact(part) && (*(PyObject **)found = part);
}

void
spawn_callback(Thread *thread, PyObject *handle, PyObject *callback, int how, uint32_t site)
{
    PyObject *context = NULL;
    if (!callback || is_task_step(callback) || !PyObject_IS_GC(handle))
        return;
    Py_TYPE(handle)->tp_traverse(handle, take_context, &context);
    bool is_bare = PyFunction_Check(callback) && !PyFunction_GET_CLOSURE(callback);
    uint32_t id = identify_value(thread, context, site);
    if (id)
        emit(thread, OP_SPAWN, site, id, SORT_CALLBACK, how | (is_bare ? SPAWN_BARE : 0));
}

static bool
is_done(Thread *thread, PyObject *future)
{
    return ask(thread, HOOK_IS_DONE, future) == Py_True;
}

void
adding_callback(Thread *thread, PyObject *future, PyObject *context)
{
    uint32_t site = site_of_caller(thread), id;
    if (is_done(thread, future) && (id = identify_value(thread, future, site)))
        emit(thread, OP_AWAIT, site, id, 0, 0);
    if (PyContext_CheckExact(context) && (id = identify_value(thread, context, site)))
        emit(thread, OP_SPAWN, site, id, SORT_CALLBACK, 0);
}

/* Only for plain greenlets: a hub that switches to its tasks must learn nothing from them. */
void
join_if_dead(Thread *thread, PyObject *greenlet)
{
    if (Py_TYPE(greenlet)->tp_base != &PyBaseObject_Type || !is_known(greenlet))
        return;
    PyObject *dead = PyObject_GetAttr(greenlet, names.dead);
    PyErr_Clear();
    if (dead == Py_True)
        emit(thread, OP_AWAIT, site_of_caller(thread), identify(thread, greenlet, 0)->id, 0, 0);
    Py_XDECREF(dead);
}

static uint32_t
spawn(Thread *thread, PyObject *task, int sort)
{
    uint32_t site = site_of_caller(thread), id = identify(thread, task, site)->id;
    if (id)
        emit(thread, OP_SPAWN, site, id, sort, 0);
    return id;
}

/* An eager task takes its first step in here. */
static int
init_task(PyObject *task, PyObject *arguments, PyObject *keywords)
{
    Thread *thread = recording_thread(PyThreadState_Get());
    if (thread)
        spawn(thread, task, SORT_COROUTINE);
    return ((initproc)originals[0])(task, arguments, keywords);
}

/* A greenlet that a task makes, as SQLAlchemy's do, is a part of that task. */
static int
init_greenlet(PyObject *greenlet, PyObject *arguments, PyObject *keywords)
{
    Thread *thread = recording_thread(PyThreadState_Get());
    PyObject *current = thread && !running_loop(thread) ? ask(thread, HOOK_GET_GREENLET, NULL) : NULL;
    if (current) {
        thread->own_greenlet = thread->own_greenlet ? thread->own_greenlet : current;
        spawn(thread, greenlet, SORT_GREENLET);
    }
    return ((initproc)originals[HOOK_NEW_GREENLET - HOOK_NEW_TASK])(greenlet, arguments, keywords);
}

static PyObject *
await_future(PyObject *future)
{
    Thread *thread = recording_thread(PyThreadState_Get());
    if (thread && thread->task) {
        bool is_muted = lock_caller_role(thread, current_frame(thread->tstate), NULL) & ROLE_MUTED;
        uint32_t site = site_of_caller(thread), id = is_muted ? 0 : identify(thread, future, site)->id;
        bool is_over = id && is_done(thread, future);
        emit(thread, id && !is_over ? OP_EXPECT : OP_PAUSE, site, id, 0, 0);
        if (is_over)
            emit(thread, OP_AWAIT, site, id, 0, 0);
    }
    return ((unaryfunc)originals[HOOK_AWAIT_FUTURE - HOOK_NEW_TASK])(future);
}

/* Classes that are made later take the slot from the method, so that is changed too. */
PyObject *
wrap_slot(PyObject *module, PyObject *arguments)
{
    static void *wrappers[SLOTS] = {init_task, init_greenlet, await_future};
    PyWrapperDescrObject *method;
    PyObject *classes;
    int hook;
    if (!PyArg_ParseTuple(arguments, "O!iO!", &PyWrapperDescr_Type, &method, &hook, &PyList_Type,
                          &classes))
        return NULL;
    unsigned at = hook - HOOK_NEW_TASK;
    if (at < SLOTS && !originals[at])
        originals[at] = method->d_wrapped;
    for (Py_ssize_t i = 0; at < SLOTS && i < PyList_GET_SIZE(classes); i++) {
        PyTypeObject *type = (PyTypeObject *)PyList_GET_ITEM(classes, i);
        void **slot = hook != HOOK_AWAIT_FUTURE ? (void **)&type->tp_init
                      : type->tp_as_async       ? (void **)&type->tp_as_async->am_await
                                                : NULL;
        if (slot && *slot == originals[at])
            *slot = wrappers[at];
        PyWrapperDescrObject *own = (PyWrapperDescrObject *)peek_class(type, PyDescr_NAME(method));
        if (own && Py_IS_TYPE(own, &PyWrapperDescr_Type) && own->d_wrapped == originals[at])
            own->d_wrapped = wrappers[at];
    }
    Py_RETURN_NONE;
}
