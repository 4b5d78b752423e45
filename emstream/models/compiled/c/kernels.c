/* The Python module: it checks each kernel's arrays against its signature, and runs it without the GIL. */
#include <Python.h>

#include "dense.h"
#include "masks.h"
#include "posteriors.h"
#include "sparse.h"

/* A signature has five characters for each array: ' ' or '?' if None will do, '<' read or '>' written, the type, and
 * the rows and columns. Types: r real, d double, u uint32, i int32, * any number. A size is a digit, a letter that
 * means the same size wherever it stands, or '.' for one that the kernel checks. A vector is a matrix of one row. */
enum { OPTIONAL, ACCESS, TYPE, ROWS, COLUMNS, SPECIFICATION, MOST_ARRAYS = 8 };

static char kind_of(const char *format) {
    const uint16_t one = 1;
    const char native = *(const char *)&one ? '<' : '>';
    format += format[0] == '=' || format[0] == '@' || format[0] == native;
    if (!format[0] || format[1]) return 0;
    return strchr("efd", format[0]) ? 'f' : strchr("bhilq", format[0]) ? 'i' : strchr("?BHILQ", format[0]) ? 'u' : 0;
}

static bool has_type(matrix array, char type) {
    if (type == '*') return array.kind != 0;
    const count item = type == 'r' ? sizeof(real) : type == 'd' ? sizeof(double) : sizeof(int32_t);
    const bool aligned = (uintptr_t)array.data % item == 0 && array.stride % item == 0;
    return array.kind == (type == 'r' || type == 'd' ? 'f' : type) && array.item == item && aligned;
}

static bool has_size(count size, char name, count *known) {
    if (name < 'a') return name == '.' || size == name - '0';
    if (known[name - 'a'] < 0) known[name - 'a'] = size;
    return known[name - 'a'] == size;
}

static bool as_matrix(const Py_buffer *view, const char *wanted, count *known, matrix *array) {
    if (view->ndim != 1 && view->ndim != 2) return false;
    const int last = view->ndim - 1;
    *array = (matrix){
        .data = view->buf, .rows = last ? view->shape[0] : 1, .columns = view->shape[last],
        .stride = last ? view->strides[0] : 0, .item = view->itemsize, .kind = kind_of(view->format),
    };
    return (array->columns <= 1 || view->strides[last] == view->itemsize) && has_type(*array, wanted[TYPE]) &&
           has_size(array->rows, wanted[ROWS], known) && has_size(array->columns, wanted[COLUMNS], known);
}

static PyObject *run(bool (*kernel)(const matrix *), const char *signature, PyObject *const *given, Py_ssize_t size) {
    Py_buffer views[MOST_ARRAYS] = {0};
    matrix arrays[MOST_ARRAYS] = {0};
    count known['z' - 'a' + 1];
    memset(known, -1, sizeof known);
    bool fits = (size_t)size * SPECIFICATION == strlen(signature);
    for (count i = 0; fits && i < size; i++) {
        const char *wanted = signature + i * SPECIFICATION;
        if (given[i] == Py_None && wanted[OPTIONAL] == '?') continue;
        fits = !PyObject_GetBuffer(given[i], &views[i], wanted[ACCESS] == '>' ? PyBUF_RECORDS : PyBUF_RECORDS_RO) &&
               as_matrix(&views[i], wanted, known, &arrays[i]);
    }
    if (fits) {
        PyThreadState *state = PyEval_SaveThread();
        fits = kernel(arrays);
        PyEval_RestoreThread(state);
    }
    for (count i = 0; i < MOST_ARRAYS; i++) PyBuffer_Release(&views[i]);
    if (fits) Py_RETURN_NONE;
    return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_ValueError, "The arrays do not fit the kernel:%s", signature);
}

#define EACH_KERNEL(X)                                        \
    X(project, " <*np <r1p?<r1p?>u.p <r.. >rn.?<r..?>rn.")    \
    X(combine, " <*np <r1p?<r1p <rn.?<rn. >r.p >r1.")         \
    X(multiply_mask, " <rm. <u.n >rmn >r1.")                  \
    X(transpose_mask, " <u.. >u..")                           \
    X(condition, " <rmn <rn. <d1. <d11 >dmn >d2n >d1.")       \
    X(project_sparse, " <r1z <i1z <i1. >rnb <r.b >i1n")       \
    X(combine_sparse, " <r1z <i1z <i1. <rnb >r.b >i1n")       \
    X(measure_sparse, " <r1z <i1z <i1. <r1p?<d1. >dp4")

#define DEFINE(kernel, signature)                                                               \
    static PyObject *call_##kernel(PyObject *module, PyObject *const *given, Py_ssize_t size) { \
        return run(kernel, signature, given, size);                                             \
    }
#define LIST(kernel, signature) {#kernel, (PyCFunction)(void (*)(void))call_##kernel, METH_FASTCALL, NULL},

EACH_KERNEL(DEFINE)
static PyMethodDef methods[] = {EACH_KERNEL(LIST){0}};

static int add_sizes(PyObject *module) {
    return -(PyModule_AddIntMacro(module, LANES) || PyModule_AddIntMacro(module, STRIP) ||
             PyModule_AddIntMacro(module, BLOCK_COLUMNS) || PyModule_AddIntMacro(module, TOGETHER) ||
             PyModule_AddIntConstant(module, "MASK_WORK", SPAN * SLICE));
}

static PyModuleDef_Slot slots[] = {{Py_mod_exec, add_sizes}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "kernels", .m_methods = methods, .m_slots = slots};

PyMODINIT_FUNC MODULE_INIT(void) { return PyModuleDef_Init(&definition); }
