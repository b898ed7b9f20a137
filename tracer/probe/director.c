/* Lets tracer/forcing choose the schedule. Events at the sites that it marks wait as cues, and it
 * gets them at the next moment at which a thread can safely be held. */
#include "probe.h"

static uint8_t *marks; /* a bit for each site */

PyObject *
mark_site(PyObject *module, PyObject *arguments)
{
    unsigned site;
    if (!PyArg_ParseTuple(arguments, "I", &site))
        return NULL;
    if (!marks && !(marks = calloc(1 << LAYOUT_SITE_BITS >> 3, 1)))
        return PyErr_NoMemory();
    if (site && !(site >> LAYOUT_SITE_BITS))
        marks[site >> 3] |= 1 << (site & 7);
    probe.directed = true;
    Py_RETURN_NONE;
}

void
cue_if_marked(Thread *thread, Event event)
{
    uint32_t site = event.head & ((1u << LAYOUT_SITE_BITS) - 1);
    int op = event.head >> LAYOUT_SITE_BITS;
    bool matters = (op >= OP_GET && op < OP_RESULT) || op == OP_SEND || op == OP_START;
    if (matters && (marks[site >> 3] >> (site & 7) & 1) && thread->cue_count < MAX_CUES)
        thread->cues[thread->cue_count++] = event;
}

void
give_cues(Thread *thread, int moment)
{
    Py_ssize_t size = thread->cue_count * sizeof(Event);
    thread->cue_count = 0;
    uint32_t actor = thread->sort == SORT_GREENLET ? 1u << 30 | thread->task : thread->number;
    PyObject *answer = call_helper(thread, "direct", "(Iiiiy#)", actor, thread->depth, moment,
                                   thread->has_switched, (char *)thread->cues, size);
    thread->has_switched = false;
    thread->followed_below = answer && PyLong_Check(answer) ? PyLong_AsLong(answer) : 0;
    Py_XDECREF(answer);
}

/* Every lock is a cue, so that it can be told who waits for whom. */
void
cue_lock(Thread *thread, Event event)
{
    if (thread->cue_count < MAX_CUES)
        thread->cues[thread->cue_count++] = event;
    give_cues(thread, MOMENT_LOCK);
}

/* The other greenlets must run as traced code, though this one is in a helper in a trace hook. */
PyObject *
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
    thread->in_helper = true;
    count_helpers(1);
    for (int level = 0; level < levels; level++)
        PyThreadState_EnterTracing(tstate);
    return result;
}
