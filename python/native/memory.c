// SPDX-License-Identifier: MIT
/* The process's far memory: its window, buffers, advice and counters. */
#include "native.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include <netmalloc.h>

#include "control.h"
#include "sizes.h"

#define NOT_LOADED \
	"the netmalloc module is not loaded: run 'sudo netmalloc load HOST:PORT'"

PyTypeObject *nm_buffer_type;

/* The GIL guards these. A child inherits them, as it does the window itself. */
static struct nm_window chosen; /* 0 bytes until there is a choice */
static ino_t configured_device;

static const char *explain(int error)
{
	switch (error) {
	case ENOSYS:
		return NOT_LOADED;
	case ENOTTY:
		return "the loaded netmalloc module is too old for this";
	case EIO:
		return "the store could not take or give a page";
	case ENOSPC:
		return "this user has too many topics on this machine";
	case EOPNOTSUPP:
		return "the netmalloc module was loaded with topics=off";
	default:
		return strerror(error);
	}
}

/* Raises errno. The texts say what ENOMEM and EINVAL mean for this call. */
PyObject *nm_raise(const char *no_memory, const char *invalid)
{
	int error = errno;
	PyObject *arguments;

	if (error == ENOMEM)
		return PyErr_Format(PyExc_MemoryError, "%s",
				    no_memory ?: "the kernel is out of memory");
	if (invalid &&
	    (error == EINVAL || error == ENAMETOOLONG || error == EMSGSIZE))
		return PyErr_Format(PyExc_ValueError, "%s", invalid);
	arguments = Py_BuildValue("is", error, explain(error));
	if (arguments)
		PyErr_SetObject(PyExc_OSError, arguments);
	Py_XDECREF(arguments);
	return NULL;
}

/* For "O&". A number too large for any allocation becomes the largest. */
int nm_convert_size(PyObject *object, void *size)
{
	Py_ssize_t number = PyNumber_AsSsize_t(object, NULL);

	*(Py_ssize_t *)size = number;
	if (number < 0 && !PyErr_Occurred())
		PyErr_SetString(PyExc_ValueError, "a size cannot be negative");
	return number >= 0;
}

static int apply_window(const struct nm_window *window)
{
	if (!nm_apply_window(window))
		return 0;
	nm_raise(NULL, NULL);
	return -1;
}

/* netmalloc run puts its settings in the environment, so they stay in force. */
static int configure(void)
{
	const char *compress = getenv(NM_ENV_COMPRESS) ?: "1", *why = NULL;
	struct nm_window window = chosen;

	if (!window.bytes)
		why = nm_parse_window(getenv(NM_ENV_LOCAL), &window);
	if (why) {
		PyErr_Format(PyExc_ValueError, NM_ENV_LOCAL ": %s", why);
		return -1;
	}
	if (!nm_apply_compression(compress))
		return apply_window(&window);
	nm_raise(NULL, NM_ENV_COMPRESS ": " NM_COMPRESS_RULE);
	return -1;
}

/*
 * Gives the process its window and pool, once for each load of the module. The
 * module can be reloaded while we hold no far memory, and then has a new
 * device.
 */
int nm_prepare_window(void)
{
	struct stat device = { 0 };

	if (!stat(NETMALLOC_DEVICE, &device) &&
	    device.st_ino == configured_device)
		return 0;
	if (configure())
		return -1;
	configured_device = device.st_ino;
	return 0;
}

PyObject *nm_set_window(PyObject *module, PyObject *args)
{
	struct nm_window window, before = chosen;
	const char *text, *why;

	if (!PyArg_ParseTuple(args, "s", &text))
		return NULL;
	why = nm_parse_window(text, &window);
	if (why)
		return PyErr_Format(PyExc_ValueError, "bad window %R: %s",
				    PyTuple_GetItem(args, 0), why);
	chosen = window;
	if (!nm_prepare_window() && !apply_window(&window))
		return Py_NewRef(Py_None);
	chosen = before;
	return NULL;
}

struct nm_buffer *nm_buffer_new(enum nm_buffer_kind kind)
{
	struct nm_buffer *buffer =
		(struct nm_buffer *)PyType_GenericAlloc(nm_buffer_type, 0);

	if (buffer)
		buffer->kind = kind;
	return buffer;
}

static PyObject *buffer_new(PyTypeObject *type, PyObject *args, PyObject *named)
{
	static char *names[] = { "size", NULL };
	struct nm_buffer *buffer;
	Py_ssize_t size;

	if (!PyArg_ParseTupleAndKeywords(args, named, "O&:Buffer", names,
					 nm_convert_size, &size) ||
	    nm_prepare_window())
		return NULL;
	buffer = nm_buffer_new(NM_FAR);
	if (!buffer)
		return NULL;
	buffer->size = size;
	WITHOUT_GIL(buffer->address = netcalloc(1, size));
	if (buffer->address)
		return &buffer->ob_base;
	nm_raise("the store is full, or smaller than the buffer", NULL);
	Py_DECREF(buffer);
	return NULL;
}

/* The last step of freeing an object of any of our types. */
void nm_free_object(PyObject *self)
{
	PyTypeObject *type = Py_TYPE(self);

	PyObject_Free(self);
	Py_DECREF(type);
}

/* munmap() releases a message, even after its topic has closed. */
static void buffer_dealloc(struct nm_buffer *buffer)
{
	if (buffer->address && buffer->kind == NM_FAR)
		WITHOUT_GIL(netfree(buffer->address));
	else if (buffer->address)
		munmap(buffer->address, buffer->size ?: 1);
	nm_free_object(&buffer->ob_base);
}

static int buffer_export(struct nm_buffer *buffer, Py_buffer *view, int flags)
{
	return PyBuffer_FillInfo(view, &buffer->ob_base, buffer->address,
				 buffer->size, buffer->kind == NM_TAKEN, flags);
}

static Py_ssize_t buffer_length(struct nm_buffer *buffer)
{
	return buffer->size;
}

PyType_Spec nm_buffer_spec = {
	.name = "netmalloc.Buffer",
	.basicsize = sizeof(struct nm_buffer),
	.flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
	.slots =
		(PyType_Slot[]){
			{ Py_tp_doc,
			  "Buffer(size)\n--\n\n"
			  "So many bytes of far memory, which begin as zeros.\n\n"
			  "Use it through memoryview(), or anything else that takes a buffer.\n"
			  "The memory is freed when the buffer and all its views are gone." },
			{ Py_tp_new, buffer_new },
			{ Py_tp_dealloc, buffer_dealloc },
			{ Py_bf_getbuffer, buffer_export },
			{ Py_sq_length, buffer_length },
			{ 0 },
		},
};

/* Gives the bytes from the lowest item of a view to its highest. */
static size_t find_span(const Py_buffer *view, char **start)
{
	size_t size = view->itemsize;

	*start = view->buf;
	if (!view->len || !view->strides)
		return view->len;
	for (int axis = 0; axis < view->ndim; axis++) {
		Py_ssize_t reach = (view->shape[axis] - 1) *
				   view->strides[axis];

		if (reach < 0)
			*start += reach;
		size += labs(reach);
	}
	return size;
}

PyObject *nm_advise(PyObject *module, PyObject *args)
{
	PyObject *object;
	Py_buffer view;
	int advice, error;
	char *start;
	size_t size;

	if (!PyArg_ParseTuple(args, "Oi", &object, &advice) ||
	    PyObject_GetBuffer(object, &view, PyBUF_STRIDES))
		return NULL;
	size = find_span(&view, &start);
	WITHOUT_GIL(error = netmalloc_advise(start, size, advice));
	if (error)
		nm_raise(
			advice == NETMALLOC_KEEP ?
				"the pages to keep do not fit the window" :
				NULL,
			"this is not far memory; an array is far only if it is large and was made inside far_arrays()");
	PyBuffer_Release(&view);
	return error ? NULL : Py_NewRef(Py_None);
}

/* The fields of struct netmalloc_stats, in order. */
static const char *const counters[] = {
	"window",     "resident",	  "peak_resident",   "stored",
	"areas",      "regions",	  "allocated_bytes", "faults",
	"waits",      "failed_faults",	  "pages_in",	     "pages_out",
	"reads",      "writes",		  "evictions",	     "filled",
	"prefetched", "prefetch_hits",	  "prefetch_wasted", "shrunk",
	"pooled",     "pool_size",	  "peak_pool_size",  "pool_hits",
	"compressed", "compressed_bytes", "incompressible",
};
#define COUNTERS (sizeof(counters) / sizeof(*counters))
_Static_assert(COUNTERS * sizeof(__u64) == sizeof(struct netmalloc_stats),
	       "each counter needs a name");

PyObject *nm_stats(PyObject *module, PyObject *unused)
{
	union {
		struct netmalloc_stats fields;
		__u64 values[COUNTERS];
	} stats;
	PyObject *result, *value;

	if (nm_prepare_window())
		return NULL;
	if (netmalloc_get_stats(&stats.fields, sizeof(stats)))
		return nm_raise(NULL, NULL);
	result = PyDict_New();
	for (size_t i = 0; result && i < COUNTERS; i++) {
		value = PyLong_FromUnsignedLongLong(stats.values[i]);
		if (!value || PyDict_SetItemString(result, counters[i], value))
			Py_CLEAR(result);
		Py_XDECREF(value);
	}
	return result;
}
