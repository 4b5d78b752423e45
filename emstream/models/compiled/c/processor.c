/* Which builds of the kernels this processor can run, best first. It is built for any processor of its family. */
#include <Python.h>

static PyObject *instruction_sets(PyObject *module, PyObject *unused) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return PyTuple_New(0);
    return __builtin_cpu_supports("avx512f") ? Py_BuildValue("(ss)", "avx512", "avx2") : Py_BuildValue("(s)", "avx2");
#else
    return Py_BuildValue("(s)", "portable");
#endif
}

static PyMethodDef methods[] = {{"instruction_sets", instruction_sets, METH_NOARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "processor", .m_methods = methods};

PyMODINIT_FUNC MODULE_INIT(void) { return PyModuleDef_Init(&definition); }
