/* strew.codec._gf: checks the caller's buffers and hands them to a kernel. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "gf.h"

/* Less work than this, in byte products, is over sooner than the GIL could change hands. */
enum { GIL_FREE_WORK = 1 << 20 };
enum { FEW_ROWS = 16 };

static gf_kernel kernels[GF_MAX_KERNELS];
static size_t kernel_count;

/* Rows of one length, and the buffers that keep them in place. A few need no allocation. */
typedef struct {
    Py_ssize_t count, length, view_count;
    Py_buffer *views, few_views[FEW_ROWS];
    uint8_t **starts, *few_starts[FEW_ROWS];
} Rows;

#define REFUSE(...) (PyErr_Format(PyExc_ValueError, __VA_ARGS__), false)

static void clear(Rows *rows)
{
    rows->count = rows->length = rows->view_count = 0;
    rows->views = rows->few_views;
    rows->starts = rows->few_starts;
}

static bool reserve(Rows *rows, Py_ssize_t count)
{
    rows->count = count;
    if (count > FEW_ROWS) {
        rows->starts = PyMem_New(uint8_t *, count);
        rows->views = PyMem_New(Py_buffer, count);
    }
    return (rows->starts && rows->views) || PyErr_NoMemory();
}

static void release(Rows *rows)
{
    for (Py_ssize_t i = 0; i < rows->view_count; i++)
        PyBuffer_Release(&rows->views[i]);
    if (rows->count > FEW_ROWS) {
        PyMem_Free(rows->views);
        PyMem_Free(rows->starts);
    }
}

static const Py_buffer *hold(Rows *rows, PyObject *buffer, bool writable)
{
    Py_buffer *view = &rows->views[rows->view_count];
    if (PyObject_GetBuffer(buffer, view, PyBUF_STRIDES) < 0)
        return NULL;
    rows->view_count++;
    if (writable && view->readonly) {
        PyErr_SetString(PyExc_ValueError, "the output is read-only");
        return NULL;
    }
    return view;
}

static bool check_count(Py_ssize_t found, Py_ssize_t count, bool writable)
{
    return found == count ||
           REFUSE("expected %zd %s rows, got %zd", count, writable ? "output" : "input", found);
}

static bool from_array(Rows *rows, PyObject *array, Py_ssize_t count, bool writable)
{
    const Py_buffer *view = reserve(rows, count) ? hold(rows, array, writable) : NULL;
    if (!view)
        return false;
    if (view->ndim != 2 || view->itemsize != 1)
        return REFUSE("rows must be a 2-D uint8 array or a sequence of buffers, not a %d-D "
                      "array of %zd-byte items", view->ndim, view->itemsize);
    if (!check_count(view->shape[0], count, writable))
        return false;
    rows->length = view->shape[1];
    if (view->strides && view->strides[1] != 1 && rows->length > 1 && count > 0)
        return REFUSE("the bytes of each row must be contiguous");
    const Py_ssize_t stride = view->strides ? view->strides[0] : rows->length;
    for (Py_ssize_t i = 0; i < count; i++)
        rows->starts[i] = (uint8_t *)view->buf + i * stride;
    return true;
}

/* Takes the items with the given keys or, where `keys` is NULL, all of them in order. */
static bool from_items(Rows *rows, PyObject *items, PyObject *keys, Py_ssize_t count, bool writable)
{
    if (!reserve(rows, count))
        return false;
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *item = keys ? PyObject_GetItem(items, PyTuple_GET_ITEM(keys, i))
                              : PySequence_GetItem(items, i);
        const Py_buffer *view = item ? hold(rows, item, writable) : NULL;
        Py_XDECREF(item);
        if (!view)
            return false;
        if (!PyBuffer_IsContiguous(view, 'C'))
            return REFUSE("the bytes of each row must be contiguous");
        if (i > 0 && view->len != rows->length)
            return REFUSE("rows differ in length: %zd and %zd bytes", rows->length, view->len);
        rows->length = view->len;
        rows->starts[i] = view->buf;
    }
    return true;
}

static bool gather(Rows *rows, PyObject *given, PyObject *keys, Py_ssize_t count, bool writable)
{
    if (!keys && PyObject_CheckBuffer(given))
        return from_array(rows, given, count, writable);
    const Py_ssize_t found = keys ? PyTuple_Size(keys) : PyObject_Length(given);
    return found >= 0 && check_count(found, count, writable) &&
           from_items(rows, given, keys, count, writable);
}

static bool overlap(const void *a, size_t a_length, const void *b, size_t b_length)
{
    const uintptr_t x = (uintptr_t)a, y = (uintptr_t)b;
    return a_length && b_length && x < y + b_length && y < x + a_length;
}

static bool check_targets(const Rows *targets, const Rows *sources, const Py_buffer *matrix)
{
    const Py_ssize_t length = targets->length;
    if (targets->count && sources->count && length != sources->length)
        return REFUSE("output rows have %zd bytes, input rows %zd", length, sources->length);
    for (Py_ssize_t t = 0; t < targets->count; t++) {
        const uint8_t *target = targets->starts[t];
        if (overlap(target, length, matrix->buf, matrix->len))
            return REFUSE("output row %zd overlaps the matrix", t);
        for (Py_ssize_t s = 0; s < sources->count; s++)
            if (overlap(target, length, sources->starts[s], length))
                return REFUSE("output row %zd overlaps an input row", t);
        for (Py_ssize_t other = 0; other < t; other++)
            if (overlap(target, length, targets->starts[other], length))
                return REFUSE("output rows %zd and %zd overlap", other, t);
    }
    return true;
}

static const gf_kernel *find_kernel(PyObject *name)
{
    for (size_t i = 0; i < kernel_count && PyUnicode_Check(name); i++)
        if (PyUnicode_CompareWithASCIIString(name, kernels[i].name) == 0)
            return &kernels[i];
    PyErr_Format(PyExc_ValueError, "this CPU has no kernel %R", name);
    return NULL;
}

static void run(const gf_kernel *kernel, const gf_product *product, size_t length)
{
    const bool long_enough = (double)length * product->rows * product->columns >= GIL_FREE_WORK;
    PyThreadState *thread = long_enough ? PyEval_SaveThread() : NULL;
    gf_multiply(kernel, product, length);
    if (thread)
        PyEval_RestoreThread(thread);
}

static bool check_and_run(PyObject *name, PyObject *matrix_array, PyObject *given, PyObject *keys,
                          PyObject *out, bool add)
{
    const gf_kernel *kernel = find_kernel(name);
    Py_buffer matrix;
    if (!kernel || PyObject_GetBuffer(matrix_array, &matrix, PyBUF_ND) < 0)
        return false;

    Rows sources, targets;
    clear(&sources);
    clear(&targets);
    const bool valid =
        ((matrix.ndim == 2 && matrix.itemsize == 1) || REFUSE("the matrix must be 2-D uint8")) &&
        gather(&sources, given, keys, matrix.shape[1], false) &&
        gather(&targets, out, NULL, matrix.shape[0], true) &&
        check_targets(&targets, &sources, &matrix);
    if (valid) {
        const gf_product product = {matrix.buf,     targets.count,  sources.count,
                                    sources.starts, targets.starts, add};
        run(kernel, &product, targets.length);
    }
    release(&sources);
    release(&targets);
    PyBuffer_Release(&matrix);
    return valid;
}

static PyObject *multiply(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    (void)module;
    if (count != 5 && count != 6)
        return PyErr_Format(PyExc_TypeError, "takes kernel, matrix, sources, targets, add[, keys]");
    PyObject *const keys = count == 6 ? args[5] : NULL;
    const bool done = check_and_run(args[0], args[1], args[2], keys, args[3], args[4] == Py_True);
    return done ? Py_NewRef(Py_None) : NULL;
}

/* Whether a plain dict's keys, or a plain list's or tuple's items, are these very objects. */
static bool lists(PyObject *items, PyObject *known)
{
    if (!PyTuple_Check(known))
        return false;
    const Py_ssize_t size = PyTuple_GET_SIZE(known);
    PyObject **expected = PySequence_Fast_ITEMS(known), *key;
    if (PyList_CheckExact(items) || PyTuple_CheckExact(items))
        return Py_SIZE(items) == size &&
               (!size || !memcmp(PySequence_Fast_ITEMS(items), expected, size * sizeof *expected));
    if (!PyDict_CheckExact(items) || PyDict_GET_SIZE(items) != size)
        return false;
    for (Py_ssize_t position = 0; PyDict_Next(items, &position, &key, NULL);)
        if (key != *expected++)
            return false;
    return true;
}

static PyObject *repeat(PyObject *module, PyObject *const *args, Py_ssize_t count)
{
    (void)module;
    enum { GIVEN, WANTED, KEYS, MATRIX, PLAN_SIZE };
    if (count != 5)
        return PyErr_Format(PyExc_TypeError, "takes kernel, plan, sources, wanted, targets");
    if (!PyTuple_Check(args[1]) || PyTuple_GET_SIZE(args[1]) != PLAN_SIZE)
        Py_RETURN_FALSE;
    PyObject **plan = PySequence_Fast_ITEMS(args[1]);
    if (!lists(args[2], plan[GIVEN]) || !lists(args[3], plan[WANTED]))
        Py_RETURN_FALSE;
    const bool done = check_and_run(args[0], plan[MATRIX], args[2], plan[KEYS], args[4], false);
    return done ? Py_NewRef(Py_True) : NULL;
}

static PyObject *kernel_names(PyObject *module, PyObject *unused)
{
    (void)module, (void)unused;
    PyObject *names = PyTuple_New(kernel_count);
    for (size_t i = 0; names && i < kernel_count; i++) {
        PyObject *name = PyUnicode_FromString(kernels[i].name);
        if (!name || PyTuple_SetItem(names, i, name) < 0)
            Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"multiply", (PyCFunction)(void (*)(void))multiply, METH_FASTCALL, "A matrix times rows."},
    {"repeat", (PyCFunction)(void (*)(void))repeat, METH_FASTCALL, "Follows a plan, if it fits."},
    {"kernels", kernel_names, METH_NOARGS, "The kernels that this CPU runs, fastest first."},
    {0},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "strew.codec._gf", .m_size = -1, .m_methods = methods,
};

PyMODINIT_FUNC PyInit__gf(void)
{
    if (!kernel_count)
        kernel_count = gf_init(kernels);
    return PyModule_Create(&definition);
}
