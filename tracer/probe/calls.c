/* Calls that are accesses: methods of containers, helpers such as len and heappush, getattr. */
#include "probe.h"

PyTypeObject *method_wrapper_type;

typedef struct {
    PyObject *at[MAX_OPERANDS];
    int count;
} Operands;

static inline void
add_operand(Operands *operands, PyObject *operand)
{
    if (operand && operands->count < MAX_OPERANDS)
        operands->at[operands->count++] = operand;
}

static inline PyObject *
operand_at(Operands *operands, int index)
{
    return index != NONE && index < operands->count ? operands->at[index] : NULL;
}

static void
apply(Visit *visit, Effect effect, Operands *operands, bool is_method)
{
    if (effect.subject == OPERAND_PROCESS) {
        access_process(visit, effect.op, effect.key, Py_None);
        return;
    }
    PyObject *subject = operand_at(operands, effect.subject);
    PyObject *key = operand_at(operands, effect.key), *value = operand_at(operands, effect.value);
    if (!subject)
        return;
    if (effect.op > OP_DELETE) {
        /* With a default, dict.pop cannot fail. */
        bool tolerant = effect.op == OP_REMOVE && key && operands->count > effect.key + 1;
        int manner = visit->manner;
        visit->manner = MANNER_PLAIN;
        access_contents(visit, OP_SCAN, operand_at(operands, effect.scans), NULL, NULL, false);
        visit->manner = manner;
        visit->calls_back = effect.calls_back;
        access_contents(visit, tolerant ? OP_DISCARD : effect.op, subject, key, value,
                        effect.returns_item);
    }
    else if (effect.key == NONE) { /* vars */
        access_attribute(visit, effect.op, subject, names.dict, NULL, true);
    }
    else if (key && PyUnicode_CheckExact(key)) {
        access_attribute(visit, effect.op, subject, key, value, is_method);
    }
}

/* `callee` is a call's first two stack slots: the callable and its receiver if it has one, with
 * NULL in the other place. False if the call is none that is known. */
bool
access_by_call(Visit *visit, PyObject **callee, PyObject **arguments, Py_ssize_t count)
{
    Thread *thread = visit->thread;
    PyObject *callable = callee[0] ? callee[0] : callee[1], *module = NULL;
    Operands operands = {.count = 0};
    const char *name = NULL;
    if (PyMethod_Check(callable)) {
        add_operand(&operands, PyMethod_GET_SELF(callable));
        callable = PyMethod_GET_FUNCTION(callable);
    }
    PyTypeObject *type = Py_TYPE(callable);
    if (type == &PyMethodDescr_Type) {
        name = ((PyMethodDescrObject *)callable)->d_method->ml_name;
    }
    else if (type == &PyCFunction_Type || type == &PyCMethod_Type) {
        PyObject *self = PyCFunction_GET_SELF(callable);
        name = ((PyCFunctionObject *)callable)->m_ml->ml_name;
        if (self && PyModule_CheckExact(self))
            module = self;
        else
            add_operand(&operands, self);
    }
    else if (type == &PyWrapperDescr_Type) {
        name = ((PyWrapperDescrObject *)callable)->d_base->name;
    }
    else if (type == method_wrapper_type) {
        name = ((MethodWrapper *)callable)->descriptor->d_base->name;
        add_operand(&operands, ((MethodWrapper *)callable)->self);
    }
    else if (type != &PyFunction_Type && type != &PyType_Type) {
        return false;
    }
    add_operand(&operands, callee[0] ? callee[1] : NULL);
    bool has_receiver = operands.count;
    for (Py_ssize_t i = 0; i < Py_MIN(count, MAX_OPERANDS); i++)
        add_operand(&operands, arguments[i]);
    if (!operands.count && !module)
        return false;

    if (type == &PyType_Type) {
        if (!is_plain(operands.at[0])
            && (identify_class(thread, (PyTypeObject *)callable)->shape & TRAIT_SCANS_ARGUMENT))
            access_contents(visit, OP_SCAN, operands.at[0], NULL, NULL, false);
        return false;
    }
    int shape = module ? SHAPE_MODULE : shape_of(thread, operands.at[0]);
    if (type == &PyFunction_Type) {
        /* An untraced method of a container is taken at its name. */
        if (!has_receiver || shape < SHAPE_SEQUENCE
            || (visit->manner = manner_of(thread, callable)) == NONE)
            return false;
        PyObject *spelled = Py_NewRef(((PyFunctionObject *)callable)->func_name);
        PyUnicode_InternInPlace(&spelled);
        /* The id keeps the interned name alive, and so its address unique. */
        if (PyUnicode_CheckExact(spelled) && PyUnicode_IS_ASCII(spelled)
            && name_id(thread, spelled))
            name = PyUnicode_DATA(spelled);
        Py_DECREF(spelled);
    }
    const Effect *effect = name ? effect_of(thread, shape, module, name) : NULL;
    if (effect)
        apply(visit, *effect, &operands, !module);
    return effect;
}
