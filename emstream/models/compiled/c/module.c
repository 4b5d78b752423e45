/* The Python module: it checks a kernel's arrays against their descriptions, and runs it without the GIL. */
#include <Python.h>
#include <ctype.h>
#include <stdlib.h>

#include "kernel.h"

enum { MOST_EXPORTS = 128 };

static export *exports;

void add_export(export *entry) {
    entry->next = exports;
    exports = entry;
}

CONSTANT(LANES, LANES)

/* NumPy's kind for a buffer's format, or zero unless that is one number in native byte order. */
static char kind_of(const char *format) {
    const uint16_t one = 1;
    const char native = *(const char *)&one ? '<' : '>';
    if (format[0] == '=' || format[0] == '@' || format[0] == native) format++;
    if (!format[0] || format[1]) return 0;
    if (strchr("efd", format[0])) return 'f';
    if (strchr("bhilq", format[0])) return 'i';
    if (strchr("?BHILQ", format[0])) return 'u';
    return 0;
}

static bool has_type(matrix array, array_type type) {
    static const struct { char kind; count item; } types[] = {
        [REALS] = {'f', sizeof(real)}, [DOUBLES] = {'f', 8}, [INT32S] = {'i', 4}, [INT64S] = {'i', 8},
        [UINT32S] = {'u', 4}, [BYTES] = {'u', 1},
    };
    if (type == NUMBERS) return array.kind != 0;
    const count item = types[type].item;
    const bool aligned = (uintptr_t)array.data % item == 0 && array.stride % item == 0;
    return array.kind == types[type].kind && array.item == item && aligned;
}

/* The named sizes that a call's arrays have shown so far. */
typedef struct {
    const char *names[2 * MOST_ARRAYS];
    count sizes[2 * MOST_ARRAYS], known;
} named_sizes;

static bool has_size(count size, const char *name, named_sizes *seen) {
    if (!strcmp(name, "any")) return true;
    if (isdigit(name[0])) return size == atol(name);
    for (count i = 0; i < seen->known; i++)
        if (!strcmp(seen->names[i], name)) return seen->sizes[i] == size;
    seen->names[seen->known] = name;
    seen->sizes[seen->known++] = size;
    return true;
}

static bool as_matrix(const Py_buffer *view, array_description wanted, named_sizes *seen, matrix *array) {
    if (view->ndim != 1 && view->ndim != 2) return false;
    const int last = view->ndim - 1;
    *array = (matrix){
        .data = view->buf, .rows = last ? view->shape[0] : 1, .columns = view->shape[last],
        .stride = last ? view->strides[0] : 0, .item = view->itemsize, .kind = kind_of(view->format),
    };
    const bool adjacent = array->columns <= 1 || view->strides[last] == view->itemsize;
    return adjacent && has_type(*array, wanted.type) && has_size(array->rows, wanted.rows, seen) &&
           has_size(array->columns, wanted.columns, seen);
}

/* Puts the positional and the named arguments in the order of the kernel's arrays. */
static bool put_in_order(const export *kernel, PyObject *const *given, count positional, PyObject *names, PyObject **ordered) {
    if (positional > kernel->size) return false;
    memcpy(ordered, given, positional * sizeof *ordered);
    for (count i = 0; names && i < PyTuple_Size(names); i++) {
        PyObject *name = PyTuple_GetItem(names, i);
        count place = positional;
        while (place < kernel->size && PyUnicode_CompareWithASCIIString(name, kernel->arrays[place].name)) place++;
        if (place == kernel->size) return false;
        ordered[place] = given[positional + i];
    }
    return true;
}

/* Returns the name of the first array that does not fit, if there is one. */
static const char *open_arrays(const export *kernel, PyObject **objects, Py_buffer *views, matrix *arrays) {
    named_sizes seen = {.known = 0};
    for (count i = 0; i < kernel->size; i++) {
        const array_description wanted = kernel->arrays[i];
        const bool optional = wanted.role == OPTIONAL_INPUT || wanted.role == OPTIONAL_OUTPUT;
        const bool written = wanted.role == OUTPUT || wanted.role == OPTIONAL_OUTPUT;
        if (!objects[i] || objects[i] == Py_None) {
            if (optional) continue;
            return wanted.name;
        }
        if (PyObject_GetBuffer(objects[i], &views[i], written ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) return wanted.name;
        if (!as_matrix(&views[i], wanted, &seen, &arrays[i])) return wanted.name;
    }
    return NULL;
}

static PyObject *call(PyObject *capsule, PyObject *const *given, Py_ssize_t positional, PyObject *names) {
    const export *kernel = PyCapsule_GetPointer(capsule, NULL);
    PyObject *objects[MOST_ARRAYS] = {0};
    Py_buffer views[MOST_ARRAYS] = {0};
    matrix arrays[MOST_ARRAYS] = {0};
    const char *fault = "their names or number";
    if (put_in_order(kernel, given, positional, names, objects)) fault = open_arrays(kernel, objects, views, arrays);
    if (!fault) {
        PyThreadState *state = PyEval_SaveThread();
        if (!kernel->run(arrays)) fault = "their sizes or contents";
        PyEval_RestoreThread(state);
    }
    for (count i = 0; i < kernel->size; i++) PyBuffer_Release(&views[i]);
    if (!fault) Py_RETURN_NONE;
    if (PyErr_Occurred()) return NULL;
    return PyErr_Format(PyExc_ValueError, "The arrays do not fit the kernel %s: check %s.", kernel->name, fault);
}

static PyObject *as_function(export *kernel, PyMethodDef *method) {
    *method = (PyMethodDef){kernel->name, (PyCFunction)(void (*)(void))call, METH_FASTCALL | METH_KEYWORDS, NULL};
    PyObject *capsule = PyCapsule_New(kernel, NULL, NULL);
    PyObject *function = capsule ? PyCFunction_New(method, capsule) : NULL;
    Py_XDECREF(capsule);
    return function;
}

static int add_attributes(PyObject *module) {
    static PyMethodDef methods[MOST_EXPORTS];
    count added = 0;
    for (export *entry = exports; entry && added < MOST_EXPORTS; entry = entry->next, added++) {
        PyObject *value = entry->run ? as_function(entry, &methods[added]) : PyLong_FromSsize_t(entry->size);
        const int status = PyModule_AddObjectRef(module, entry->name, value);
        Py_XDECREF(value);
        if (status) return status;
    }
    return 0;
}

static PyModuleDef_Slot slots[] = {{Py_mod_exec, add_attributes}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "kernels", .m_slots = slots};

PyMODINIT_FUNC MODULE_INIT(void) { return PyModuleDef_Init(&definition); }
