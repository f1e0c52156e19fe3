/* strew.codec._ecc: checks its arguments, and hands the caller's buffers to a kernel. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "ecc.h"

/* Below this, the work takes a few microseconds: less than winning the GIL back may. */
enum { RELEASE_GIL_AT = 256 * 1024 };

/* The kernel of that name, or with no name, the fastest. */
static const ecc_kernel *find_kernel(const char *name)
{
    for (const ecc_kernel *kernel = ecc_kernels; kernel->name; kernel++)
        if (kernel->available() && (!name || strcmp(name, kernel->name) == 0))
            return kernel;
    PyErr_Format(PyExc_ValueError, "this CPU has no kernel named %s", name);
    return NULL;
}

static bool require(bool condition, const char *message)
{
    if (!condition)
        PyErr_SetString(PyExc_ValueError, message);
    return condition;
}

static bool require_length(Py_ssize_t length)
{
    return require(length >= 0, "a length cannot be negative");
}

static bool require_words(Py_ssize_t words)
{
    return require(words >= 1 && words <= INTEGER_MAX_WORDS, "a codeword has 1 to 64 data words");
}

static bool require_room(const Py_buffer *data, const Py_buffer *out, size_t needed)
{
    if ((size_t)out->len != needed)
        PyErr_Format(PyExc_ValueError, "%zd bytes have %zu bytes of checks, not %zd", data->len,
                     needed, out->len);
    return (size_t)out->len == needed;
}

static bool unpack_coefficients(const uint8_t *packed, Py_ssize_t words, uint32_t *coefficients)
{
    uint32_t bits = 0;
    for (Py_ssize_t i = 0; i < words; i++)
        bits |= coefficients[i] = load_little_endian(packed + 4 * i);
    return require(bits >> INTEGER_COEFFICIENT_BITS == 0, "a coefficient must be below 2^26");
}

static PyThreadState *release_gil_for(const Py_buffer *data)
{
    return data->len >= RELEASE_GIL_AT ? PyEval_SaveThread() : NULL;
}

static void regain_gil(PyThreadState *state)
{
    if (state)
        PyEval_RestoreThread(state);
}

static PyObject *finish(Py_buffer *data, Py_buffer *out, bool done)
{
    PyBuffer_Release(data);
    PyBuffer_Release(out);
    return done ? Py_NewRef(Py_None) : NULL;
}

static PyObject *py_kernels(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    PyObject *names = PyList_New(0);
    for (const ecc_kernel *kernel = ecc_kernels; names && kernel->name; kernel++) {
        if (!kernel->available())
            continue;
        PyObject *name = PyUnicode_FromString(kernel->name);
        if (!name || PyList_Append(names, name) < 0)
            Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *py_integer_check_size(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_ssize_t length, words;
    if (!PyArg_ParseTuple(args, "nn", &length, &words) || !require_length(length) ||
        !require_words(words))
        return NULL;
    return PyLong_FromSize_t(integer_check_size(length, words));
}

static PyObject *py_integer_checks(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer data, out;
    const char *packed, *name = NULL;
    Py_ssize_t packed_size;
    if (!PyArg_ParseTuple(args, "y*w*y#|s", &data, &out, &packed, &packed_size, &name))
        return NULL;
    uint32_t coefficients[INTEGER_MAX_WORDS];
    Py_ssize_t words = packed_size / 4;
    const ecc_kernel *kernel = find_kernel(name);
    bool valid = kernel && require_words(words) &&
                 unpack_coefficients((const uint8_t *)packed, words, coefficients) &&
                 require_room(&data, &out, integer_check_size(data.len, words));
    if (valid) {
        PyThreadState *state = release_gil_for(&data);
        integer_checks(kernel, data.buf, data.len, coefficients, words, out.buf);
        regain_gil(state);
    }
    return finish(&data, &out, valid);
}

static PyObject *py_hamming_check_size(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "n", &length) || !require_length(length))
        return NULL;
    return PyLong_FromSize_t(hamming_check_size(length));
}

static PyObject *py_hamming_checks(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer data, out;
    const char *name = NULL;
    if (!PyArg_ParseTuple(args, "y*w*|s", &data, &out, &name))
        return NULL;
    const ecc_kernel *kernel = find_kernel(name);
    bool valid = kernel && require_room(&data, &out, hamming_check_size(data.len));
    if (valid) {
        PyThreadState *state = release_gil_for(&data);
        hamming_checks(kernel, data.buf, data.len, out.buf);
        regain_gil(state);
    }
    return finish(&data, &out, valid);
}

static PyMethodDef methods[] = {
    {"kernels", py_kernels, METH_NOARGS, NULL},
    {"integer_check_size", py_integer_check_size, METH_VARARGS, NULL},
    {"integer_checks", py_integer_checks, METH_VARARGS, NULL},
    {"hamming_check_size", py_hamming_check_size, METH_VARARGS, NULL},
    {"hamming_checks", py_hamming_checks, METH_VARARGS, NULL},
    {0},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "strew.codec._ecc",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__ecc(void) { return PyModuleDef_Init(&definition); }
