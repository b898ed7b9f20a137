/* Which request a thread works for, and the statements that it sends to stores.
 *
 * Frameworks carry context variables to the tasks and threads that do a request's work, so one of
 * those names the request. Contexts that outlive it keep the value, so that is cleared in place. */
#include "probe.h"

typedef struct {
    uint32_t key; /* of its SERVE events; 0 once it has ended */
    Frame *frame; /* that began it; only ever compared */
} Request;

static PyObject *variable; /* holds a Request in a bytearray; NULL until there has been one */
static uint32_t requests;

static Request *
current_request(void)
{
    PyObject *value = NULL;
    if (!variable || PyContextVar_Get(variable, NULL, &value) < 0 || !value)
        return NULL;
    Py_DECREF(value); /* the context keeps it */
    bool is_ours = PyByteArray_CheckExact(value) && PyByteArray_GET_SIZE(value) == sizeof(Request);
    Request *request = is_ours ? (Request *)PyByteArray_AS_STRING(value) : NULL;
    return request && request->key ? request : NULL;
}

void
find_request(Thread *thread)
{
    Request *request = current_request();
    uint32_t key = request ? request->key : 0;
    if (key != thread->request)
        emit(thread, OP_SERVE, 0, 0, thread->request = key, 0);
}

static bool
is_lifespan(PyObject *scope)
{
    PyObject *type = scope && PyDict_CheckExact(scope) ? PyDict_GetItemString(scope, "type") : NULL;
    return type && PyUnicode_Check(type) && !PyUnicode_CompareWithASCIIString(type, "lifespan");
}

/* Of nested applications, the outermost makes the request. */
void
serve(Thread *thread, Frame *frame, int when, PyObject *scope)
{
    Request *request = current_request();
    if (when != WHEN_START) {
        if (request && request->frame == frame)
            request->key = 0;
    }
    else if (!request) {
        Request begun = {++requests << 1 | is_lifespan(scope), frame};
        PyObject *value = PyByteArray_FromStringAndSize((char *)&begun, sizeof begun);
        variable = variable ? variable : PyContextVar_New("atomicinfer.request", NULL);
        if (value && variable)
            Py_XDECREF(PyContextVar_Set(variable, value));
        Py_XDECREF(value);
        PyErr_Clear();
    }
    find_request(thread);
}

/* Steals the describer's answer: a list with a tuple for each statement, of its id, whether it is
 * a step that the scheduler can stop at, and the hashes of its operands. */
void
emit_queries(Thread *thread, PyObject *queries)
{
    /* The stack may be a greenlet's, which works for the innermost scope. */
    uint32_t site = thread->depth ? thread->scopes[thread->depth - 1].site : 0;
    for (Py_ssize_t at = 0; queries && is_recording() && at < PyList_GET_SIZE(queries); at++) {
        PyObject *query = PyList_GET_ITEM(queries, at);
        for (Py_ssize_t i = 2; i < PyTuple_GET_SIZE(query); i++) {
            uint64_t hash = PyLong_AsUnsignedLongLongMask(PyTuple_GET_ITEM(query, i));
            emit(thread, OP_OPERAND, 0, 0, hash ? opaque_key(hash) : 0, 0);
        }
        emit(thread, OP_QUERY, site, 0, PyLong_AsUnsignedLongMask(PyTuple_GET_ITEM(query, 0)), 0);
        if (probe.is_scheduled && PyTuple_GET_ITEM(query, 1) == Py_True)
            cue_query(thread, site);
    }
    Py_XDECREF(queries);
}
