/* The Python half's only way to the file system: no mock of the program's can reach in here. */
#include "probe.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

/* NULL for what cannot be a path: code may give any text as its file name. */
static PyObject *
encoded(PyObject *path)
{
    PyObject *bytes;
    if (PyUnicode_FSConverter(path, &bytes))
        return bytes;
    PyErr_Clear();
    return NULL;
}

PyObject *
real_path(PyObject *module, PyObject *path)
{
    PyObject *bytes = encoded(path);
    char *real = bytes ? realpath(PyBytes_AS_STRING(bytes), NULL) : NULL;
    PyObject *result = real ? PyUnicode_DecodeFSDefault(real) : Py_NewRef(path);
    free(real);
    Py_XDECREF(bytes);
    return result;
}

PyObject *
read_file(PyObject *module, PyObject *path)
{
    PyObject *bytes = encoded(path), *content = NULL;
    /* It may be a pipe that has run dry. */
    int descriptor = bytes ? open(PyBytes_AS_STRING(bytes), O_RDONLY | O_NONBLOCK | O_CLOEXEC) : -1;
    Py_XDECREF(bytes);
    if (descriptor < 0)
        Py_RETURN_NONE;
    struct stat status;
    if (fstat(descriptor, &status) == 0 && S_ISREG(status.st_mode)
        && (content = PyBytes_FromStringAndSize(NULL, status.st_size))
        && read(descriptor, PyBytes_AS_STRING(content), status.st_size) != status.st_size)
        Py_CLEAR(content);
    close(descriptor);
    PyErr_Clear();
    return content ? content : Py_NewRef(Py_None);
}
