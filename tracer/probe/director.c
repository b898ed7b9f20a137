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
    PyObject *answer = call_helper(thread, "direct", "(Iiiy#)", thread->number, thread->depth,
                                   moment, (char *)thread->cues, size);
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
