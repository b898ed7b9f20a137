/* Each thread's stack of scopes, which keeps ENTER and EXIT balanced, and its jitter. */
#include "probe.h"

#include <pthread.h>
#include <time.h>

#define JITTER_NANOSECONDS 20000
#define LOCKED_VISITS 256

/* By native thread, because a foreign one may get a new thread state for every callback. */
static pthread_key_t thread_key;

/* Runs without the GIL, perhaps after Python has gone. */
static void
free_thread(void *thread)
{
    free(((Thread *)thread)->scopes);
    free(thread);
}

int
threads_init(void)
{
    errno = pthread_key_create(&thread_key, free_thread);
    if (errno)
        PyErr_SetFromErrno(PyExc_OSError);
    return errno ? -1 : 0;
}

Thread *
find_thread(PyThreadState *tstate)
{
    Thread *thread = pthread_getspecific(thread_key);
    if (!thread
        && (!(thread = calloc(1, sizeof *thread)) || pthread_setspecific(thread_key, thread)))
        return NULL;
    if (thread->recording != probe.recording) {
        *thread = (Thread){
            .number = (uint32_t)tstate->id,
            .recording = probe.recording,
            .random = scramble(probe.seed) + tstate->id,
            .context_version = UNKNOWN_VERSION,
            .scopes = thread->scopes,
            .capacity = thread->capacity,
        };
    }
    thread->tstate = tstate;
    probe.running = tstate->id;
    return probe.thread = thread;
}

/* The chance falls as 4 / (8 + visits), so a site sleeps some 50 times in a million visits.
 * Under a lock it ends after LOCKED_VISITS: a sleep there starts a convoy, in which the threads go
 * on switching at every acquire long afterwards. */
bool
sleep_for_jitter(Thread *thread, Instruction *instruction)
{
    uint64_t visits = instruction->visits += instruction->visits < INT32_MAX;
    if (thread->locks && visits > LOCKED_VISITS)
        return false;
    thread->random += 0x9E3779B97F4A7C15u;
    if ((scramble(thread->random) >> 32) * (8 + visits) >> 32 >= 4)
        return false;
    release_held();
    probe.away++;
    Py_BEGIN_ALLOW_THREADS
    nanosleep(&(struct timespec){.tv_nsec = JITTER_NANOSECONDS}, NULL);
    Py_END_ALLOW_THREADS
    probe.away--;
    return true;
}

static inline uint32_t
site_in(Scope *scope)
{
    int position = frame_position(scope->frame);
    return position >= 0 ? scope->table->sites[position] : scope->table->entry;
}

/* Where the innermost traced frame is, or 0 if there is none. */
uint32_t
site_of_caller(Thread *thread)
{
    if (!thread->depth)
        return 0;
    Scope *scope = &thread->scopes[thread->depth - 1];
    for (Frame *frame = current_frame(thread->tstate); frame; frame = frame->previous)
        if (runs_in(scope, frame))
            return site_in(scope);
    return 0;
}

static inline uint32_t
identify_argument(Thread *thread, Frame *frame, int index, uint32_t site, bool *any_callable)
{
    PyObject *argument = frame_argument(frame, index);
    if (is_plain(argument))
        return 0;
    *any_callable |= Py_TYPE(argument)->tp_call != NULL;
    /* A receiver is itself, even if as a value it would be the lock inside it. */
    return index ? identify_other_value(thread, argument, site) : identify(thread, argument, site)->id;
}

static void
announce_default(Thread *thread, CodeTable *table, PyObject *value)
{
    Identity *known = is_plain(value) ? NULL : find_slot(identities, block_of(value));
    if (known && known->block && !known->named) {
        known->named = true;
        emit(thread, OP_DEFAULT, table->entry, known->id, 0, 0);
    }
}

/* Every call shares these, though no code of the program stored them anywhere. */
static void
announce_defaults(Thread *thread, Frame *frame, CodeTable *table)
{
    PyObject *function = frame_function(frame), *value;
    if (!function || !PyFunction_Check(function) || (table->code->co_flags & CO_NESTED))
        return;
    PyObject *given = PyFunction_GET_DEFAULTS(function);
    for (Py_ssize_t i = 0; given && i < PyTuple_GET_SIZE(given); i++)
        announce_default(thread, table, PyTuple_GET_ITEM(given, i));
    given = PyFunction_GET_KW_DEFAULTS(function);
    for (Py_ssize_t at = 0; given && PyDict_Next(given, &at, NULL, &value);)
        announce_default(thread, table, value);
}

static void
unwind_to(Thread *thread, int depth, bool raises)
{
    while (thread->depth > depth) {
        uint32_t entry = thread->scopes[--thread->depth].entry;
        if (entry)
            emit(thread, OP_EXIT, entry, 0, raises, 0);
    }
}

static uint32_t
site_of_suspension(Frame *frame, CodeTable *table)
{
    for (int at = frame_position(frame); at >= 0; at--)
        if (table->at[at] && table->at[at]->action != ACTION_NOTHING)
            return table->at[at]->site;
    return 0;
}

void
enter_scope(Thread *thread, Frame *frame, CodeTable *table)
{
    if (unlikely(buffer.dormant))
        writer_wake();
    thread->is_suspending = false;
    if (unlikely(thread->depth == thread->capacity)) {
        Scope *grown = realloc(thread->scopes, (2 * thread->capacity + 16) * sizeof(Scope));
        if (!grown) {
            writer_problem("recording stopped: out of memory", true);
            return;
        }
        thread->scopes = grown;
        thread->capacity = 2 * thread->capacity + 16;
    }
    /* Scopes that are not on the stack belong to a greenlet that is no task. But a coroutine stays
     * open while a greenlet works for it, as SQLAlchemy's do. */
    Scope *outer = thread->depth ? &thread->scopes[thread->depth - 1] : NULL;
    bool is_direct = outer && runs_in(outer, frame->previous);
    uint32_t caller = is_direct ? site_in(outer) : 0;
    while (!caller && thread->depth && !(caller = site_of_caller(thread))) {
        if (thread->sort == SORT_COROUTINE && (caller = thread->scopes[thread->depth - 1].site))
            break;
        unwind_to(thread, thread->depth - 1, false);
    }
    if (unlikely(thread->inner_count))
        record_inner(thread, caller);
    thread->scopes[thread->depth++] = (Scope){
        .frame = frame,
        .code = table->code,
        .table = table,
        .entry = table->role & ROLE_INLINE ? 0 : table->entry,
    };
    if ((table->role & ROLE_RESUMES) && has_run_before(frame))
        thread->scopes[thread->depth - 1].site = site_of_suspension(frame, table);
    Event call = thread->under_way;
    thread->under_way.head = 0;
    if (unlikely(call.head) && (call.head & ((1u << LAYOUT_SITE_BITS) - 1)) == caller) {
        emit(thread, OP_MANNER, caller, call.object, MANNER_STEPS, 0);
        emit(thread, call.head >> LAYOUT_SITE_BITS, caller, call.object, call.key, 0);
    }
    if (table->role & ROLE_INLINE)
        return;
    uint32_t site = caller ? caller : table->entry;
    bool any_callable = false; /* as a weak reference is */
    uint32_t first = table->parameters > 0 ? identify_argument(thread, frame, 0, site, &any_callable) : 0;
    uint32_t second = table->parameters > 1 ? identify_argument(thread, frame, 1, site, &any_callable) : 0;
    emit(thread, OP_ENTER, table->entry, first, caller, second);
    if (table->role & ROLE_RESUMES)
        emit(thread, OP_ARGUMENT, table->entry, 0,
             (opaque_key((uintptr_t)frame) & ~1u) | has_run_before(frame), 0);
    for (int index = 2; index < table->parameters; index++) {
        uint32_t argument = identify_argument(thread, frame, index, site, &any_callable);
        if (argument)
            emit(thread, OP_ARGUMENT, table->entry, 0, index, argument);
    }
    announce_defaults(thread, frame, table);
    if (unlikely(any_callable || !is_direct || (table->role & ROLE_HANDLES_SIGNALS)))
        announce_interrupt(thread, frame, table, is_direct);
}

static int
depth_of(Thread *thread, Frame *frame)
{
    int depth = thread->depth;
    while (depth && thread->scopes[depth - 1].frame != frame)
        depth--;
    return depth;
}

void
exit_scope(Thread *thread, Frame *frame, bool raises)
{
    int depth = depth_of(thread, frame);
    if (depth)
        unwind_to(thread, depth - 1, raises);
}

/* The scope of a running frame whose start went unseen, or whose callees' ends did: it began
 * before the recording, or a greenlet switched stacks. */
Scope *
find_scope(Thread *thread, Frame *frame, CodeTable *table)
{
    int depth = depth_of(thread, frame);
    bool same = depth && thread->scopes[depth - 1].table == table;
    if (depth)
        unwind_to(thread, same ? depth : depth - 1, false);
    if (!same)
        enter_scope(thread, frame, table);
    return is_recording() ? &thread->scopes[thread->depth - 1] : NULL;
}
