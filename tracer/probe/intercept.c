/* Functions written in C: locks, queues, futures, starting threads, processes and signals.
 *
 * Each is intercepted by changing the function pointer in its PyMethodDef. Every descriptor and
 * bound method points there, so this reaches untraced code, objects made earlier and saved bound
 * methods, and no object that the program can see is replaced. */
#include "probe.h"

#define MAX_INTERCEPTS 192

typedef struct {
    PyMethodDef *definition;
    PyCFunction original;
    int hook;
    bool is_cython, is_reported;
    int watch_count;
    Watch watches[MAX_WATCHES];
} Intercept;

/* The machine words of a call, of which its convention says how many mean anything. */
typedef struct {
    Intercept *intercept;
    PyObject *self;
    void *words[4];
} Call;

static Intercept intercepts[MAX_INTERCEPTS];
static int intercept_count;

static PyObject *
call_original(Call *call)
{
    int flags = call->intercept->definition->ml_flags;
    void (*original)(void) = (void (*)(void))call->intercept->original;
    PyObject *self = call->self;
    void **words = call->words;
    if (flags & METH_METHOD)
        return ((PyCMethod)original)(self, words[0], words[1], (size_t)words[2], words[3]);
    if ((flags & METH_FASTCALL) && (flags & METH_KEYWORDS))
        return ((PyCFunctionFastWithKeywords)original)(self, words[0], (Py_ssize_t)words[1],
                                                        words[2]);
    if (flags & METH_FASTCALL)
        return ((PyCFunctionFast)original)(self, words[0], (Py_ssize_t)words[1]);
    if (flags & METH_KEYWORDS)
        return ((PyCFunctionWithKeywords)original)(self, words[0], words[1]);
    return ((PyCFunction)original)(self, words[0]);
}

/* The arguments in the order given, keywords last; NULL past the end. */
static PyObject *
argument_at(Call *call, Py_ssize_t index)
{
    int flags = call->intercept->definition->ml_flags;
    void **words = call->words + !!(flags & METH_METHOD);
    if (flags & METH_FASTCALL) {
        PyObject *keywords = flags & METH_KEYWORDS ? words[2] : NULL;
        Py_ssize_t count = (Py_ssize_t)words[1] + (keywords ? PyTuple_GET_SIZE(keywords) : 0);
        return index < count ? ((PyObject **)words[0])[index] : NULL;
    }
    if (!(flags & METH_VARARGS))
        return (flags & METH_O) && index == 0 ? words[0] : NULL;
    if (index < PyTuple_GET_SIZE(words[0]))
        return PyTuple_GET_ITEM(words[0], index);
    PyObject *keywords = flags & METH_KEYWORDS ? words[1] : NULL, *value;
    Py_ssize_t cursor = 0, next = PyTuple_GET_SIZE(words[0]);
    while (keywords && PyDict_Next(keywords, &cursor, NULL, &value))
        if (next++ == index)
            return value;
    return NULL;
}

static bool
has_keywords(Call *call)
{
    int flags = call->intercept->definition->ml_flags;
    return (flags & METH_KEYWORDS) && call->words[flags & METH_FASTCALL ? 2 : 1];
}

/* Whether an acquire has no time-out, going by its arguments being the defaults. */
static bool
waits_for_good(Call *call)
{
    PyObject *argument;
    for (int index = 0, overflow; (argument = argument_at(call, index)); index++) {
        long number = PyLong_Check(argument) ? PyLong_AsLongAndOverflow(argument, &overflow) : 0;
        bool blocks = argument == Py_True || (number == 1 && index == 0 && !has_keywords(call));
        if (!blocks && argument != Py_None && number != -1)
            return false;
    }
    return true;
}

/* Whether a semaphore of gevent or multiprocessing could admit one more. */
static bool
has_spare_permits(Call *call)
{
    PyObject *lock = call->self;
    PyObject *getter =
        call->intercept->is_cython ? _PyType_Lookup(Py_TYPE(lock), names.counter) : NULL;
    if (getter && Py_IS_TYPE(getter, &PyGetSetDescr_Type)) {
        PyObject *left = Py_TYPE(getter)->tp_descr_get(getter, lock, NULL);
        bool is_spare = left && PyLong_Check(left) && PyObject_IsTrue(left);
        Py_XDECREF(left);
        PyErr_Clear();
        return is_spare;
    }
    PyMemberDef *member = Py_TYPE(lock)->tp_members;
    for (; member && member->name; member++)
        if (member->type == T_INT && !strcmp(member->name, "maxvalue"))
            return *(int *)((char *)lock + member->offset) > 1;
    return false;
}

/* Cython's methods call each other through us. Greenlets may switch inside. */
static PyObject *
call_method(Call *call, Thread *thread)
{
    release_held();
    if (!call->intercept->is_cython)
        return call_original(call);
    thread->receiver = call->self;
    PyObject *result = call_original(call);
    recording_thread(thread->tstate);
    thread->receiver = NULL;
    return result;
}

/* The lock of a queue matters only among other locks, or if the program's code runs under it. */
static PyObject *
call_inner_lock(Call *call, Thread *thread, Frame *caller)
{
    bool takes = call->intercept->hook == HOOK_ACQUIRE;
    if (takes && thread->locks && !probe.is_scheduled)
        approach_inner(thread, call->self, caller);
    PyObject *result = call_method(call, thread);
    if (result && result != Py_False && is_recording())
        pass_inner(thread, call->self, caller, takes);
    return result;
}

static PyObject *
call_lock(Call *call, Thread *thread)
{
    int hook = call->intercept->hook, role;
    Frame *caller = lock_caller(thread, current_frame(thread->tstate), call->self, &role);
    bool plain = hook == HOOK_ACQUIRE || hook == HOOK_RELEASE;
    bool takes = hook == HOOK_ACQUIRE || hook == HOOK_WAKE;
    bool is_inner = (role & ROLE_QUEUE) && !thread->task;
    if (((role & ROLE_MUTED) && !is_inner) || (plain && (role & ROLE_WAITERS)))
        return call_method(call, thread);
    if (is_inner)
        return call_inner_lock(call, thread, caller);
    bool waits = !plain || (role & ROLE_WAITS), may_block;
    bool is_final = waits || !takes || waits_for_good(call);
    uint32_t site = site_of_caller(thread);
    uint32_t lock = approach_lock(thread, call->self, role & ROLE_TRACED ? NULL : caller, site, &may_block);
    /* A library's own lock, such as a logger's, is seldom held across a switch. */
    if (takes && is_final && thread->own_greenlet && (role & ROLE_TRACED) && call->intercept->is_cython)
        emit(thread, OP_PAUSE, site, 0, 0, 0);
    /* The scheduler has heard of the request already. */
    if (lock && takes && is_final && (thread->locks || may_block) && !probe.is_scheduled)
        emit(thread, OP_REQUEST, site, lock, 0, 0);
    unsigned recording = probe.recording;
    count_taker(call->self, takes);
    PyObject *result = call_method(call, thread);
    if (!lock || !is_recording() || recording != probe.recording)
        return result;
    bool succeeded = result && result != Py_False;
    count_taker(call->self, -(takes != succeeded));
    if (!succeeded)
        return result;
    int op = takes ? (waits ? OP_WAKE : OP_ACQUIRE) : waits ? OP_WAIT : OP_RELEASE;
    int how = (role & ROLE_TRACED ? 0 : TAKING_UNTRACED) | (is_final ? 0 : TAKING_TIMED);
    thread->locks += takes ? 1 : -(thread->locks > 0);
    emit(thread, op, site, lock, takes ? how : 0, takes && has_spare_permits(call));
    return result;
}

static PyObject *
operand_in(Call *call, int operand, PyObject *result)
{
    if (operand == OPERAND_EACH_DONE && result == Py_None)
        return argument_at(call, 0);
    return operand < NONE ? result : operand > 0 ? argument_at(call, operand - 1) : operand ? NULL : call->self;
}

static void
watch_call(Call *call, Thread *thread, int when, PyObject *result)
{
    Intercept *found = call->intercept;
    for (Watch *watch = found->watches; watch < found->watches + found->watch_count; watch++)
        if (is_due(watch, when, result) && (watch->op != OP_BLOCK || waits_for_good(call)))
            emit_watched(thread, watch, operand_in(call, watch->subject, result),
                         operand_in(call, watch->item, result), current_frame(thread->tstate));
}

static PyObject *
call_watched(Call *call, Thread *thread)
{
    watch_call(call, thread, WHEN_START, NULL);
    PyObject *result = call_method(call, thread), *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    if ((thread = recording_thread(PyThreadState_Get())))
        watch_call(call, thread, result ? WHEN_RETURN : WHEN_RAISE, result);
    /* A task that wakes asks for its future's result just before it becomes the current one. */
    if (thread && (thread->sort == SORT_LOOP || thread->sort == SORT_CALLBACK))
        thread->context_version = UNKNOWN_VERSION;
    PyErr_Restore(type, error, traceback);
    return result;
}

/* A callback is known by its context, so the copy that the future would make is made here. */
static PyObject *
call_add_callback(Call *call, Thread *thread)
{
    PyObject *callback = argument_at(call, 0), *given = argument_at(call, 1);
    if (!callback || is_task_step(callback))
        return call_original(call);
    if (given) {
        adding_callback(thread, call->self, given);
        return call_original(call);
    }
    void **words = call->words + !!(call->intercept->definition->ml_flags & METH_METHOD);
    PyObject *arguments[] = {callback, PyContext_CopyCurrent()};
    PyObject *keywords = arguments[1] ? PyTuple_Pack(1, names.context) : NULL;
    if (keywords && !words[2]) {
        adding_callback(thread, call->self, arguments[1]);
        words[0] = arguments;
        words[2] = keywords;
    }
    PyObject *result = keywords ? call_original(call) : NULL;
    Py_XDECREF(keywords);
    Py_XDECREF(arguments[1]);
    return result;
}

static PyObject *
call_fork(Call *call, Thread *thread)
{
    pid_t parent = getpid();
    forget_resets();
    emit(thread, OP_FORK, site_of_caller(thread), 0, 0, 0);
    writer_pause();
    probe.forking++;
    PyObject *result = call_original(call);
    if (getpid() == parent) {
        probe.forking--;
        writer_resume();
        return result;
    }
    /* The child starts a trace of its own, in which every object and scope is new. */
    identity_reset();
    writer_resume_in_child();
    abandon_helpers();
    probe.emitting = probe.away = probe.forking = 0;
    thread = find_thread(PyThreadState_Get());
    thread->depth = thread->locks = thread->inner_count = thread->task = thread->sort = thread->request = 0;
    thread->context_version = UNKNOWN_VERSION;
    thread->own_greenlet = NULL;
    forget_tasks();
    Py_XDECREF(call_helper(thread, "describe_child", "(I)", thread->number));
    if (is_recording())
        emit(thread, OP_FORK, 0, 0, 1, 0);
    return result;
}

static int
number_at(Call *call, Py_ssize_t index)
{
    PyObject *number = argument_at(call, index);
    int overflow;
    return number && PyLong_Check(number) ? PyLong_AsLongAndOverflow(number, &overflow) : -1;
}

/* Before, as the signal may end us too; and after, as the file may be just being made. */
static PyObject *
call_kill(Call *call)
{
    pid_t target = number_at(call, 0) * (call->intercept->hook == HOOK_KILL_GROUP ? -1 : 1);
    mark_signalled(target, number_at(call, 1));
    PyObject *result = call_original(call);
    mark_signalled(target, number_at(call, 1));
    return result;
}

/* fork_exec takes the command first, and the others after the path. */
static void
check_child(Call *call, Thread *thread)
{
    extern char **environ;
    bool is_fork_exec = !strcmp(call->intercept->definition->ml_name, "fork_exec");
    PyObject *command = argument_at(call, !is_fork_exec);
    PyObject *given = argument_at(call, is_fork_exec ? 5 : 2), *inherited = PyList_New(0);
    bool is_given = given && (PyList_CheckExact(given) || PyDict_CheckExact(given));
    for (char **line = environ; inherited && !is_given && line && *line; line++) {
        PyObject *bytes = PyBytes_FromString(*line);
        if (bytes)
            PyList_Append(inherited, bytes);
        Py_XDECREF(bytes);
    }
    PyErr_Clear();
    if (command && inherited)
        Py_XDECREF(call_helper(thread, "check_child", "(OO)", command, is_given ? given : inherited));
    Py_XDECREF(inherited);
}

/* A connection's methods may call those of a cursor. */
static PyObject *
call_sqlite(Call *call, Thread *thread)
{
    PyObject *text = argument_at(call, 0), *parameters = argument_at(call, 1);
    emit_queries(thread, call_helper(thread, "describe_sqlite", "(OsOO)", call->self,
                                     call->intercept->definition->ml_name, text ? text : Py_None,
                                     parameters ? parameters : Py_None));
    reach_moment(thread, MOMENT_INSTRUCTION, 0, thread->depth, NULL);
    thread->in_sqlite = true;
    PyObject *result = call_original(call);
    thread->in_sqlite = false;
    return result;
}

/* Whether the scheduler stood in for the call. */
static bool
report(Call *call, Thread *thread, PyObject **result)
{
    int flags = call->intercept->definition->ml_flags;
    void **words = call->words + !!(flags & METH_METHOD);
    PyObject *arguments = PyList_New(0), *argument;
    for (int index = 0; arguments && (argument = argument_at(call, index)); index++)
        PyList_Append(arguments, argument);
    PyObject *keywords = flags & METH_KEYWORDS ? words[flags & METH_FASTCALL ? 2 : 1] : NULL;
    return report_call(thread, call->self, call->intercept->definition->ml_name, arguments, keywords, result);
}

static PyObject *
dispatch(Call *call)
{
    Thread *thread = recording_thread(PyThreadState_Get());
    int hook = call->intercept->hook;
    PyObject *result;
    bool may_switch = hook == HOOK_ACQUIRE || hook == HOOK_WAKE || hook == HOOK_START || hook == HOOK_FORK;
    if (unlikely(probe.is_scheduled) && thread && (may_switch || call->intercept->is_reported)) {
        if (thread->receiver != call->self && report(call, thread, &result))
            return result;
        thread = recording_thread(PyThreadState_Get());
    }
    if (thread && (hook == HOOK_SPAWN || hook == HOOK_EXEC))
        check_child(call, thread);
    /* Also from a signal handler that interrupted a helper. */
    if ((hook == HOOK_EXIT || hook == HOOK_EXEC) && is_recording())
        writer_seal();
    /* The handlers of a fork run while nothing is recorded. */
    if (hook == HOOK_RESET_LOCK || (hook == HOOK_RELEASE && probe.forking && !thread))
        note_reset(call->self);
    if (!thread || hook == HOOK_RESET_LOCK)
        return call_original(call);
    switch (hook) {
    case HOOK_WATCH:
        return thread->receiver == call->self ? call_original(call) : call_watched(call, thread);
    case HOOK_SQLITE:
        /* Not a tool's own database, such as coverage.py's. */
        return (thread->depth || thread->request) && !thread->in_sqlite ? call_sqlite(call, thread) : call_original(call);
    case HOOK_SET_LOOP:
        thread->context_version = UNKNOWN_VERSION;
        return call_original(call);
    case HOOK_ADD_CALLBACK:
        return call_add_callback(call, thread);
    case HOOK_SWITCH:
        result = call_original(call);
        if (result && (thread = recording_thread(PyThreadState_Get())))
            join_if_dead(thread, call->self);
        return result;
    case HOOK_START:
        result = call_original(call);
        /* The new thread cannot have run yet, and its state heads the interpreter's list. */
        if (result && is_recording())
            emit(thread, OP_START, site_of_caller(thread),
                 (uint32_t)PyInterpreterState_ThreadHead(probe.interpreter)->id, 0, 0);
        return result;
    case HOOK_FORK:
        return call_fork(call, thread);
    case HOOK_REPORT:
    case HOOK_EXIT:
    case HOOK_EXEC:
    case HOOK_SPAWN:
        return call_original(call);
    case HOOK_KILL:
    case HOOK_KILL_GROUP:
        return call_kill(call);
    case HOOK_SET_HANDLER:
        note_handler(thread, argument_at(call, 1));
        result = call_original(call);
        writer_catch_endings();
        return result;
    case HOOK_SET_ALLOCATOR:
        result = call_original(call);
        watch_frees();
        return result;
    case HOOK_SET_TRACE:
        return set_trace_for_program(call->intercept->original, call->self, call->words[0]);
    case HOOK_SET_MONITORING:
        check_monitoring_tool(argument_at(call, 0));
        return call_original(call);
    default:
        return thread->receiver == call->self ? call_original(call) : call_lock(call, thread);
    }
}

/* A C function is not told which PyMethodDef it was called through, so each needs its own. */
#define TRAMPOLINE(number)                                                                  \
    static PyObject *trampoline_##number(PyObject *self, void *a, void *b, void *c, void *d) \
    {                                                                                       \
        return dispatch(&(Call){&intercepts[0##number], self, {a, b, c, d}});               \
    }
#define ADDRESS(number) (PyCFunction)(void (*)(void))trampoline_##number,
#define EIGHT(make, high) \
    make(high##0) make(high##1) make(high##2) make(high##3) \
    make(high##4) make(high##5) make(high##6) make(high##7)
#define ALL_IN_OCTAL(make) \
    EIGHT(make, 0) EIGHT(make, 1) EIGHT(make, 2) EIGHT(make, 3) \
    EIGHT(make, 4) EIGHT(make, 5) EIGHT(make, 6) EIGHT(make, 7) \
    EIGHT(make, 10) EIGHT(make, 11) EIGHT(make, 12) EIGHT(make, 13) \
    EIGHT(make, 14) EIGHT(make, 15) EIGHT(make, 16) EIGHT(make, 17) \
    EIGHT(make, 20) EIGHT(make, 21) EIGHT(make, 22) EIGHT(make, 23) \
    EIGHT(make, 24) EIGHT(make, 25) EIGHT(make, 26) EIGHT(make, 27)

ALL_IN_OCTAL(TRAMPOLINE)
static const PyCFunction trampolines[MAX_INTERCEPTS] = {ALL_IN_OCTAL(ADDRESS)};

static PyCFunction
add_intercept(Intercept wanted, PyObject *watches)
{
    if (intercept_count == MAX_INTERCEPTS) {
        PyErr_SetString(PyExc_OverflowError, "too many functions are intercepted");
        return NULL;
    }
    if (!read_watches(watches, wanted.watches, &wanted.watch_count))
        return NULL;
    intercepts[intercept_count] = wanted;
    return trampolines[intercept_count++];
}

/* A loop calls the slot of an iterator's class, and not its `__next__`. */
static int
intercept_next(PyTypeObject *type, int hook, PyObject *watches)
{
    static PyMethodDef slot = {"__next__", NULL, METH_NOARGS};
    PyCFunction original = (PyCFunction)(void (*)(void))type->tp_iternext, trampoline = NULL;
    for (int i = 0; i < intercept_count; i++)
        if (original == trampolines[i] || (intercepts[i].definition == &slot && intercepts[i].original == original))
            trampoline = trampolines[i];
    if (!trampoline && !(trampoline = add_intercept((Intercept){&slot, original, hook, true}, watches)))
        return -1;
    type->tp_iternext = (iternextfunc)(void (*)(void))trampoline;
    return 0;
}

/* It stays for good, and passes calls straight on while nothing is recorded. */
int
intercept(PyObject *function, int hook, PyObject *watches)
{
    if (PyType_Check(function))
        return ((PyTypeObject *)function)->tp_iternext ? intercept_next((PyTypeObject *)function, hook, watches) : 0;
    /* Cython's functions begin as the built-in ones do. */
    bool is_cython = strstr(Py_TYPE(function)->tp_name, "cython_function_or_method");
    PyMethodDef *definition = is_cython || PyCFunction_Check(function) ? ((PyCFunctionObject *)function)->m_ml
                              : Py_IS_TYPE(function, &PyMethodDescr_Type)
                                  ? ((PyMethodDescrObject *)function)->d_method
                                  : NULL;
    for (int i = 0; i < intercept_count; i++) {
        if (intercepts[i].definition == definition) {
            intercepts[i].is_reported |= hook == HOOK_REPORT;
            return 0;
        }
    }
    if (!definition)
        return 0;
    PyCFunction trampoline = add_intercept((Intercept){definition, definition->ml_meth, hook, is_cython, hook == HOOK_REPORT}, watches);
    if (trampoline)
        definition->ml_meth = trampoline;
    return trampoline ? 0 : -1;
}
