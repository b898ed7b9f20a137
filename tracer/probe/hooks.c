/* Where the interpreter calls in: sys.monitoring from 3.12 on, the C trace hook before. */
#include "probe.h"

static unsigned warned_in;

static void
report_takeover(void)
{
    if (warned_in != probe.recording)
        writer_problem("another tracer took over, and some events went unrecorded", false);
    warned_in = probe.recording;
}

static inline PyObject *
operand(Frame *frame, int slot)
{
    return slot == NONE ? NULL : frame_slot(frame, slot);
}

static inline void
visit_contents(Visit *visit, int op, PyObject *subject, PyObject *key, PyObject *value)
{
    if (is_plain(subject))
        return;
    visit->manner = MANNER_PLAIN;
    int traits = traits_of(visit->thread, subject);
    if ((traits & SHAPE_MASK) >= SHAPE_SEQUENCE) {
        PyTypeObject *type = Py_TYPE(subject);
        visit->manner = type->tp_flags & Py_TPFLAGS_HEAPTYPE
                            ? manner_of(visit->thread, _PyType_Lookup(type, visit->instruction->name))
                            : MANNER_PLAIN;
        if (visit->manner == NONE)
            return;
    }
    else if ((traits & SHAPE_MASK) != SHAPE_VIEW) {
        return;
    }
    access_contents(visit, op, subject, key, value, true);
}

/* Whether it has no contents. If so, its class is noted for the next time. */
static inline bool
is_ordinary(Thread *thread, Instruction *instruction, PyObject *object)
{
    if (!object || likely(has_plain_class(instruction, object)))
        return true;
    PyTypeObject *type = Py_TYPE(object);
    if (!is_plain(object) && shape_of(thread, object) != SHAPE_OBJECT)
        return false;
    instruction->plain_version = type == Py_TYPE(object) ? type->tp_version_tag : 0;
    return true;
}

/* The last two may not be on the stack yet. */
static inline PyObject *
argument_of(Frame *frame, Instruction *call, int index)
{
    int later = call->arguments - 1 - index;
    int slot = later == 0 ? call->value : later == 1 ? call->key : NONE;
    return frame_slot(frame, slot == NONE ? call->subject + 2 + index : slot);
}

static __attribute__((noinline)) void
visit_call(Thread *thread, Frame *frame, Instruction *instruction)
{
    Visit visit = {thread, instruction, false};
    PyObject *callee[2 + MAX_OPERANDS] = {frame_slot(frame, instruction->subject),
                                          frame_slot(frame, instruction->subject + 1)};
    /* Of functions written in Python, only a container's methods are accesses. */
    bool is_python = callee[0] && PyFunction_Check(callee[0]);
    if (!is_python || (!is_ordinary(thread, instruction, callee[1])
                       && shape_of(thread, callee[1]) >= SHAPE_SEQUENCE)) {
        for (int i = 0; i < Py_MIN(instruction->arguments, MAX_OPERANDS); i++)
            callee[2 + i] = argument_of(frame, instruction, i);
        if (access_by_call(&visit, callee, callee + 2, instruction->arguments))
            return;
    }
    for (int i = 0; i < instruction->arguments + instruction->keywords; i++) {
        PyObject *argument = argument_of(frame, instruction, i);
        if (argument && (PyDict_Check(argument) || PyList_Check(argument)))
            lend_container(&visit, callee[0] ? callee[0] : callee[1], argument);
    }
    PyObject *filled = thread->depth ? thread->scopes[thread->depth - 1].filled : NULL;
    if (filled && is_python && !is_plain(callee[1]))
        lend_holder(&visit, callee[0], callee[1], filled);
}

static __attribute__((noinline)) void
run_instruction(Thread *thread, Frame *frame, Instruction *instruction)
{
    Visit visit = {thread, instruction, false};
    int op = instruction->op;
    PyObject *subject = operand(frame, instruction->subject);
    PyObject *key = operand(frame, instruction->key), *value = operand(frame, instruction->value);
    switch (instruction->action) {
    case ACTION_SUPER:
        access_super(&visit, key, subject, instruction->name);
        break;
    case ACTION_NAME:
        if (frame->f_locals != frame->f_globals)
            break;
        /* fall through */
    case ACTION_GLOBAL:
        access_global(&visit, op, frame->f_globals, instruction->name, value);
        break;
    case ACTION_CELL:
        access_cell(&visit, op, subject, value);
        break;
    case ACTION_CONTENTS:
        if (!is_ordinary(thread, instruction, subject))
            visit_contents(&visit, op, subject, key, value);
        break;
    case ACTION_MAKE_ITERATOR:
        /* Each step is the read, but a library's iterator may not lead back to its container. */
        if (!is_plain(subject) && (traits_of(thread, subject) & TRAIT_IN_PYTHON))
            visit_contents(&visit, OP_SCAN, subject, NULL, NULL);
        break;
    case ACTION_OPERATOR:
        if (!is_ordinary(thread, instruction, subject)) {
            visit_contents(&visit, OP_SCAN, key, NULL, NULL);
            visit_contents(&visit, op, subject, NULL, NULL);
        }
        break;
    case ACTION_SUSPEND:
        if (!thread->is_suspending && thread->task)
            emit(thread, OP_PAUSE, instruction->site, 0, 0, 0);
        thread->is_suspending = true;
        break;
    case ACTION_STARRED_CALL: {
        PyObject *callee[] = {subject, frame_slot(frame, instruction->subject + 1)};
        bool tuple = PyTuple_Check(key);
        access_contents(&visit, OP_SCAN, key, NULL, NULL, false);
        access_by_call(&visit, callee, tuple ? &PyTuple_GET_ITEM(key, 0) : NULL,
                       tuple ? PyTuple_GET_SIZE(key) : 0);
        break;
    }
    }
}

/* False if the instruction never matters. */
static inline bool
on_instruction(Thread *thread, Frame *frame, int position)
{
    Scope *scope = thread->depth ? &thread->scopes[thread->depth - 1] : NULL;
    if (unlikely(!scope || !runs_in(scope, frame))) {
        CodeTable *table = code_table(thread, frame_code(frame), frame->f_globals);
        if (table && !(table->role & ROLE_TRACED) && probe.is_scheduled) {
            consider_moment(thread, MOMENT_INSTRUCTION, 0, thread->depth, NULL);
            return true;
        }
        if (!table || !(table->role & ROLE_TRACED) || !(scope = find_scope(thread, frame, table)))
            return false;
    }
    Instruction *instruction = scope->table->at[position];
    if (!instruction)
        return false;
    if (unlikely(scope->pending.head)) {
        if (scope->result_at == position)
            take_result(thread, scope, operand(frame, instruction->result));
        scope->pending.head = 0;
        release_held();
    }
    thread->site = scope->site = instruction->site;
    if (likely(instruction->action == ACTION_ATTRIBUTE))
        access_instance(thread, instruction, frame_slot(frame, instruction->subject),
                        operand(frame, instruction->value));
    else if (instruction->action == ACTION_CALL)
        visit_call(thread, frame, instruction);
    else if (instruction->action != ACTION_NOTHING
             && !has_plain_class(instruction, operand(frame, instruction->subject)))
        run_instruction(thread, frame, instruction);
    reach_moment(thread, MOMENT_INSTRUCTION, instruction->site, thread->depth, NULL);
    return true;
}

/* The code's table if it matters, or else NULL. */
static inline CodeTable *
on_start(Thread *thread, Frame *frame, bool resumed)
{
    /* What runs now is the interpreter taking things apart. */
    if (unlikely(is_finalizing())) {
        buffer.recording = false;
        return NULL;
    }
    CodeTable *table = code_table(thread, frame_code(frame), frame->f_globals);
    if (!table)
        return NULL;
    if (table->watch_count && !resumed)
        run_watches(thread, frame, table, WHEN_START, NULL);
    if (table->role & ROLE_TRACED)
        enter_scope(thread, frame, table);
    /* An ellipsis asks for the scheduler's attention, though the code is not traced. */
    reach_moment(thread, resumed ? MOMENT_RESUME : MOMENT_START, table->entry, thread->depth,
                 table->role & ROLE_REPORTED ? Py_Ellipsis : NULL);
    return (table->role & ROLE_TRACED) || table->watch_count ? table : NULL;
}

static inline void
on_finish(Thread *thread, Frame *frame, int when, PyObject *result)
{
    Scope *scope = thread->depth ? &thread->scopes[thread->depth - 1] : NULL;
    CodeTable *table = scope && runs_in(scope, frame)
                           ? scope->table
                           : code_table(thread, frame_code(frame), frame->f_globals);
    if (table && (table->role & ROLE_TRACED))
        exit_scope(thread, frame, when == WHEN_RAISE);
    if (table && table->watch_count)
        run_watches(thread, frame, table, when, result);
    if (table && (table->role & ROLE_TRACED))
        reach_moment(thread, when == WHEN_RAISE ? MOMENT_RAISE : when == WHEN_YIELD ? MOMENT_YIELD : MOMENT_RETURN,
                     table->entry, thread->depth + 1, result);
}

static inline void
on_exception(Thread *thread, Frame *frame, PyObject *error)
{
    Scope *scope = thread->depth ? &thread->scopes[thread->depth - 1] : NULL;
    if (scope && runs_in(scope, frame))
        reach_moment(thread, MOMENT_EXCEPTION, scope->table->entry, thread->depth, error);
}

#if HAS_MONITORING

static int tool_id;
static PyObject *disable; /* owned */

/* A bare vectorcall costs less than a built-in function, and cannot hit the recursion limit. */
typedef struct {
    PyObject_HEAD
    vectorcallfunc call;
} Callback;

static PyTypeObject CallbackType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "atomicinfer.tracer._probe.Callback",
    .tp_basicsize = sizeof(Callback),
    .tp_vectorcall_offset = offsetof(Callback, call),
    .tp_call = PyVectorcall_Call,
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_VECTORCALL
                | Py_TPFLAGS_DISALLOW_INSTANTIATION,
};

#define CALLBACK(name) \
    static PyObject *name(PyObject *self, PyObject *const *arguments, size_t count, \
                          PyObject *keywords)

/* A tracer of the program's could get hold of a callback and call it with anything. */
#define BEGIN_CALLBACK(expected)                                                       \
    PyThreadState *tstate = current_thread_state();                             \
    Thread *thread = recording_thread(tstate);                                         \
    Frame *frame = current_frame(tstate);                                              \
    if (unlikely(!thread || PyVectorcall_NARGS(count) != (expected) || !frame          \
                 || (PyObject *)frame_code(frame) != arguments[0]))                    \
        Py_RETURN_NONE

CALLBACK(instruction_callback)
{
    if (unlikely(!is_recording()))
        return Py_NewRef(probe.forking ? Py_None : disable);
    BEGIN_CALLBACK(2);
    size_t position =
        PyUnstable_Long_CompactValue((PyLongObject *)arguments[1]) / sizeof(_Py_CODEUNIT);
    if (position < (size_t)Py_SIZE(arguments[0]) && on_instruction(thread, frame, position))
        Py_RETURN_NONE;
    return Py_NewRef(disable);
}

static inline PyObject *
start(Thread *thread, Frame *frame, bool resumed)
{
    CodeTable *table = on_start(thread, frame, resumed);
    if (table && (table->role & ROLE_TRACED) && !(instruction_tools(table->code) & 1 << tool_id))
        report_takeover();
    return Py_NewRef(table || probe.is_scheduled ? Py_None : disable);
}

CALLBACK(start_callback)
{
    BEGIN_CALLBACK(2);
    return start(thread, frame, false);
}

CALLBACK(resume_callback)
{
    BEGIN_CALLBACK(2);
    return start(thread, frame, true);
}

CALLBACK(throw_callback)
{
    BEGIN_CALLBACK(3);
    on_start(thread, frame, true);
    Py_RETURN_NONE;
}

CALLBACK(return_callback)
{
    BEGIN_CALLBACK(3);
    on_finish(thread, frame, WHEN_RETURN, arguments[2]);
    Py_RETURN_NONE;
}

CALLBACK(yield_callback)
{
    BEGIN_CALLBACK(3);
    on_finish(thread, frame, WHEN_YIELD, arguments[2]);
    Py_RETURN_NONE;
}

CALLBACK(unwind_callback)
{
    BEGIN_CALLBACK(3);
    on_exception(thread, frame, arguments[2]);
    on_finish(thread, frame, WHEN_RAISE, NULL);
    Py_RETURN_NONE;
}

int
hooks_init(PyObject *module)
{
    static const struct {
        const char *event;
        vectorcallfunc call;
    } calls[] = {
        {"INSTRUCTION", instruction_callback}, {"PY_START", start_callback},
        {"PY_RESUME", resume_callback},        {"PY_THROW", throw_callback},
        {"PY_RETURN", return_callback},        {"PY_YIELD", yield_callback},
        {"PY_UNWIND", unwind_callback},
    };
    PyObject *monitoring = PySys_GetObject("monitoring"), *callbacks = PyDict_New();
    disable = monitoring ? PyObject_GetAttrString(monitoring, "DISABLE") : NULL;
    int status = callbacks && disable ? PyType_Ready(&CallbackType) : -1;
    for (size_t i = 0; status == 0 && i < Py_ARRAY_LENGTH(calls); i++) {
        Callback *callback = PyObject_New(Callback, &CallbackType);
        if (callback)
            callback->call = calls[i].call;
        status =
            callback ? PyDict_SetItemString(callbacks, calls[i].event, (PyObject *)callback) : -1;
        Py_XDECREF(callback);
    }
    if (status == 0)
        status = PyModule_AddObjectRef(module, "CALLBACKS", callbacks);
    Py_XDECREF(callbacks);
    return status;
}

int
hooks_start(int tool)
{
    tool_id = tool;
    return 0;
}

void
hooks_stop(void)
{
    tool_id = NONE;
}

void
check_monitoring_tool(PyObject *tool)
{
    int overflow;
    if (tool && PyLong_Check(tool) && PyLong_AsLongAndOverflow(tool, &overflow) == tool_id)
        report_takeover();
}

PyObject *
set_trace_for_program(PyCFunction original, PyObject *module, PyObject *function)
{
    return original(module, function);
}

#else

static PyObjectArenaAllocator arenas;
static bool setting_trace;

static inline void
ask_for(PyFrameObject *frame, bool lines, bool opcodes)
{
    frame->f_trace_lines = lines;
    frame->f_trace_opcodes = opcodes;
}

/* It never looks at f_locals, which would write stale values back into cells (gh-74929). */
static __attribute__((noinline)) int
on_event(PyFrameObject *object, int event, PyObject *argument)
{
    Thread *thread = recording_thread(current_thread_state());
    Frame *frame = object->f_frame;
    CodeTable *table;
    if (unlikely(!thread)) {
        ask_for(object, true, false);
    }
    else if (likely(event == PyTrace_OPCODE)) {
        on_instruction(thread, frame, frame_position(frame));
        Scope *scope = thread->depth ? &thread->scopes[thread->depth - 1] : NULL;
        if (scope && runs_in(scope, frame))
            probe.table = scope->table;
    }
    else if (event == PyTrace_CALL) {
        table = on_start(thread, frame, has_run_before(frame));
        ask_for(object, false, (table && (table->role & ROLE_TRACED)) || thread->followed_below == FOLLOW_ALL);
    }
    else if (event == PyTrace_EXCEPTION && probe.is_scheduled) {
        /* The exception does not have its traceback yet. */
        PyObject *error = PyTuple_GET_ITEM(argument, 1), *traceback = PyTuple_GET_ITEM(argument, 2);
        if (PyExceptionInstance_Check(error) && PyTraceBack_Check(traceback))
            PyException_SetTraceback(error, traceback);
        on_exception(thread, frame, error);
    }
    else if (event == PyTrace_RETURN) {
        int when = !argument ? WHEN_RAISE : is_yielding(frame) ? WHEN_YIELD : WHEN_RETURN;
        on_finish(thread, frame, when, argument);
        ask_for(object, true, false); /* a generator may go on under another tracer */
    }
    else if (event == PyTrace_LINE) { /* the frame began without us */
        table = code_table(thread, frame_code(frame), frame->f_globals);
        ask_for(object, false, table && (table->role & ROLE_TRACED));
    }
    return 0;
}

/* Most instructions never matter, and here they cannot be turned off one by one. */
static int
trace(PyObject *unused, PyFrameObject *object, int event, PyObject *argument)
{
    Frame *frame = object->f_frame;
    CodeTable *table = probe.table;
    if (likely(event == PyTrace_OPCODE && table && table->code == frame_code(frame)
               && !table->at[frame_position(frame)]))
        return 0;
    return on_event(object, event, argument);
}

static void
set_hook(PyThreadState *tstate, Py_tracefunc hook)
{
    tstate->c_tracefunc = hook;
    tstate->cframe->use_tracing = !tstate->tracing && (hook || tstate->c_profilefunc) ? 255 : 0;
}

static void
restore_frames(PyThreadState *tstate)
{
    if (tstate->c_tracefunc != trace)
        return;
    for (Frame *frame = current_frame(tstate); frame; frame = frame->previous)
        if (frame->frame_obj)
            ask_for(frame->frame_obj, true, false);
}

/* A thread state asks for an arena just before its first frame. That is the one moment at which
 * every new thread can be reached, also one that C code started. */
static void *
allocate_arena(void *context, size_t size)
{
    PyThreadState *tstate = current_thread_state();
    if (is_recording() && tstate && tstate->interp == probe.interpreter && !tstate->datastack_chunk
        && !tstate->c_tracefunc)
        set_hook(tstate, trace);
    return arenas.alloc(context, size);
}

/* PyEval_SetTrace announces itself as sys.settrace does. */
static int
audit(const char *event, PyObject *arguments, void *unused)
{
    if (is_recording() && !setting_trace && !strcmp(event, "sys.settrace")) {
        restore_frames(PyThreadState_Get());
        report_takeover();
    }
    return 0;
}

/* sys.gettrace() gives None under our hook, so putting back what it gave must bring us back. */
PyObject *
set_trace_for_program(PyCFunction original, PyObject *module, PyObject *function)
{
    PyThreadState *tstate = PyThreadState_Get();
    restore_frames(tstate);
    setting_trace = true;
    PyObject *result = original(module, function);
    setting_trace = false;
    if (!tstate->c_tracefunc)
        set_hook(tstate, trace);
    else if (tstate->c_tracefunc != trace)
        report_takeover();
    return result;
}

int
hooks_init(PyObject *module)
{
    return 0;
}

int
hooks_start(int tool)
{
    if (!arenas.alloc) {
        if (PySys_AddAuditHook(audit, NULL) < 0)
            return -1;
        PyObject_GetArenaAllocator(&arenas);
        PyObjectArenaAllocator hooked = arenas;
        hooked.alloc = allocate_arena;
        PyObject_SetArenaAllocator(&hooked);
    }
    PyThreadState *tstate = PyInterpreterState_ThreadHead(probe.interpreter);
    for (; tstate; tstate = PyThreadState_Next(tstate)) {
        if (tstate->c_tracefunc)
            report_takeover();
        else
            set_hook(tstate, trace);
    }
    return 0;
}

void
hooks_stop(void)
{
    PyThreadState *tstate = PyInterpreterState_ThreadHead(probe.interpreter);
    for (; tstate; tstate = PyThreadState_Next(tstate)) {
        restore_frames(tstate);
        if (tstate->c_tracefunc == trace)
            set_hook(tstate, NULL);
    }
}

void
check_monitoring_tool(PyObject *tool)
{
}

#endif
