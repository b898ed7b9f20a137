/* The C half of tracer/scheduling. Events at the sites that the scheduler marks wait as cues, and it
 * gets them at the next moment at which a thread can safely be held. */
#include "probe.h"

#include <fcntl.h>
#include <time.h>

#define GLANCES 3
#define GLANCE_NANOSECONDS 100000

static uint8_t marks[1 << LAYOUT_SITE_BITS >> 3]; /* a bit for each site */
static uint32_t running;                          /* the number of the thread that may run */
static long moments_left = LONG_MAX;              /* until the scheduler chooses again */
static unsigned long progress;                    /* moments and calls, of all threads */

static inline bool
is_marked(uint32_t site)
{
    return marks[site >> 3] >> (site & 7) & 1;
}

static PyObject *
mark_site(PyObject *module, PyObject *arguments)
{
    unsigned site;
    int is_wanted;
    if (!PyArg_ParseTuple(arguments, "Ip", &site, &is_wanted))
        return NULL;
    if (site && !(site >> LAYOUT_SITE_BITS) && is_marked(site) != is_wanted)
        marks[site >> 3] ^= 1 << (site & 7);
    Py_RETURN_NONE;
}

static PyObject *
let_run(PyObject *module, PyObject *arguments)
{
    if (!PyArg_ParseTuple(arguments, "Il", &running, &moments_left))
        return NULL;
    probe.is_scheduled = true;
    Py_RETURN_NONE;
}

static PyObject *
follow(PyObject *module, PyObject *depth)
{
    Thread *thread = find_thread(PyThreadState_Get());
    if (thread)
        thread->followed_below = PyLong_AsLong(depth);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *
whoami(PyObject *module, PyObject *unused)
{
    Thread *thread = find_thread(PyThreadState_Get());
    return thread ? PyLong_FromUnsignedLong(thread->number) : PyErr_NoMemory();
}

static PyObject *
get_progress(PyObject *module, PyObject *unused)
{
    return PyLong_FromUnsignedLong(progress);
}

static void
cue(Thread *thread, Event event, PyObject *subject)
{
    if (is_marked(event.head & ((1u << LAYOUT_SITE_BITS) - 1)) && thread->cue_count < MAX_CUES) {
        thread->subjects[thread->cue_count] = Py_NewRef(subject ? subject : Py_None);
        thread->cues[thread->cue_count++] = event;
    }
}

/* To the scheduler, all stores are one object. */
void
cue_query(Thread *thread, uint32_t site)
{
    cue(thread, make_event(OP_QUERY, site, 0, 0, 0), NULL);
}

void
cue_if_marked(Thread *thread, Event event, PyObject *subject)
{
    int op = event.head >> LAYOUT_SITE_BITS;
    bool is_sync = op == OP_REQUEST || op == OP_BLOCK || op == OP_SIGNAL || op == OP_CLEAR;
    if ((op >= OP_GET && op < OP_RESULT) || op == OP_SEND || op == OP_START || is_sync)
        cue(thread, event, subject);
}

static PyObject *
take_cues(Thread *thread)
{
    PyObject *cues = PyTuple_New(thread->cue_count);
    for (int i = 0; cues && i < thread->cue_count; i++) {
        Event *cue = &thread->cues[i];
        PyObject *fields = Py_BuildValue("(IIIIN)", cue->head >> LAYOUT_SITE_BITS,
                                         cue->head & ((1u << LAYOUT_SITE_BITS) - 1), cue->object,
                                         cue->key, thread->subjects[i]);
        PyTuple_SET_ITEM(cues, i, fields ? fields : Py_NewRef(Py_None));
    }
    thread->cue_count = 0;
    return cues;
}

/* What was sent to the thread while it was parked reaches it now, in its own code. */
static void
deliver(Thread *thread)
{
    PyObject *sent = thread->sent, *raised = thread->raised;
    thread->sent = thread->raised = NULL;
    if (sent)
        PyThreadState_SetAsyncExc(thread->tstate->thread_id, sent);
    Py_XDECREF(sent);
    if (raised)
        hand_back(thread->tstate, raised);
}

/* `site` is 0 in code that is not traced. `depth` counts traced frames, with one that is ending. */
void
consider_moment(Thread *thread, int moment, uint32_t site, int depth, PyObject *value)
{
    progress++;
    bool is_due = site ? thread->number != running || --moments_left <= 0 || thread->has_switched
                             || is_marked(site) || depth < thread->followed_below
                       : thread->followed_below == FOLLOW_ALL || value == Py_Ellipsis;
    if (!is_due && !thread->cue_count)
        return;
    PyObject *cues = take_cues(thread);
    bool has_switched = site && thread->has_switched;
    thread->has_switched &= !site;
    if (cues)
        Py_XDECREF(call_helper(thread, "reach", "(IIiIiOOii)", thread->number,
                               thread->sort == SORT_GREENLET ? thread->task : 0, moment, site, depth,
                               value ? value : Py_None, cues, has_switched, site && moments_left <= 0));
    Py_XDECREF(cues);
    deliver(thread);
}

/* Whether the scheduler stood in for the call, and so `result` is set. Steals `arguments`. */
bool
report_call(Thread *thread, PyObject *self, const char *name, PyObject *arguments, PyObject *keywords,
            PyObject **result)
{
    progress++;
    PyObject *cues = take_cues(thread), *answer = NULL;
    if (cues && arguments)
        answer = call_helper(thread, "call", "(IIIiOsOOO)", thread->number,
                             thread->sort == SORT_GREENLET ? thread->task : 0, site_of_caller(thread),
                             thread->depth, self ? self : Py_None, name, arguments,
                             keywords ? keywords : Py_None, cues);
    Py_XDECREF(cues);
    Py_XDECREF(arguments);
    PyErr_Clear();
    if (thread->raised) { /* a signal ends a wait */
        Py_XSETREF(answer, thread->raised);
        thread->raised = NULL;
    }
    deliver(thread);
    *result = answer && PyTuple_Check(answer) ? Py_NewRef(PyTuple_GET_ITEM(answer, 0)) : NULL;
    bool raises = answer && PyExceptionInstance_Check(answer);
    if (raises)
        PyErr_SetObject((PyObject *)Py_TYPE(answer), answer);
    Py_XDECREF(answer);
    return *result || raises;
}

/* Lets code that the program runs, such as a pytest hook, call a method of the scheduler. */
static PyObject *
as_helper(PyObject *module, PyObject *arguments)
{
    const char *method;
    PyObject *argument;
    if (!PyArg_ParseTuple(arguments, "sO", &method, &argument))
        return NULL;
    Thread *thread = recording_thread(PyThreadState_Get());
    PyObject *answer = thread ? call_helper(thread, method, "(O)", argument) : NULL;
    if (thread)
        deliver(thread);
    return answer ? answer : Py_NewRef(Py_None);
}

/* Waits for the lock. An exception that is meant for the thread is kept for deliver(). */
static PyObject *
park(PyObject *module, PyObject *arguments)
{
    PyObject *lock;
    double seconds;
    Thread *thread = find_thread(PyThreadState_Get());
    if (!thread || !PyArg_ParseTuple(arguments, "Od", &lock, &seconds))
        return NULL;
    count_helpers(-1); /* or no other thread would collect garbage */
    PyObject *taken = PyObject_CallMethod(lock, "acquire", "id", 1, seconds);
    count_helpers(1);
    if (!taken)
        Py_XSETREF(thread->raised, take_exception());
    Py_XDECREF(taken);
    if (thread->tstate->async_exc) {
        Py_XSETREF(thread->sent, thread->tstate->async_exc);
        thread->tstate->async_exc = NULL;
    }
    return PyBool_FromLong(thread->raised != NULL);
}

static PyObject *
is_recording_now(PyObject *module, PyObject *unused)
{
    return PyBool_FromLong(is_recording());
}

/* 0 if the thread is gone. */
static char
state_of(long native)
{
    char path[64], text[256];
    snprintf(path, sizeof path, "/proc/self/task/%ld/stat", native);
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return errno == ENOENT || errno == ESRCH ? 0 : 'R';
    ssize_t size = read(file, text, sizeof text - 1);
    close(file);
    text[Py_MAX(size, 0)] = 0;
    char *name_end = strrchr(text, ')');
    return name_end && name_end[1] ? name_end[2] : 0;
}

static PyObject *
exists(PyObject *module, PyObject *number)
{
    long native = PyLong_AsLong(number);
    return PyErr_Occurred() ? NULL : PyBool_FromLong(state_of(native));
}

/* A thread's state: "S" only if it stays asleep for a moment. It gives up the GIL, so that a thread
 * that only waited for that is awake. */
static PyObject *
glance(PyObject *module, PyObject *number)
{
    long native = PyLong_AsLong(number);
    char state = 'S';
    Py_BEGIN_ALLOW_THREADS
    for (int i = 0; i < GLANCES && state == 'S'; i++) {
        if (i)
            nanosleep(&(struct timespec){.tv_nsec = GLANCE_NANOSECONDS}, NULL);
        state = state_of(native);
    }
    Py_END_ALLOW_THREADS
    return PyErr_Occurred() ? NULL : PyUnicode_FromStringAndSize(&state, state != 0);
}

/* A fork that runs no handler of the program's: to the program, the child is the process it was. */
static PyObject *
clone_process(PyObject *module, PyObject *unused)
{
    pid_t child = fork();
    if (child < 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    buffer.recording = true; /* there is no file that the two would share */
#ifdef PY_HAVE_THREAD_NATIVE_ID
    PyThreadState_Get()->native_thread_id = PyThread_get_thread_native_id();
#endif
    return PyLong_FromLong(child);
}

/* The other greenlets must run as traced code, though this one is in a helper in a trace hook. */
static PyObject *
step_aside(PyObject *module, PyObject *arguments)
{
    PyObject *function, *seconds;
    if (!PyArg_ParseTuple(arguments, "OO", &function, &seconds))
        return NULL;
    PyThreadState *tstate = PyThreadState_Get();
    Thread *thread = find_thread(tstate);
    if (!thread || !thread->in_helper)
        return PyObject_CallOneArg(function, seconds);
    int levels = tstate->tracing;
    for (int level = 0; level < levels; level++)
        PyThreadState_LeaveTracing(tstate);
    count_helpers(-1);
    thread->in_helper = false;
    PyObject *result = PyObject_CallOneArg(function, seconds);
    recording_thread(tstate);
    thread->has_switched = false;
    thread->in_helper = true;
    count_helpers(1);
    for (int level = 0; level < levels; level++)
        PyThreadState_EnterTracing(tstate);
    return result;
}

PyMethodDef scheduling_functions[] = {
    {"mark", mark_site, METH_VARARGS},
    {"let_run", let_run, METH_VARARGS},
    {"follow", follow, METH_O},
    {"whoami", whoami, METH_NOARGS},
    {"progress", get_progress, METH_NOARGS},
    {"as_helper", as_helper, METH_VARARGS},
    {"park", park, METH_VARARGS},
    {"is_recording", is_recording_now, METH_NOARGS},
    {"exists", exists, METH_O},
    {"glance", glance, METH_O},
    {"clone", clone_process, METH_NOARGS},
    {"aside", step_aside, METH_VARARGS},
    {NULL},
};
