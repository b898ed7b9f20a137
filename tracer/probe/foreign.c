/* What traced code does to objects whose own code is not traced. It shows in the traced code's own
 * instructions, and the object is asked only whether it is the same for every thread. */
#include "probe.h"

#define MAX_PARTS 24

typedef struct {
    int count;
    PyObject *at[MAX_PARTS]; /* borrowed, so no helper may run while they are in use */
} Parts;

static int
add_part(PyObject *part, void *found)
{
    Parts *parts = found;
    if (!is_plain(part) && !PyType_Check(part))
        parts->at[parts->count++] = part;
    return parts->count == MAX_PARTS;
}

/* What an object refers to, with the values of its attributes in place of its dict. */
static Parts
parts_of(PyObject *object)
{
    Parts parts = {0}, direct = {0};
    PyDictValues *values;
    PyObject *dict = instance_dict(object, &values);
    if (PyObject_IS_GC(object) && !PyDict_Check(object) && !PyList_Check(object))
        Py_TYPE(object)->tp_traverse(object, add_part, &direct);
    for (int i = 0; i < direct.count; i++)
        if (direct.at[i] != dict)
            parts.at[parts.count++] = direct.at[i];
    PyObject *value;
    for (Py_ssize_t at = 0; dict && !values && PyDict_Check(dict) && at < MAX_PARTS
                            && parts.count < MAX_PARTS && PyDict_Next(dict, &at, NULL, &value);)
        add_part(value, &parts);
    return parts;
}

static bool
is_local_storage(PyObject *part)
{
    for (PyTypeObject *type = Py_TYPE(part); type; type = type->tp_base)
        if (type == &PyContextVar_Type || !strcmp(type->tp_name, "_thread._local"))
            return true;
    return PyCFunction_Check(part) && !strcmp(((PyCFunctionObject *)part)->m_ml->ml_name, "get_ident");
}

/* Whether it seems to keep what it is given apart for each thread or context. */
bool
is_context_local(PyObject *object)
{
    Parts parts = parts_of(object);
    for (int i = 0; i < parts.count; i++)
        if (is_local_storage(parts.at[i]))
            return true;
    return false;
}

/* How an access goes that is left to this method. NONE if the method is traced, and so tells. */
int
manner_of(Thread *thread, PyObject *method)
{
    int role = role_of_function(thread, method);
    return role == NONE         ? MANNER_PLAIN
           : role & ROLE_TRACED ? NONE
           : role & ROLE_STEPS  ? MANNER_STEPS
                                : MANNER_CALL;
}

static PyObject *
accessor(PyObject *property, const char *name)
{
    PyMemberDef *member = PyProperty_Type.tp_members;
    while (member->name && strcmp(member->name, name))
        member++;
    return member->name ? *(PyObject **)((char *)property + member->offset) : NULL;
}

static bool
closes_over_local_storage(PyObject *function)
{
    PyObject *cells = PyFunction_GET_CLOSURE(function);
    for (Py_ssize_t i = 0; cells && i < PyTuple_GET_SIZE(cells); i++) {
        PyObject *content = PyCell_GET(PyTuple_GET_ITEM(cells, i));
        if (content && is_local_storage(content))
            return true;
    }
    return false;
}

/* A descriptor that can be written, and whose code is untraced Python: a column of an ORM. */
bool
is_foreign_descriptor(Thread *thread, PyObject *descriptor, PyObject *object)
{
    Py_INCREF(descriptor);
    bool foreign;
    if (Py_IS_TYPE(descriptor, &PyProperty_Type)) {
        PyObject *setter = accessor(descriptor, "fset");
        foreign = manner_of(thread, setter) > MANNER_PLAIN && !closes_over_local_storage(setter);
    }
    else {
        foreign = manner_of(thread, _PyType_Lookup(Py_TYPE(descriptor), names.describe)) > MANNER_PLAIN
                  && !is_context_local(descriptor);
    }
    Py_DECREF(descriptor);
    return foreign && !is_context_local(object);
}

/* The dict that an untraced __getattr__ looks in, if the object is one or holds one. */
PyObject *
attribute_store(Thread *thread, PyObject *object)
{
    if (manner_of(thread, _PyType_Lookup(Py_TYPE(object), names.getattr)) <= MANNER_PLAIN
        || is_context_local(object))
        return NULL;
    Parts parts = parts_of(object);
    for (int i = 0; i < parts.count; i++)
        if (PyDict_CheckExact(parts.at[i]))
            return parts.at[i];
    return PyDict_Check(object) ? object : NULL;
}

/* The container behind `frame.loc`; a new reference. */
PyObject *
indexed_by(PyObject *indexer)
{
    Parts parts = parts_of(indexer);
    return parts.count ? Py_NewRef(parts.at[0]) : NULL;
}

void
access_process(Visit *visit, int op, int state, PyObject *manager)
{
    Thread *thread = visit->thread;
    PyObject *answer = call_helper(thread, "find_state", "(iO)", state, Py_TYPE(manager));
    PyObject *globals;
    unsigned key;
    if (answer && PyArg_ParseTuple(answer, "O!I", &PyDict_Type, &globals, &key)) {
        uint32_t module = identify_module(thread, globals)->id;
        if (module) {
            emit_manner(visit, module);
            emit_on(thread, globals, op, visit->instruction->site, module, key, 0);
        }
    }
    Py_XDECREF(answer);
}

/* Untraced Python that is given a dict or list which traced code has used is taken to look in it. */
void
lend_container(Visit *visit, PyObject *callable, PyObject *container)
{
    Identity *known = find_slot(identities, block_of(container));
    if (!known->block || known->namespace)
        return;
    if (PyMethod_Check(callable))
        callable = PyMethod_GET_FUNCTION(callable);
    else if (PyType_Check(callable))
        callable = _PyType_Lookup((PyTypeObject *)callable, names.init);
    if (manner_of(visit->thread, callable) > MANNER_PLAIN) {
        visit->manner = MANNER_CALL;
        access_contents(visit, OP_FIND, container, NULL, NULL, false);
    }
}

/* Likewise if it is a method of an object that holds the mapping which the caller has `filled`. */
void
lend_holder(Visit *visit, PyObject *method, PyObject *receiver, PyObject *filled)
{
    if (manner_of(visit->thread, method) <= MANNER_PLAIN || shape_of(visit->thread, receiver) != SHAPE_OBJECT)
        return;
    Parts parts = parts_of(receiver);
    for (int i = 0; i < parts.count; i++) {
        if (parts.at[i] == filled) {
            Py_INCREF(filled);
            lend_container(visit, method, filled);
            Py_DECREF(filled);
            return;
        }
    }
}
