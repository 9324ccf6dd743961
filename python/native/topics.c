// SPDX-License-Identifier: MIT
/*
 * A Port is a publisher or a subscriber. It closes only when its last reference
 * goes, so no thread can close the descriptor under another's call. A Loan is a
 * borrowed buffer, from the start of a borrow() block to its end.
 */
#include "native.h"

#include <poll.h>
#include <pthread.h>

#include <netmalloc_topic.h>

#include "control.h"

#define NO_ROOM \
	"no memory for the message, or this user is at the module's topic_user_limit"
#define BAD_PORT \
	"a topic's name is 1 to 255 bytes without control characters, and a depth is 1 to 65536"

struct port {
	PyObject ob_base;
	struct netmalloc_topic *topic;
};

struct loan {
	PyObject ob_base;
	struct nm_buffer *buffer; /* NULL once the loan has ended */
	PyObject *view; /* the memoryview that the program was given */
	unsigned long forks; /* their count when the loan began */
};

PyTypeObject *nm_loan_type;
static _Atomic unsigned long forks;

static void count_fork(void)
{
	forks++;
}

int nm_count_forks(void)
{
	if (!pthread_atfork(count_fork, NULL, NULL))
		return 0;
	PyErr_NoMemory();
	return -1;
}

/*
 * Ends the program's view, and returns the loan's reference to the buffer.
 *
 * We hold one reference to the view, and the name after "as" holds another.
 * With more, the view stays: torch.frombuffer() keeps such a reference in place
 * of an export. With an export, releasing fails, and the view stays too.
 */
static struct nm_buffer *end_loan(struct loan *loan)
{
	struct nm_buffer *buffer = loan->buffer;
	PyObject *view = loan->view;

	loan->buffer = NULL;
	loan->view = NULL;
	if (view && Py_REFCNT(view) <= 2) {
		Py_XDECREF(PyObject_CallMethod(view, "release", NULL));
		PyErr_Clear();
	}
	Py_XDECREF(view);
	return buffer;
}

static PyObject *loan_view(struct loan *loan, PyObject *unused)
{
	return Py_NewRef(loan->view ?: Py_None);
}

static PyObject *loan_drop(struct loan *loan, PyObject *unused)
{
	Py_XDECREF((PyObject *)end_loan(loan));
	return Py_NewRef(Py_None);
}

static void loan_dealloc(struct loan *loan)
{
	Py_XDECREF(loan->view);
	Py_XDECREF((PyObject *)loan->buffer);
	nm_free_object(&loan->ob_base);
}

static PyMethodDef loan_methods[] = {
	{ "view", (PyCFunction)loan_view, METH_NOARGS, NULL },
	{ "drop", (PyCFunction)loan_drop, METH_NOARGS, NULL },
	{ 0 },
};

static PyType_Slot loan_slots[] = {
	{ Py_tp_dealloc, loan_dealloc },
	{ Py_tp_methods, loan_methods },
	{ 0 },
};

PyType_Spec nm_loan_spec = {
	.name = "netmalloc._native.Loan",
	.basicsize = sizeof(struct loan),
	.flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION,
	.slots = loan_slots,
};

/* Takes a name, and for a subscriber also a depth. */
static PyObject *port_new(PyTypeObject *type, PyObject *args, PyObject *named)
{
	Py_ssize_t depth = -1;
	struct port *port;
	const char *name;

	if (!PyArg_ParseTuple(args, "s|O&", &name, nm_convert_size, &depth))
		return NULL;
	port = (struct port *)PyType_GenericAlloc(type, 0);
	if (!port)
		return NULL;
	if (depth < 0)
		WITHOUT_GIL(port->topic = netmalloc_topic_advertise(name));
	else
		WITHOUT_GIL(port->topic = netmalloc_topic_subscribe(
				    name, Py_MIN(depth, UINT_MAX)));
	if (port->topic)
		return &port->ob_base;
	nm_raise(
		"no memory for the topic, or this user is at the module's topic_user_limit",
		BAD_PORT);
	Py_DECREF(port);
	return NULL;
}

static void port_dealloc(struct port *port)
{
	if (port->topic)
		WITHOUT_GIL(nm_topic_detach(port->topic));
	nm_free_object(&port->ob_base);
}

static struct nm_buffer *borrow(struct port *port, Py_ssize_t size)
{
	struct nm_buffer *buffer = nm_buffer_new(NM_BORROWED);

	if (!buffer)
		return NULL;
	buffer->size = size;
	WITHOUT_GIL(
		buffer->address = netmalloc_topic_borrow(port->topic, size));
	if (buffer->address)
		return buffer;
	nm_raise(NO_ROOM, "a message is at most 16 GiB");
	Py_DECREF(buffer);
	return NULL;
}

/* Consumes the only reference to the buffer, which the module unmaps. */
static PyObject *publish(struct port *port, struct nm_buffer *buffer)
{
	void *message = buffer->address;
	int error;

	buffer->address = NULL;
	Py_DECREF(buffer);
	WITHOUT_GIL(error = netmalloc_topic_publish(port->topic, message));
	return error ? nm_raise(NO_ROOM, NULL) : Py_NewRef(Py_None);
}

static PyObject *port_send(struct port *port, PyObject *data)
{
	struct nm_buffer *buffer;
	Py_buffer view;

	/* It asks for no format, since NumPy's dates have none. */
	if (PyObject_GetBuffer(data, &view, PyBUF_INDIRECT))
		return NULL;
	buffer = borrow(port, view.len);
	if (buffer && PyBuffer_IsContiguous(&view, 'C'))
		WITHOUT_GIL(memcpy(buffer->address, view.buf, view.len));
	else if (buffer &&
		 PyBuffer_ToContiguous(buffer->address, &view, view.len, 'C'))
		Py_CLEAR(buffer);
	PyBuffer_Release(&view);
	return buffer ? publish(port, buffer) : NULL;
}

static PyObject *port_borrow(struct port *port, PyObject *wanted)
{
	struct loan *loan;
	Py_ssize_t size;

	if (!nm_convert_size(wanted, &size))
		return NULL;
	loan = (struct loan *)PyType_GenericAlloc(nm_loan_type, 0);
	if (!loan)
		return NULL;
	loan->forks = forks;
	loan->buffer = borrow(port, size);
	if (loan->buffer)
		loan->view = PyMemoryView_FromObject(&loan->buffer->ob_base);
	if (!loan->view)
		Py_CLEAR(loan);
	return (PyObject *)loan;
}

/*
 * Publishing takes the buffer away from every process that maps it. If an array
 * or a forked relative could still touch it, they keep it, and a copy goes out.
 */
static PyObject *port_publish(struct port *port, PyObject *args)
{
	struct nm_buffer *buffer;
	struct loan *loan;
	PyObject *result;

	if (!PyArg_ParseTuple(args, "O!", nm_loan_type, &loan))
		return NULL;
	buffer = end_loan(loan);
	if (!buffer)
		return PyErr_Format(PyExc_ValueError, "the loan has ended");
	if (Py_REFCNT(&buffer->ob_base) == 1 && loan->forks == forks)
		return publish(port, buffer);
	result = port_send(port, &buffer->ob_base);
	Py_DECREF(buffer);
	return result;
}

static const void *take(struct port *port, int milliseconds, size_t *size)
{
	struct pollfd ready = { .fd = netmalloc_topic_fd(port->topic),
				.events = POLLIN };
	const void *message = netmalloc_topic_take(port->topic, size);

	if (message || errno != EAGAIN || poll(&ready, 1, milliseconds) <= 0)
		return message;
	return netmalloc_topic_take(port->topic, size);
}

/* Gives None on a time-out or a signal, or if another taker was first. */
static PyObject *port_take(struct port *port, PyObject *args)
{
	struct nm_buffer *buffer;
	int milliseconds;
	PyObject *view;
	size_t size = 0;

	if (!PyArg_ParseTuple(args, "i", &milliseconds))
		return NULL;
	buffer = nm_buffer_new(NM_TAKEN);
	if (!buffer)
		return NULL;
	WITHOUT_GIL(buffer->address = (void *)take(port, milliseconds, &size));
	buffer->size = size;
	if (buffer->address)
		view = PyMemoryView_FromObject(&buffer->ob_base);
	else if (errno == EAGAIN || errno == EINTR)
		view = Py_NewRef(Py_None);
	else
		view = nm_raise(NO_ROOM, NULL);
	Py_DECREF(buffer);
	return view;
}

static PyObject *port_missed(struct port *port, PyObject *unused)
{
	long missed = netmalloc_topic_missed(port->topic);

	return missed < 0 ? nm_raise(NULL, NULL) : PyLong_FromLong(missed);
}

static PyObject *port_fileno(struct port *port, PyObject *unused)
{
	return PyLong_FromLong(netmalloc_topic_fd(port->topic));
}

static PyMethodDef port_methods[] = {
	{ "borrow", (PyCFunction)port_borrow, METH_O, NULL },
	{ "publish", (PyCFunction)port_publish, METH_VARARGS, NULL },
	{ "send", (PyCFunction)port_send, METH_O, NULL },
	{ "take", (PyCFunction)port_take, METH_VARARGS, NULL },
	{ "missed", (PyCFunction)port_missed, METH_NOARGS, NULL },
	{ "fileno", (PyCFunction)port_fileno, METH_NOARGS, NULL },
	{ 0 },
};

static PyType_Slot port_slots[] = {
	{ Py_tp_new, port_new },
	{ Py_tp_dealloc, port_dealloc },
	{ Py_tp_methods, port_methods },
	{ 0 },
};

PyType_Spec nm_port_spec = {
	.name = "netmalloc._native.Port",
	.basicsize = sizeof(struct port),
	.flags = Py_TPFLAGS_DEFAULT,
	.slots = port_slots,
};
