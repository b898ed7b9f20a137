/* What the parts of the probe share.
 *
 * The OP_, KEY_, LAYOUT_ and other enumerations come from tracefile/events.py and
 * tracer/protocol.py, through setup.py. Everything runs under the GIL, but for the writer's timer.
 * Nothing calls the program's code, leaves an exception set, or keeps one of its objects alive. */
#pragma once

#include "cpython.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define NONE (-1)
#define MAGIC "\x89" "ATINF\r\n"

#pragma GCC visibility push(hidden)

/* writer.c: the event buffer and the file */

typedef struct {
    uint32_t head, object, key, value;
} Event;

typedef struct {
    atomic_bool recording;
    atomic_uint count;
    bool dormant; /* a child process gets its file only when it runs traced code */
    /* An operation on contents waits here for its result, until any other event comes. */
    Event held;
    unsigned rounds; /* how many of the last events are steps of one loop */
    Event events[LAYOUT_CHUNK_EVENTS];
} Buffer;

extern Buffer buffer;
#define is_recording() atomic_load_explicit(&buffer.recording, memory_order_relaxed)

int writer_start(const char *prefix, uint64_t limit);
void writer_wake(void);
void writer_note(const char *line, size_t size, bool inherited);
void writer_problem(const char *text, bool stop);
void writer_make_room(void);
void writer_seal(void);
void writer_stop(void);
void writer_pause(void);
void writer_resume(void);
void writer_resume_in_child(void);
void writer_catch_endings(void);
void writer_stop_by_signal(void);
const char *writer_prefix(void);

static inline Event
make_event(int op, uint32_t site, uint32_t object, uint32_t key, uint32_t value)
{
    return (Event){(uint32_t)op << LAYOUT_SITE_BITS | site, object, key, value};
}

#define ROUNDS_KEPT 64 /* more than the accesses that give an annotation high confidence */
#define MAX_ITERATED 4 /* containers behind one iterator, as behind a zip or a chain */

/* A loop over plain values that does nothing else to be seen teaches no more after a while. */
static inline bool
is_idle_round(Event event)
{
    unsigned count = atomic_load_explicit(&buffer.count, memory_order_relaxed);
    bool goes_on = count >= MAX_ITERATED && !event.value && buffer.events[count - 1].head == event.head;
    buffer.rounds = goes_on ? Py_MIN(buffer.rounds + 1, ROUNDS_KEPT) : 0;
    for (unsigned back = 1; buffer.rounds == ROUNDS_KEPT && back <= MAX_ITERATED; back++)
        if (buffer.events[count - back].object == event.object)
            return true;
    return false;
}

static inline void
append_event(Event event)
{
    if (event.head >> LAYOUT_SITE_BITS == OP_ITERATE && is_idle_round(event))
        return;
    if (unlikely(atomic_load_explicit(&buffer.count, memory_order_relaxed) == LAYOUT_CHUNK_EVENTS))
        writer_make_room();
    unsigned count = atomic_load_explicit(&buffer.count, memory_order_relaxed);
    buffer.events[count] = event;
    atomic_store_explicit(&buffer.count, count + 1, memory_order_release);
}

static inline void
release_held(void)
{
    if (unlikely(buffer.held.head)) {
        append_event(buffer.held);
        buffer.held.head = 0;
    }
}

/* An event that belongs to no thread. */
static inline void
emit_anywhere(int op, uint32_t site, uint32_t object, uint32_t key, uint32_t value)
{
    release_held();
    append_event(make_event(op, site, object, key, value));
}

/* endings.c: processes that are stopped on purpose */

void mark_stopped(int folder, const char *path);
void mark_signalled(pid_t target, int number);
void catch_endings(bool wanted);

/* contain.c: trials that must leave no trace */

PyObject *contain(PyObject *module, PyObject *arguments);
PyObject *memory_file(PyObject *module, PyObject *unused);

/* files.c: the file system, for the Python half */

PyObject *real_path(PyObject *module, PyObject *path);
PyObject *read_file(PyObject *module, PyObject *path);

/* tables.c: what the Python half says of code, classes and calls */

typedef struct {
    PyObject *name; /* owned */
    uint32_t site, name_id;
    uint32_t visits; /* with a shared subject; thins the jitter out */
    /* The version of the last class of subject that needed no closer look: it left the attribute
     * to its instances, or it is no container. Any change to a class gives it another version. */
    unsigned plain_version;
    bool is_method; /* that class has one of this name */
    int index;      /* of the attribute among its instances' inline values, or NONE */
    int subject, key, value, arguments, keywords, result_at, result;
    uint8_t action, op;
} Instruction;

typedef struct {
    int when, op, subject, item, key, unless, manner;
    PyObject *through, *amount; /* NULL, or constants that outlive the recording */
} Watch;

#define MAX_WATCHES 4

typedef struct CodeTable {
    struct CodeTable *next; /* in its bucket */
    PyCodeObject *code;     /* borrowed: the table goes when the code does */
    unsigned recording;
    int role, parameters, watch_count, instruction_count;
    uint32_t entry;
    Watch watches[MAX_WATCHES];
    uint32_t *sites;  /* by position */
    Instruction **at; /* by position; NULL where nothing matters */
    Instruction *instructions;
} CodeTable;

typedef struct {
    int op, subject, key, value, scans, returns_item, calls_back;
} Effect;

/* threads.c: threads, their scopes, and jitter */

typedef struct {
    /* These three are followed only once the frame and its code are found on the real stack. */
    Frame *frame;
    PyCodeObject *code;
    CodeTable *table;
    uint32_t entry; /* 0 for inline code */
    uint32_t site;  /* of the last instruction that mattered */
    Event pending; /* the operation on contents whose result is due, if its head is set */
    int result_at;
    PyObject *filled; /* the last mapping that it stored in; only ever compared */
} Scope;

static inline bool
runs_in(Scope *scope, Frame *frame)
{
    return scope->frame == frame && scope->code == frame_code(frame);
}

#define MAX_CUES 8
#define MAX_INNER 4

typedef struct {
    PyThreadState *tstate;
    uint32_t number;
    unsigned recording;
    int depth, capacity, locks;
    /* The locks of the queues that it is inside. One is recorded only if traced code runs there. */
    struct {
        uint32_t lock, queue;
        bool is_recorded;
    } inner[MAX_INNER];
    int inner_count;
    bool in_helper, in_sqlite, named;
    uint64_t random;
    Scope *scopes;
    Event under_way; /* the last call that has steps if it calls back, while its head is set */
    Event cues[MAX_CUES];         /* for the scheduler */
    PyObject *subjects[MAX_CUES]; /* theirs; owned */
    int cue_count;
    int followed_below;      /* at a lower depth, the scheduler wants every moment */
    PyObject *sent, *raised; /* by another thread and by a signal handler, while it was parked */
    uint64_t context_version; /* of the thread state, when `task` was found */
    uint32_t task;            /* the id of the one that runs, or 0 for the thread itself */
    int sort;
    uint32_t request;   /* the key of its last SERVE */
    uint32_t site;      /* of the last instruction */
    bool has_switched;  /* between greenlets, since the scheduler last heard of it */
    bool is_suspending; /* its coroutines are yielding, the innermost first */
    /* These two are only ever compared. */
    PyObject *own_greenlet; /* the one that was running when it made its first other */
    PyObject *receiver;     /* of the intercepted method that is running */
} Thread;

typedef struct {
    PyInterpreterState *interpreter;
    PyObject *describer; /* the Python half; owned */
    PyObject *names;     /* its dict of the ids of names; owned */
    unsigned recording;  /* counts recordings: tables and threads of earlier ones are stale */
    uint64_t seed, salt;
    bool jitter, is_scheduled;
    int forking;       /* a child records again once its fork handlers have run */
    int away;          /* threads that are inside the probe, but may have let go of the GIL */
    uint64_t running;  /* the id of the thread state that `thread` belongs to */
    Thread *thread;    /* may dangle unless `running` matches */
    uint32_t emitting; /* the thread of the last event */
    CodeTable *table;  /* on 3.11, of the traced code that ran last */
} Probe;

extern Probe probe;

typedef struct {
    PyObject *dict, *getattr, *getattribute, *setattr, *delattr, *describe, *init;
    PyObject *mutex, *lock, *semlock, *name, *counter, *context, *get_name, *dead;
} Names;

extern Names names;

int threads_init(void);
Thread *find_thread(PyThreadState *tstate);
bool sleep_for_jitter(Thread *thread, Instruction *instruction);
uint32_t site_of_caller(Thread *thread);
void enter_scope(Thread *thread, Frame *frame, CodeTable *table);
void exit_scope(Thread *thread, Frame *frame, bool raises);
Scope *find_scope(Thread *thread, Frame *frame, CodeTable *table);

/* tasks.c: which task a thread is running */

#define UNKNOWN_VERSION UINT64_MAX

void find_task(Thread *thread);
void forget_tasks(void);
PyObject *running_loop(Thread *thread);
void spawn_callback(Thread *thread, PyObject *handle, PyObject *callback, int how, uint32_t site);
void adding_callback(Thread *thread, PyObject *future, PyObject *context);
bool is_task_step(PyObject *callback);
void join_if_dead(Thread *thread, PyObject *greenlet);
PyObject *consult(PyObject *module, PyObject *arguments);
PyObject *wrap_slot(PyObject *module, PyObject *arguments);

/* The calling thread, or NULL if nothing is to be recorded. */
static inline Thread *
recording_thread(PyThreadState *tstate)
{
    if (unlikely(!is_recording() || tstate->interp != probe.interpreter))
        return NULL;
    Thread *thread = likely(tstate->id == probe.running) ? probe.thread : find_thread(tstate);
    if (unlikely(!thread || thread->in_helper))
        return NULL;
    /* Every step of a task, every callback and every greenlet runs in a context of its own. */
    if (unlikely(tstate->context_ver != thread->context_version))
        find_task(thread);
    return thread;
}

static inline void
switch_to(Thread *thread)
{
    if (unlikely(probe.emitting != thread->number)) {
        probe.emitting = thread->number;
        emit_anywhere(OP_SWITCH, 0, thread->number, thread->sort, thread->task);
    }
}

/* scheduling.c: following a schedule */

extern PyMethodDef scheduling_functions[];

void cue_if_marked(Thread *thread, Event event, PyObject *subject);
void cue_query(Thread *thread, uint32_t site);
void consider_moment(Thread *thread, int moment, uint32_t site, int depth, PyObject *value);
bool report_call(Thread *thread, PyObject *self, const char *name, PyObject *arguments,
                 PyObject *keywords, PyObject **result);

/* The thread may be held here, so the caller keeps no borrowed reference across it. */
static inline void
reach_moment(Thread *thread, int moment, uint32_t site, int depth, PyObject *value)
{
    if (unlikely(probe.is_scheduled))
        consider_moment(thread, moment, site, depth, value);
}

/* `subject` is what has the field or the contents. */
static inline void
emit_on(Thread *thread, PyObject *subject, int op, uint32_t site, uint32_t object, uint32_t key,
        uint32_t value)
{
    if (unlikely(probe.is_scheduled))
        cue_if_marked(thread, make_event(op, site, object, key, value), subject);
    switch_to(thread);
    emit_anywhere(op, site, object, key, value);
}

static inline void
emit(Thread *thread, int op, uint32_t site, uint32_t object, uint32_t key, uint32_t value)
{
    emit_on(thread, NULL, op, site, object, key, value);
}

static inline uint64_t
scramble(uint64_t bits)
{
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBu;
    return bits ^ bits >> 31;
}

/* A key that tells items apart and gives nothing of them away. */
static inline uint32_t
opaque_key(uint64_t hash)
{
    return (uint32_t)scramble(hash ^ probe.salt) >> 1 | KEY_OPAQUE;
}

extern int *young_objects;

void tables_init(void);
void tables_reset(void);
void abandon_helpers(void);
PyObject *take_exception(void);
void hand_back(PyThreadState *tstate, PyObject *error);
void count_helpers(int change);
bool read_watches(PyObject *descriptions, Watch *watches, int *count);
PyObject *call_helper(Thread *thread, const char *method, const char *format, ...);
CodeTable *code_table(Thread *thread, PyCodeObject *code, PyObject *globals);
PyObject *described_code(void);
int role_of_function(Thread *thread, PyObject *function);
bool is_traced_function(Thread *thread, PyObject *function);
bool has_traced_method(Thread *thread, PyTypeObject *type, PyObject *name);
uint32_t name_id(Thread *thread, PyObject *name);
const Effect *effect_of(Thread *thread, int shape, PyObject *module, const char *name);

/* identity.c: ids that survive address reuse */

typedef struct {
    void *block;
    uint32_t id;
    uint32_t shape : 8;     /* of a class's instances, with their traits; of a lock, its takers */
    uint32_t namespace : 1; /* a dict whose items are the fields of `id` */
    uint32_t borrowed : 1;  /* `id` is another object's */
    uint32_t shared : 1;
    uint32_t named : 1;   /* a task, lock or default argument that was announced; a checked queue */
    uint32_t is_itself : 1; /* also as a value, where a Condition, say, stands for its lock */
    uint32_t thread : 19;   /* the first to touch it */
} Identity;

typedef struct Identities {
    struct Identities *outgrown;
    size_t mask, count;
    Identity slots[];
} Identities;

extern Identities *identities;

#define SHAPE_MASK 15

int identity_reset(void);
void watch_frees(void);
Identity *new_class(Thread *thread, PyTypeObject *type);
Identity *new_object(Thread *thread, PyObject *object, uint32_t site);
Identity *identify_module(Thread *thread, PyObject *globals);
void lend_identity(Thread *thread, PyObject *object, uint32_t site);
uint32_t identify_other_value(Thread *thread, PyObject *value, uint32_t site);

static inline size_t
home_slot(void *block, size_t mask)
{
    return (uint64_t)(uintptr_t)block * 0x9E3779B97F4A7C15u >> 32 & mask;
}

/* The slot that holds `block`, or the empty one where it belongs. Valid until the next change. */
static inline Identity *
find_slot(Identities *table, void *block)
{
    size_t slot = home_slot(block, table->mask);
    while (table->slots[slot].block && table->slots[slot].block != block)
        slot = (slot + 1) & table->mask;
    return &table->slots[slot];
}

/* On failure, the functions that identify give a blank Identity, whose id is 0. */
static inline Identity *
identify_class(Thread *thread, PyTypeObject *type)
{
    Identity *known = find_slot(identities, block_of((PyObject *)type));
    return likely(known->block) ? known : new_class(thread, type);
}

static inline int
traits_of(Thread *thread, PyObject *object)
{
    return identify_class(thread, Py_TYPE(object))->shape;
}

static inline int
shape_of(Thread *thread, PyObject *object)
{
    return traits_of(thread, object) & SHAPE_MASK;
}

static inline Identity *
identify(Thread *thread, PyObject *object, uint32_t site)
{
    Identity *known = find_slot(identities, block_of(object));
    return likely(known->block) ? known : new_object(thread, object, site);
}

/* The commonest values without identity, told without a look-up. */
static inline bool
is_plain(PyObject *value)
{
    if (!value || value == Py_None)
        return true;
    PyTypeObject *type = Py_TYPE(value);
    return type == &PyLong_Type || type == &PyUnicode_Type || type == &PyFloat_Type
           || type == &PyBool_Type;
}

static inline uint32_t
identify_value(Thread *thread, PyObject *value, uint32_t site)
{
    return is_plain(value) ? 0 : identify_other_value(thread, value, site);
}

static inline bool
has_plain_class(Instruction *instruction, PyObject *object)
{
    unsigned version = object ? Py_TYPE(object)->tp_version_tag : 0;
    return version && version == instruction->plain_version;
}

/* Sometimes lets other threads run before a shared access. If so, what was peeked is stale. */
static inline bool
jitter(Thread *thread, Identity *subject, Instruction *instruction)
{
    if (!probe.jitter)
        return false;
    if (!subject->shared) {
        if (subject->thread == (thread->number & 0x7FFFF))
            return false;
        subject->shared = true;
    }
    return sleep_for_jitter(thread, instruction);
}

/* fields.c, contents.c and calls.c: the accesses of traced code */

typedef struct {
    Thread *thread;
    Instruction *instruction;
    bool slept; /* once is enough for one instruction */
    int manner;
    bool calls_back;
} Visit;

static inline void
emit_manner(Visit *visit, uint32_t object)
{
    if (unlikely(visit->manner))
        emit(visit->thread, OP_MANNER, visit->instruction->site, object, visit->manner, 0);
}

static inline bool
sleeps_before(Visit *visit, Identity *subject)
{
    if (visit->slept || !jitter(visit->thread, subject, visit->instruction))
        return false;
    return visit->slept = true;
}

#define MAX_OPERANDS 4 /* of a call that are looked at */

extern PyTypeObject *method_wrapper_type; /* 3.13 does not export it */

bool is_slot(PyObject *descriptor, PyObject *object);
PyObject *peek_slot(PyObject *descriptor, PyObject *object);
void fields_reset(void);
void mark_rebound(uint32_t name);
void access_attribute(Visit *, int op, PyObject *object, PyObject *name, PyObject *value, bool raw);
void access_instance(Thread *, Instruction *, PyObject *object, PyObject *value);
void access_super(Visit *, PyObject *type, PyObject *object, PyObject *name);
void access_global(Visit *, int op, PyObject *globals, PyObject *name, PyObject *value);
void access_cell(Visit *, int op, PyObject *cell, PyObject *value);
void access_contents(Visit *, int op, PyObject *subject, PyObject *key, PyObject *value,
                     bool returns_item);
void take_result(Thread *thread, Scope *scope, PyObject *result);
bool access_by_call(Visit *, PyObject **callee, PyObject **arguments, Py_ssize_t count);

/* foreign.c: what traced code does to objects whose own code is not traced */

int manner_of(Thread *thread, PyObject *method);
bool is_foreign_descriptor(Thread *thread, PyObject *descriptor, PyObject *object);
PyObject *attribute_store(Thread *thread, PyObject *object);
PyObject *indexed_by(PyObject *indexer);
bool is_context_local(PyObject *object);
void access_process(Visit *, int op, int state, PyObject *manager);
void lend_container(Visit *, PyObject *callable, PyObject *container);
void lend_holder(Visit *, PyObject *method, PyObject *receiver, PyObject *filled);

/* sync.c and intercept.c: synchronisation, wherever it happens */

void run_watches(Thread *thread, Frame *frame, CodeTable *table, int when, PyObject *result);
void emit_watched(Thread *thread, Watch *watch, PyObject *subject, PyObject *item, Frame *caller);
int role_of(Thread *thread, Frame *frame);
Frame *lock_caller(Thread *thread, Frame *frame, PyObject *lock, int *role);
int lock_caller_role(Thread *thread, Frame *frame, PyObject *lock);
int intercept(PyObject *function, int hook, PyObject *watches);

/* `when` is START, RAISE, YIELD, or RETURN with a result. */
static inline bool
is_due(Watch *watch, int when, PyObject *result)
{
    bool returns = when == WHEN_RETURN;
    return watch->when == when || (returns && watch->when == WHEN_TRUE && result == Py_True)
           || (returns && watch->when == WHEN_FALSE && result == Py_False);
}

/* services.c: requests, and what goes to stores */

void find_request(Thread *thread);
void serve(Thread *thread, Frame *frame, int when, PyObject *scope);
void emit_queries(Thread *thread, PyObject *queries);

/* waiting.c: what can make a thread wait for good */

uint32_t approach_lock(Thread *thread, PyObject *lock, Frame *untraced, uint32_t site, bool *may_block);
void count_taker(PyObject *lock, int change);
void note_reset(PyObject *lock);
void forget_resets(void);
void approach_inner(Thread *thread, PyObject *lock, Frame *caller);
void pass_inner(Thread *thread, PyObject *lock, Frame *caller, bool takes);
void record_inner(Thread *thread, uint32_t site);
void note_handler(Thread *thread, PyObject *handler);
void announce_interrupt(Thread *thread, Frame *frame, CodeTable *table, bool is_direct);

/* hooks.c: where the interpreter calls in */

int hooks_init(PyObject *module);
int hooks_start(int tool);
void hooks_stop(void);
PyObject *set_trace_for_program(PyCFunction original, PyObject *module, PyObject *function);
void check_monitoring_tool(PyObject *tool);

#pragma GCC visibility pop
