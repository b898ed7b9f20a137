/* Asks the Python half about code, names and calls, once each, and keeps the answers. */
#include "probe.h"

#include <pthread.h>
#include <sys/syscall.h>

#define HELPER_FRAMES 200
#define HELPER_ATTEMPTS 8
#define EFFECT_SLOTS 1024
#define FIRST_BUCKETS 1024

int *young_objects;

static int helpers; /* running now, in all threads */

/* By the address of their code. A code object with extra data in it could not be sent to another
 * interpreter. */
static CodeTable *first_buckets[FIRST_BUCKETS], **buckets = first_buckets;
static size_t bucket_mask = FIRST_BUCKETS - 1, table_count;
static destructor free_code;

static struct CachedEffect {
    const char *name;
    int shape;
    bool matters;
    Effect effect;
} effects[EFFECT_SLOTS];

PyObject *
take_exception(void)
{
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback)
        PyException_SetTraceback(error, traceback);
    Py_XDECREF(type);
    Py_XDECREF(traceback);
    return error;
}

static int
raise_again(void *error)
{
    PyErr_SetObject((PyObject *)Py_TYPE(error), error);
    Py_DECREF(error);
    return -1;
}

static bool
is_main_thread(void)
{
#ifdef __linux__
    return syscall(SYS_gettid) == getpid();
#else
    return pthread_main_np();
#endif
}

/* The program gets its exception a moment later, as if it had come then. Steals `error`. */
void
hand_back(PyThreadState *tstate, PyObject *error)
{
    if (!is_main_thread())
        PyThreadState_SetAsyncExc(tstate->thread_id, (PyObject *)Py_TYPE(error));
    else if (Py_AddPendingCall(raise_again, error) == 0)
        return;
    Py_DECREF(error);
}

/* What helpers allocate must not start a collection, or the program's finalisers would run early
 * and unseen. Turning the collector off would show in other threads' gc.isenabled(). From 3.12
 * on, a collection that the program made due starts a moment later, for whichever generation is
 * then over its threshold; so all their counts are hidden. */
void
count_helpers(int change)
{
    static int before[GENERATIONS];
    for (int age = 0; age < GENERATIONS; age++) {
        int *count = count_of_generation(young_objects, age);
        if (!helpers)
            before[age] = *count;
        *count = helpers + change ? INT_MIN / 2 : before[age];
    }
    helpers += change;
}

/* Whether a helper failed through no fault of ours. */
static bool
is_programs(PyObject *error, bool repeated)
{
    PyObject *answer = PyObject_CallMethod(probe.describer, "disown", "(Oi)", error, repeated);
    bool programs = answer == Py_True;
    Py_XDECREF(answer);
    PyErr_Clear();
    return programs;
}

/* Calls a method of the Python half, unseen by any tracer. It gives NULL, with no exception set,
 * once recording has stopped. Other threads may run meanwhile. */
PyObject *
call_helper(Thread *thread, const char *method, const char *format, ...)
{
    if (is_finalizing())
        buffer.recording = false;
    if (!is_recording())
        return NULL;
    PyObject *type, *value, *traceback, *answer = NULL, *interruption = NULL;
    PyErr_Fetch(&type, &value, &traceback);
    PyThreadState *tstate = thread->tstate;
    PyThreadState_EnterTracing(tstate);
    add_recursion_room(tstate, HELPER_FRAMES);
    bool nested = thread->in_helper;
    thread->in_helper = true;
    probe.away++;
    count_helpers(1);

    va_list list;
    va_start(list, format);
    PyObject *arguments = Py_VaBuildValue(format, list);
    va_end(list);
    PyObject *function = arguments ? PyObject_GetAttrString(probe.describer, method) : NULL;
    for (int attempt = 0; function && attempt < HELPER_ATTEMPTS; attempt++) {
        if ((answer = PyObject_Call(function, arguments, NULL)))
            break;
        PyObject *error = take_exception();
        bool repeated = interruption && Py_IS_TYPE(interruption, Py_TYPE(error));
        if (!is_programs(error, repeated)) {
            if (repeated)
                Py_CLEAR(interruption);
            Py_DECREF(error);
            break;
        }
        Py_XSETREF(interruption, error);
    }
    Py_XDECREF(function);
    Py_XDECREF(arguments);
    if (!answer)
        writer_problem("recording stopped: a fault in the recorder", true);
    if (interruption)
        hand_back(tstate, interruption);

    count_helpers(-1);
    probe.away--;
    thread->in_helper = nested;
    add_recursion_room(tstate, -HELPER_FRAMES);
    PyThreadState_LeaveTracing(tstate);
    PyErr_Restore(type, value, traceback);
    return answer;
}

static void
free_table(CodeTable *table)
{
    if (probe.table == table)
        probe.table = NULL;
    for (int i = 0; i < table->instruction_count; i++)
        Py_XDECREF(table->instructions[i].name);
    free(table->instructions);
    free(table->sites);
    free(table->at);
    free(table);
}

static void
forget_code(PyObject *code)
{
    PyThreadState *tstate = current_thread_state();
    CodeTable **link = tstate && tstate->interp == probe.interpreter
                           ? &buckets[home_slot(code, bucket_mask)]
                           : &(CodeTable *){NULL};
    for (CodeTable *table; (table = *link);) {
        if ((PyObject *)table->code != code) {
            link = &table->next;
            continue;
        }
        *link = table->next;
        table_count--;
        free_table(table);
    }
    free_code(code);
}

static void
link_table(CodeTable *table, CodeTable **into, size_t mask)
{
    CodeTable **bucket = &into[home_slot(table->code, mask)];
    table->next = *bucket;
    *bucket = table;
}

static void
store_table(CodeTable *table)
{
    link_table(table, buckets, bucket_mask);
    size_t mask = 2 * bucket_mask + 1;
    CodeTable **grown = ++table_count > bucket_mask ? calloc(mask + 1, sizeof *grown) : NULL;
    if (!grown)
        return;
    for (size_t i = 0; i <= bucket_mask; i++) {
        while ((table = buckets[i])) {
            buckets[i] = table->next;
            link_table(table, grown, mask);
        }
    }
    if (buckets != first_buckets)
        free(buckets);
    buckets = grown;
    bucket_mask = mask;
}

bool
read_watches(PyObject *descriptions, Watch *watches, int *count)
{
    for (*count = 0; *count < Py_MIN(PyTuple_GET_SIZE(descriptions), MAX_WATCHES); ++*count) {
        Watch *watch = &watches[*count];
        if (!PyArg_ParseTuple(PyTuple_GET_ITEM(descriptions, *count), "iiiiiiiUU", &watch->when,
                              &watch->op, &watch->subject, &watch->item, &watch->key,
                              &watch->unless, &watch->manner, &watch->through, &watch->amount))
            return false;
        watch->through = PyUnicode_GET_LENGTH(watch->through) ? watch->through : NULL;
        watch->amount = PyUnicode_GET_LENGTH(watch->amount) ? watch->amount : NULL;
    }
    return true;
}

static bool
read_instruction(CodeTable *table, PyObject *description)
{
    Instruction next = {0};
    int position, seen_at;
    if (!PyArg_ParseTuple(description, "iibbiiiiUIiii", &position, &seen_at, &next.action, &next.op,
                          &next.subject, &next.key, &next.value, &next.arguments, &next.name,
                          &next.name_id, &next.result_at, &next.result, &next.keywords))
        return false;
    int slots = table->code->co_nlocalsplus + table->code->co_stacksize;
    int highest = Py_MAX(Py_MAX(next.subject + next.arguments + next.keywords, next.key),
                         Py_MAX(next.value, next.result));
    if (seen_at < 0 || seen_at > position || position >= Py_SIZE(table->code) || highest >= slots)
        return false;
    Py_INCREF(next.name);
    next.site = table->sites[position];
    if (next.action == ACTION_GLOBAL && next.op != OP_GET)
        mark_rebound(next.name_id);
    table->at[seen_at] = &table->instructions[table->instruction_count++];
    *table->at[seen_at] = next;
    return true;
}

static bool
read_table(CodeTable *table, PyObject *description)
{
    PyObject *watches, *sites, *instructions;
    if (!PyArg_ParseTuple(description, "iO!IO!O!", &table->role, &PyTuple_Type, &watches,
                          &table->entry, &PyTuple_Type, &sites, &PyTuple_Type, &instructions))
        return false;
    if (!read_watches(watches, table->watches, &table->watch_count))
        return false;
    if (!(table->role & ROLE_TRACED))
        return true;
    Py_ssize_t length = Py_SIZE(table->code), count = PyTuple_GET_SIZE(instructions);
    table->sites = calloc(length, sizeof *table->sites);
    table->at = calloc(length, sizeof *table->at);
    table->instructions = calloc(count + 1, sizeof *table->instructions);
    if (!table->sites || !table->at || !table->instructions || PyTuple_GET_SIZE(sites) != length)
        return false;
    for (Py_ssize_t i = 0; i < length; i++)
        table->sites[i] = PyLong_AsUnsignedLongMask(PyTuple_GET_ITEM(sites, i));
    for (Py_ssize_t i = 0; i < count; i++)
        if (!read_instruction(table, PyTuple_GET_ITEM(instructions, i)))
            return false;
    return true;
}

static inline CodeTable *
stored_table(PyCodeObject *code)
{
    CodeTable *table = buckets[home_slot(code, bucket_mask)];
    while (table && (table->code != code || table->recording != probe.recording))
        table = table->next;
    return table;
}

static CodeTable *
new_table(Thread *thread, PyCodeObject *code, PyObject *globals)
{
    pin_instruction_tools(code); /* those that were there before us */
    PyObject *description = call_helper(thread, "describe_code", "(OO)", code, globals);
    pin_instruction_tools(code);
    untrack_cached_names(code);
    if (!description)
        return NULL;
    CodeTable *table = stored_table(code); /* another thread may have got there meanwhile */
    if (!table && (table = malloc(sizeof *table))) {
        *table = (CodeTable){
            .code = code,
            .recording = probe.recording,
            .parameters = code->co_argcount + code->co_kwonlyargcount,
        };
        if (read_table(table, description)) {
            store_table(table);
        }
        else {
            PyErr_Clear();
            free_table(table);
            table = NULL;
        }
    }
    Py_DECREF(description);
    if (!table)
        writer_problem("recording stopped: a fault in the recorder's tables", true);
    return table;
}

/* NULL once recording has stopped. The caller keeps `code` alive. */
CodeTable *
code_table(Thread *thread, PyCodeObject *code, PyObject *globals)
{
    CodeTable *table = stored_table(code);
    return likely(table) ? table : new_table(thread, code, globals);
}

/* The live code objects that this recording asked for events from. */
PyObject *
described_code(void)
{
    PyObject *codes = PyList_New(0);
    for (size_t i = 0; i <= bucket_mask; i++) {
        for (CodeTable *table = buckets[i]; codes && table; table = table->next) {
            bool hooked = (table->role & ROLE_TRACED) || table->watch_count;
            if (table->recording == probe.recording && hooked
                && PyList_Append(codes, (PyObject *)table->code) < 0)
                Py_CLEAR(codes);
        }
    }
    return codes;
}

/* NONE for anything but a function written in Python. */
int
role_of_function(Thread *thread, PyObject *function)
{
    if (!function || !PyFunction_Check(function))
        return NONE;
    PyObject *code = Py_NewRef(PyFunction_GET_CODE(function));
    CodeTable *table = code_table(thread, (PyCodeObject *)code, PyFunction_GET_GLOBALS(function));
    int role = table ? table->role : 0;
    Py_DECREF(code);
    return role;
}

bool
is_traced_function(Thread *thread, PyObject *function)
{
    int role = role_of_function(thread, function);
    return role != NONE && (role & ROLE_TRACED);
}

/* An operation that goes to a traced special method is a call: its own events say what it does. */
bool
has_traced_method(Thread *thread, PyTypeObject *type, PyObject *name)
{
    return (type->tp_flags & Py_TPFLAGS_HEAPTYPE)
           && is_traced_function(thread, _PyType_Lookup(type, name));
}

/* `name` is an exact str. */
uint32_t
name_id(Thread *thread, PyObject *name)
{
    PyObject *id = Py_XNewRef(peek_dict(probe.names, name_hash(name)));
    if (!id && !(id = call_helper(thread, "name_id", "(O)", name)))
        return 0;
    uint32_t number = PyLong_AsUnsignedLongMask(id);
    Py_DECREF(id);
    return number;
}

/* What the function `name` of `module` does, or else that method of a receiver of `shape`.
 * The cache is keyed by the address of `name`. The result is valid until the next call. */
const Effect *
effect_of(Thread *thread, int shape, PyObject *module, const char *name)
{
    struct CachedEffect *cached = &effects[scramble((uintptr_t)name + shape) % EFFECT_SLOTS];
    if (unlikely(cached->name != name || cached->shape != shape)) {
        PyObject *answer = call_helper(thread, "describe_call", "(iOy)", shape,
                                       module ? PyModule_GetDict(module) : Py_None, name);
        if (!answer)
            return NULL;
        Effect *effect = &cached->effect;
        *cached = (struct CachedEffect){.name = name, .shape = shape};
        cached->matters = answer != Py_None
                          && PyArg_ParseTuple(answer, "iiiiipp", &effect->op, &effect->subject,
                                              &effect->key, &effect->value, &effect->scans,
                                              &effect->returns_item, &effect->calls_back);
        Py_DECREF(answer);
    }
    return cached->matters ? &cached->effect : NULL;
}

/* The threads that were in a helper do not exist in a forked child. */
void
abandon_helpers(void)
{
    count_helpers(-helpers);
}

void
tables_reset(void)
{
    memset(effects, 0, sizeof effects);
}

void
tables_init(void)
{
    free_code = PyCode_Type.tp_dealloc;
    PyCode_Type.tp_dealloc = forget_code;
}
