// SPDX-License-Identifier: MIT
/* What Python sees of the extension. _native.pyi describes each name. */
#include "native.h"

static PyMethodDef functions[] = {
	{ "set_window", nm_set_window, METH_VARARGS, NULL },
	{ "set_handler", nm_set_handler, METH_VARARGS, NULL },
	{ "advise", nm_advise, METH_VARARGS, NULL },
	{ "stats", nm_stats, METH_NOARGS, NULL },
	{ 0 },
};

static struct PyModuleDef definition = {
	.m_base = PyModuleDef_HEAD_INIT,
	.m_name = "netmalloc._native",
	.m_size = -1,
	.m_methods = functions,
};

/* The type is never freed, as objects may outlive the module. */
static bool add_type(PyObject *module, PyType_Spec *spec, PyTypeObject **type)
{
	*type = (PyTypeObject *)PyType_FromSpec(spec);
	return *type && !PyModule_AddType(module, *type);
}

PyMODINIT_FUNC PyInit__native(void)
{
	PyObject *module = PyModule_Create(&definition);
	PyTypeObject *port_type;

	if (module && add_type(module, &nm_buffer_spec, &nm_buffer_type) &&
	    add_type(module, &nm_loan_spec, &nm_loan_type) &&
	    add_type(module, &nm_port_spec, &port_type) && !nm_count_forks())
		return module;
	Py_XDECREF(module);
	return NULL;
}
