/* The probe as Python sees it; tracer/_probe.pyi documents each function. */
#include "probe.h"

#include <sys/stat.h>
#include <time.h>

#define PATIENCE_MILLISECONDS 2000

Probe probe;
Names names;

static bool started;

static PyObject *
learn_layout(PyObject *module, PyObject *arguments)
{
    int threshold, count;
    if (!PyArg_ParseTuple(arguments, "ii", &threshold, &count))
        return NULL;
    young_objects = find_young_objects(threshold, count);
    return PyBool_FromLong(young_objects && knows_thread_state());
}

static PyObject *
start(PyObject *module, PyObject *arguments)
{
    PyObject *describer, *name_ids;
    const char *prefix;
    unsigned long long limit, seed, salt;
    int jitter;
    if (!PyArg_ParseTuple(arguments, "OO!yKKKp", &describer, &PyDict_Type, &name_ids, &prefix,
                          &limit, &seed, &salt, &jitter))
        return NULL;
    if (started) {
        PyErr_SetString(PyExc_RuntimeError, "this process is being recorded already");
        return NULL;
    }
    if (identity_reset() < 0)
        return NULL;
    tables_reset();
    fields_reset();
    forget_tasks();
    Py_XDECREF(probe.describer);
    Py_XDECREF(probe.names);
    probe = (Probe){
        .interpreter = PyInterpreterState_Get(),
        .describer = Py_NewRef(describer),
        .names = Py_NewRef(name_ids),
        .recording = probe.recording + 1,
        .seed = seed,
        .salt = salt,
        .jitter = jitter,
    };
    if (writer_start(*prefix ? prefix : NULL, limit) < 0)
        return NULL;
    started = true;
    return PyLong_FromUnsignedLongLong(PyThreadState_Get()->id);
}

static PyObject *
attach(PyObject *module, PyObject *arguments)
{
    int tool, dormant;
    if (!PyArg_ParseTuple(arguments, "ip", &tool, &dormant))
        return NULL;
    buffer.recording = started;
    if (!dormant)
        writer_wake();
    return hooks_start(tool) < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *
stop(PyObject *module, PyObject *unused)
{
    if (!started)
        return PyList_New(0);
    buffer.recording = false;
    hooks_stop();
    /* A thread that came back later would write into the next recording. */
    for (int waited = 0; probe.away && waited < PATIENCE_MILLISECONDS; waited++) {
        Py_BEGIN_ALLOW_THREADS
        nanosleep(&(struct timespec){.tv_nsec = 1000000}, NULL);
        Py_END_ALLOW_THREADS
    }
    writer_stop();
    started = false;
    return described_code();
}

static PyObject *
is_started(PyObject *module, PyObject *unused)
{
    return PyBool_FromLong(started);
}

static PyObject *
buffered(PyObject *module, PyObject *unused)
{
    return PyBytes_FromStringAndSize((char *)buffer.events, buffer.count * sizeof(Event));
}

static PyObject *
note(PyObject *module, PyObject *arguments)
{
    const char *line;
    Py_ssize_t size;
    int inherited;
    if (!PyArg_ParseTuple(arguments, "s#p", &line, &size, &inherited))
        return NULL;
    writer_note(line, size, inherited);
    Py_RETURN_NONE;
}

static PyObject *
problem(PyObject *module, PyObject *arguments)
{
    const char *text;
    int stops;
    if (!PyArg_ParseTuple(arguments, "sp", &text, &stops))
        return NULL;
    writer_problem(text, stops);
    Py_RETURN_NONE;
}

static PyObject *
warn(PyObject *module, PyObject *arguments)
{
    const char *text;
    unsigned long long inode;
    struct stat status;
    if (!PyArg_ParseTuple(arguments, "sK", &text, &inode))
        return NULL;
    if (fstat(STDERR_FILENO, &status) == 0 && status.st_ino == inode)
        dprintf(STDERR_FILENO, "atomicinfer: warning: %s\n", text);
    writer_wake();
    Py_RETURN_NONE;
}

static PyObject *
class_id(PyObject *module, PyObject *type)
{
    Thread *thread = find_thread(PyThreadState_Get());
    bool possible = thread && started && PyType_Check(type);
    return PyLong_FromLong(possible ? identify_class(thread, (PyTypeObject *)type)->id : 0);
}

static PyObject *
describe(PyObject *module, PyObject *arguments)
{
    PyObject *code, *globals;
    if (!PyArg_ParseTuple(arguments, "O!O!", &PyCode_Type, &code, &PyDict_Type, &globals))
        return NULL;
    Thread *thread = recording_thread(PyThreadState_Get());
    if (thread)
        code_table(thread, (PyCodeObject *)code, globals);
    Py_RETURN_NONE;
}

static PyObject *
intercept_function(PyObject *module, PyObject *arguments)
{
    PyObject *function, *watches;
    int hook;
    if (!PyArg_ParseTuple(arguments, "OiO!", &function, &hook, &PyTuple_Type, &watches)
        || intercept(function, hook, watches) < 0)
        return NULL;
    Py_RETURN_NONE;
}

/* Runs after Python's own shutdown, so the program's order of things is untouched. */
static void
finish(void)
{
    if (started)
        writer_stop();
}

static PyMethodDef functions[] = {
    {"learn_layout", learn_layout, METH_VARARGS},
    {"start", start, METH_VARARGS},
    {"attach", attach, METH_VARARGS},
    {"stop", stop, METH_NOARGS},
    {"is_started", is_started, METH_NOARGS},
    {"buffered", buffered, METH_NOARGS},
    {"note", note, METH_VARARGS},
    {"problem", problem, METH_VARARGS},
    {"warn", warn, METH_VARARGS},
    {"class_id", class_id, METH_O},
    {"describe", describe, METH_VARARGS},
    {"real_path", real_path, METH_O},
    {"contain", contain, METH_VARARGS},
    {"memory_file", memory_file, METH_NOARGS},
    {"read_file", read_file, METH_O},
    {"intercept", intercept_function, METH_VARARGS},
    {"consult", consult, METH_VARARGS},
    {"wrap_slot", wrap_slot, METH_VARARGS},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_probe", NULL, -1, functions};

static int
prepare(void)
{
    static const char *spellings[] = {
        "__dict__", "__getattr__", "__getattribute__", "__setattr__", "__delattr__", "__get__",
        "__init__",
        "mutex", "_lock", "_semlock", "_name", "counter", "context", "get_name",
        "dead",
    };
    static_assert(sizeof spellings == sizeof names, "a spelling for each of Names, in order");
    if (names.dead)
        return 0;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(spellings); i++)
        if (!(((PyObject **)&names)[i] = PyUnicode_InternFromString(spellings[i])))
            return -1;
    PyObject *wrapper = PyObject_GetAttrString(Py_None, "__repr__");
    if (!wrapper)
        return -1;
    method_wrapper_type = Py_TYPE(wrapper);
    Py_DECREF(wrapper);
    Py_AtExit(finish);
    tables_init();
    return threads_init();
}

PyMODINIT_FUNC
PyInit__probe(void)
{
    PyObject *module = prepare() < 0 ? NULL : PyModule_Create(&definition);
    if (module && (hooks_init(module) < 0 || PyModule_AddFunctions(module, scheduling_functions) < 0))
        Py_CLEAR(module);
    return module;
}
