/* Attributes, globals and closure cells. Each access is recorded just before it happens, and its
 * value is peeked at where the interpreter is about to look. */
#include "probe.h"

/* Reads of functions, classes and modules are the bulk of all global reads, and say nothing
 * unless their name is rebound while the program runs. */
static uint8_t rebound[1 << 16];

void
fields_reset(void)
{
    memset(rebound, 0, sizeof rebound);
}

void
mark_rebound(uint32_t name)
{
    rebound[name % sizeof rebound] = true;
}

static inline bool
is_definition(PyObject *value, uint32_t name)
{
    return (PyFunction_Check(value) || PyType_Check(value) || PyModule_Check(value)
            || PyCFunction_CheckExact(value))
           && !rebound[name % sizeof rebound];
}

static inline uint32_t
key_of(Visit *visit, PyObject *name)
{
    Instruction *instruction = visit->instruction;
    return name == instruction->name && instruction->name_id ? instruction->name_id
                                                             : name_id(visit->thread, name);
}

static inline void
record(Visit *visit, int op, PyObject *subject, uint32_t object, uint32_t key, uint32_t value)
{
    if (likely(object && key)) {
        emit_manner(visit, object);
        emit_on(visit->thread, subject, op, visit->instruction->site, object, key, value);
    }
}

/* Records an access to a field of `object`; false if the caller must peek again first. */
static inline bool
record_field(Visit *visit, int op, PyObject *object, PyObject *name, PyObject *value)
{
    uint32_t site = visit->instruction->site;
    uint32_t value_id = identify_value(visit->thread, value, site);
    Identity *subject = identify(visit->thread, object, site);
    uint32_t id = subject->id;
    if (sleeps_before(visit, subject))
        return false;
    record(visit, op, object, id, key_of(visit, name), value_id);
    return true;
}

/* The class that gives `type` its attribute `name`, among those after `skipped` if that is set. */
static PyTypeObject *
find_definer(PyTypeObject *type, PyTypeObject *skipped, PyObject *name, PyObject **value)
{
    PyObject *order = type->tp_mro;
    for (Py_ssize_t i = 0; order && i < PyTuple_GET_SIZE(order); i++) {
        PyTypeObject *base = (PyTypeObject *)PyTuple_GET_ITEM(order, i);
        if (skipped)
            skipped = base == skipped ? NULL : skipped;
        else if ((*value = peek_class(base, name)))
            return base;
    }
    *value = NULL;
    return NULL;
}

static inline bool
is_data(Visit *visit, PyObject *value, PyObject *name)
{
    if (Py_TYPE(value)->tp_descr_get)
        return false;
    Py_INCREF(value);
    bool data = !is_definition(value, key_of(visit, name));
    Py_DECREF(value);
    return data;
}

/* A read through `reader`, an instance or a subclass, also depends on its lacking the name. */
static void
read_class_attribute(Visit *visit, PyObject *reader, PyTypeObject *type, PyTypeObject *skipped,
                     PyObject *name)
{
    PyObject *value;
    PyTypeObject *definer = find_definer(type, skipped, name, &value);
    if (!definer || (definer->tp_flags & Py_TPFLAGS_IMMUTABLETYPE))
        return;
    Py_INCREF(definer);
    Py_INCREF(value);
    if (is_data(visit, value, name)) {
        visit->slept = true;
        if (reader && reader != (PyObject *)definer)
            record_field(visit, OP_GET, reader, name, value);
        record_field(visit, OP_GET, (PyObject *)definer, name, value);
    }
    Py_DECREF(value);
    Py_DECREF(definer);
}

static void
access_class(Visit *visit, int op, PyTypeObject *type, PyObject *name, PyObject *value)
{
    if (type->tp_flags & Py_TPFLAGS_IMMUTABLETYPE)
        return;
    PyObject *found;
    if (op == OP_GET && find_definer(type, NULL, name, &found) && Py_TYPE(found)->tp_descr_get)
        return;
    sleeps_before(visit, identify_class(visit->thread, type));
    visit->slept = true;
    if (op == OP_GET && find_definer(type, NULL, name, &found)) {
        read_class_attribute(visit, (PyObject *)type, type, NULL, name);
        return;
    }
    if (op == OP_GET && find_definer(Py_TYPE(type), NULL, name, &found)) {
        read_class_attribute(visit, (PyObject *)type, Py_TYPE(type), NULL, name);
        return;
    }
    if (op != OP_GET)
        mark_rebound(key_of(visit, name));
    record_field(visit, op, (PyObject *)type, name, value);
}

static inline int
manner_of_access(Thread *thread, int op, PyTypeObject *type)
{
    if (op == OP_GET ? type->tp_getattro == PyObject_GenericGetAttr
                     : type->tp_setattro == PyObject_GenericSetAttr)
        return MANNER_PLAIN;
    PyObject *name = op == OP_GET ? names.getattribute : op == OP_PUT ? names.setattr : names.delattr;
    return manner_of(thread, _PyType_Lookup(type, name));
}

bool
is_slot(PyObject *descriptor, PyObject *object)
{
    return Py_IS_TYPE(descriptor, &PyMemberDescr_Type)
           && ((PyMemberDescrObject *)descriptor)->d_member->type == T_OBJECT_EX
           && PyObject_TypeCheck(object, PyDescr_TYPE(descriptor));
}

PyObject *
peek_slot(PyObject *descriptor, PyObject *object)
{
    return *(PyObject **)((char *)object + ((PyMemberDescrObject *)descriptor)->d_member->offset);
}

/* `name` is an exact str. A `raw` access is object's own, whatever the class overrides. */
void
access_attribute(Visit *visit, int op, PyObject *object, PyObject *name, PyObject *value, bool raw)
{
    Thread *thread = visit->thread;
    int shape = shape_of(thread, object);
    if (unlikely(shape < SHAPE_OBJECT)) {
        if (Py_IS_TYPE(object, &PySuper_Type) && op == OP_GET)
            access_super(visit, (PyObject *)((SuperObject *)object)->type,
                         ((SuperObject *)object)->object, name);
        return;
    }
    if (!raw && (visit->manner = manner_of_access(thread, op, Py_TYPE(object))) == NONE)
        return;
    if (!raw && op != OP_GET && shape == SHAPE_OBJECT
        && Py_TYPE(object)->tp_setattro != PyObject_GenericSetAttr && is_context_local(object))
        return; /* a proxy such as flask.g, which hands the value on */
    PyObject *inherited;
    do {
        inherited = _PyType_Lookup(Py_TYPE(object), name);
        if (inherited && Py_TYPE(inherited)->tp_descr_set) {
            /* Traced properties and other data descriptors are calls, which tell what they do. */
            if (name == names.dict && shape == SHAPE_MODULE)
                identify(thread, object, visit->instruction->site);
            else if (name == names.dict && shape != SHAPE_CLASS && shape != SHAPE_THREAD_LOCAL
                     && (Py_IS_TYPE(inherited, &PyGetSetDescr_Type)
                         || Py_IS_TYPE(inherited, &PyMemberDescr_Type)))
                lend_identity(thread, object, visit->instruction->site);
            else if (is_slot(inherited, object)) {
                value = op == OP_GET ? peek_slot(inherited, object) : value;
                continue;
            }
            else if ((shape == SHAPE_OBJECT || shape >= SHAPE_SEQUENCE)
                     && is_foreign_descriptor(thread, inherited, object)) {
                visit->manner = MANNER_CALL;
                value = op == OP_GET ? peek_instance(object, name) : value;
                continue;
            }
            return;
        }
        if (unlikely(shape == SHAPE_CLASS)) {
            access_class(visit, op, (PyTypeObject *)object, name, value);
            return;
        }
        if (unlikely(shape == SHAPE_MODULE)) {
            if (op != OP_GET)
                mark_rebound(key_of(visit, name));
            if (PyModule_GetDict(object))
                access_global(visit, op, PyModule_GetDict(object), name, value);
            return;
        }
        if (unlikely(shape == SHAPE_THREAD_LOCAL))
            return;
        if (op != OP_GET || (value = peek_instance(object, name)))
            continue;
        if (inherited) {
            if (Py_TYPE(inherited)->tp_descr_get)
                return;
            if (sleeps_before(visit, identify(thread, object, visit->instruction->site)))
                access_attribute(visit, op, object, name, NULL, true);
            else
                read_class_attribute(visit, object, Py_TYPE(object), NULL, name);
            return;
        }
        /* A name that is missing is still read, unless __getattr__ looks for it who knows where. */
        if (!raw && _PyType_Lookup(Py_TYPE(object), names.getattr)) {
            PyObject *store = attribute_store(thread, object);
            if (!store)
                return;
            visit->manner = MANNER_CALL;
            value = peek_dict(store, name_hash(name));
        }
    } while (!record_field(visit, op, object, name, value));
}

/* Notes whether the class leaves the attribute to its instances, for the next time. */
static __attribute__((noinline)) void
access_by_class(Thread *thread, Instruction *instruction, PyObject *object, PyObject *value)
{
    PyTypeObject *type = Py_TYPE(object);
    if (type->tp_getattro == PyObject_GenericGetAttr
        && type->tp_setattro == PyObject_GenericSetAttr && shape_of(thread, object) == SHAPE_OBJECT
        && type == Py_TYPE(object)) {
        PyObject *inherited = _PyType_Lookup(type, instruction->name);
        instruction->is_method = inherited && PyFunction_Check(inherited);
        bool plain = !inherited || instruction->is_method;
        instruction->plain_version = plain ? type->tp_version_tag : 0;
        instruction->index = NONE;
    }
    Visit visit = {thread, instruction};
    access_attribute(&visit, instruction->op, object, instruction->name, value, false);
}

/* What an instruction does to an attribute: the common case, without a search of the class. */
void
access_instance(Thread *thread, Instruction *instruction, PyObject *object, PyObject *value)
{
    if (unlikely(!has_plain_class(instruction, object))) {
        if (!is_plain(object))
            access_by_class(thread, instruction, object, value);
        return;
    }
    int op = instruction->op;
    PyObject *own = op == OP_GET ? peek_instance_at(object, instruction->name, &instruction->index) : value;
    if (!own && op == OP_GET && instruction->is_method)
        return;
    uint32_t value_id = identify_value(thread, own, instruction->site);
    Identity *subject = identify(thread, object, instruction->site);
    uint32_t id = subject->id;
    if (unlikely(jitter(thread, subject, instruction)))
        access_attribute(&(Visit){thread, instruction, true}, op, object, instruction->name, value,
                         false);
    else if (likely(id))
        emit_on(thread, object, op, instruction->site, id, instruction->name_id, value_id);
}

void
access_super(Visit *visit, PyObject *type, PyObject *object, PyObject *name)
{
    if (!type || !object || !PyType_Check(type))
        return;
    bool of_class = PyType_Check(object)
                    && PyType_IsSubtype((PyTypeObject *)object, (PyTypeObject *)type);
    read_class_attribute(visit, NULL, of_class ? (PyTypeObject *)object : Py_TYPE(object),
                         (PyTypeObject *)type, name);
}

void
access_global(Visit *visit, int op, PyObject *globals, PyObject *name, PyObject *value)
{
    uint32_t key = key_of(visit, name), module, value_id;
    Identity *subject;
    do {
        if (op == OP_GET)
            value = peek_dict(globals, name_hash(name));
        /* A name that is missing is a built-in, unless it is yet to be bound. */
        if (value ? is_definition(value, key) : op == OP_GET && !rebound[key % sizeof rebound])
            return;
        value_id = identify_value(visit->thread, value, visit->instruction->site);
        subject = identify_module(visit->thread, globals);
        module = subject->id;
    } while (sleeps_before(visit, subject));
    record(visit, op, globals, module, key, value_id);
}

void
access_cell(Visit *visit, int op, PyObject *cell, PyObject *value)
{
    if (!cell || !PyCell_Check(cell))
        return;
    while (!record_field(visit, op, cell, visit->instruction->name,
                         op == OP_GET ? PyCell_GET(cell) : value))
        ;
}
