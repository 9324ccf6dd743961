/* SPDX-License-Identifier: MIT */
/*
 * netmalloc._native, the C half of the Python package. Its files, from the top:
 *
 *   module.c   lists what Python sees
 *   topics.c   publishers, subscribers and borrowed buffers
 *   numpy.c    the allocator of far_arrays()
 *   memory.c   the window, Buffer, advice, counters and errors
 *
 * It uses only the stable ABI, so one build serves Python 3.11 and later. Do
 * not use Py_RETURN_NONE: some later headers leave out the reference that 3.11
 * needs.
 */
#ifndef NM_NATIVE_H
#define NM_NATIVE_H

#define Py_LIMITED_API 0x030b0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>
#include <stdlib.h>

/*
 * Far memory, or a message. Only the end of the object frees its memory.
 * Counting exports would not be enough: numpy.ndarray(buffer=...) ends its
 * export at once, and keeps just a reference.
 */
struct nm_buffer {
	PyObject ob_base;
	void *address;
	Py_ssize_t size;
	enum nm_buffer_kind {
		NM_FAR,
		NM_BORROWED,
		NM_TAKEN
	} kind;
};

extern PyTypeObject *nm_buffer_type, *nm_loan_type;
extern PyType_Spec nm_buffer_spec, nm_loan_spec, nm_port_spec;

/* topics.c */
int nm_count_forks(void);

/* numpy.c */
PyObject *nm_set_handler(PyObject *module, PyObject *args);

/* memory.c */
PyObject *nm_raise(const char *no_memory, const char *invalid);
int nm_convert_size(PyObject *object, void *size);
int nm_prepare_window(void);
struct nm_buffer *nm_buffer_new(enum nm_buffer_kind kind);
void nm_free_object(PyObject *self);
PyObject *nm_set_window(PyObject *module, PyObject *args);
PyObject *nm_advise(PyObject *module, PyObject *args);
PyObject *nm_stats(PyObject *module, PyObject *unused);

/* Runs a statement without the GIL. It keeps the statement's errno. */
#define WITHOUT_GIL(statement)                               \
	do {                                                 \
		PyThreadState *state_ = PyEval_SaveThread(); \
		statement;                                   \
		PyEval_RestoreThread(state_);                \
	} while (0)

#endif
