// SPDX-License-Identifier: MIT
/*
 * The allocator of far_arrays(). NumPy keeps with each array the allocator that
 * made it, and may call it with or without the GIL.
 *
 * NumPy does not reliably say how large a block is when it frees or resizes it,
 * so the address tells the two kinds apart. A far block starts on a page
 * boundary. A local block never does, and has a header just below its start.
 */
#include "native.h"

#include <stdatomic.h>

#include <netmalloc.h>

#include "control.h"

#define SMALLEST_FAR (64UL << 10)
#define CACHE_SLOTS 4
#define LARGEST_CACHED (2UL << 20)

struct header {
	void *allocation;
	size_t size;
};

/*
 * Loops make the same temporaries again and again, and new far pages cost a
 * fault. So a few freed blocks are kept while any far_arrays() is open. A slot
 * holds a block's address plus its number of pages, or 0.
 */
static _Atomic uintptr_t cache[CACHE_SLOTS];
static atomic_uint next_slot, open_contexts;

static bool is_far(const void *block)
{
	return !((uintptr_t)block % NM_PAGE);
}

/* netmalloc() gives such a size page aligned, and full of zeros. */
static size_t whole_pages(size_t size)
{
	return size > PTRDIFF_MAX ? size : size + -size % NM_PAGE;
}

static void replace_cached(unsigned int slot, uintptr_t entry)
{
	netfree((void *)(atomic_exchange(&cache[slot], entry) & -NM_PAGE));
}

static void *take_cached(size_t size)
{
	for (unsigned int slot = 0; slot < CACHE_SLOTS; slot++) {
		uintptr_t entry = cache[slot];

		if (entry % NM_PAGE == size / NM_PAGE &&
		    atomic_compare_exchange_strong(&cache[slot], &entry, 0))
			return (void *)(entry & -NM_PAGE);
	}
	return NULL;
}

static bool add_to_cache(void *block)
{
	struct netmalloc_region region = { .address = (uintptr_t)block };
	unsigned int slot = 0;

	if (!open_contexts || nm_control(NETMALLOC_IOC_SIZE, &region) ||
	    region.size > LARGEST_CACHED ||
	    netmalloc_advise(block, region.size, NETMALLOC_NORMAL))
		return false;
	while (slot < CACHE_SLOTS && cache[slot])
		slot++;
	replace_cached(slot < CACHE_SLOTS ? slot : next_slot++ % CACHE_SLOTS,
		       region.address + region.size / NM_PAGE);
	return true;
}

static void *allocate_local(size_t size)
{
	struct header *header = malloc(2 * sizeof(*header) + size);
	void *allocation = header;

	if (!header)
		return NULL;
	header += is_far(header + 1);
	*header = (struct header){ allocation, size };
	return header + 1;
}

static void *allocate(void *context, size_t size)
{
	if (size < SMALLEST_FAR)
		return allocate_local(size);
	return take_cached(whole_pages(size)) ?: netmalloc(whole_pages(size));
}

static void *allocate_zeros(void *context, size_t count, size_t size)
{
	void *block;

	if (__builtin_mul_overflow(count, size, &size))
		return NULL;
	if (size >= SMALLEST_FAR)
		return netmalloc(whole_pages(size));
	block = allocate_local(size);
	return block ? memset(block, 0, size) : NULL;
}

static void release(void *context, void *block, size_t unreliable_size)
{
	if (!is_far(block))
		free(((struct header *)block)[-1].allocation);
	else if (!add_to_cache(block))
		netfree(block);
}

static void *resize(void *context, void *block, size_t size)
{
	size_t kept = size;
	void *moved;

	if (!block)
		return allocate(context, size);
	if (is_far(block) && size >= SMALLEST_FAR)
		return netrealloc(block, whole_pages(size));
	if (!is_far(block))
		kept = Py_MIN(size, ((struct header *)block)[-1].size);
	moved = allocate(context, size);
	if (moved) {
		memcpy(moved, block, kept);
		release(context, block, 0);
	}
	return moved;
}

/*
 * An extension that includes NumPy 1's headers cannot load beside NumPy 2, and
 * needs NumPy to be built. So we declare the little that we use, which is the
 * same in both: PyDataMem_Handler, and three entries of the table of functions.
 */
static struct {
	char name[127];
	uint8_t version;
	void *context;
	void *(*malloc)(void *context, size_t size);
	void *(*calloc)(void *context, size_t count, size_t size);
	void *(*realloc)(void *context, void *block, size_t size);
	void (*free)(void *context, void *block, size_t size);
} handler = { "netmalloc", 1, NULL, allocate, allocate_zeros, resize, release };

enum {
	ABI_VERSION = 0,
	FEATURE_VERSION = 211,
	SET_HANDLER = 304
};
#define FEATURES_OF_1_22 0xf

union function {
	unsigned int (*version)(void);
	PyObject *(*set_handler)(PyObject *handler);
};

/* Takes NumPy's table, and an earlier result or else None for our handler. */
PyObject *nm_set_handler(PyObject *module, PyObject *args)
{
	PyObject *capsule, *wanted, *ours, *previous;
	const union function *numpy;

	if (!PyArg_ParseTuple(args, "OO", &capsule, &wanted))
		return NULL;
	numpy = PyCapsule_GetPointer(capsule, NULL);
	if (!numpy)
		return NULL;
	if (numpy[ABI_VERSION].version() >> 24 > 2 ||
	    numpy[FEATURE_VERSION].version() < FEATURES_OF_1_22)
		return PyErr_Format(
			PyExc_ImportError,
			"far_arrays() needs NumPy from 1.22 to 2.x");
	if (wanted != Py_None) {
		open_contexts--;
		for (unsigned int slot = 0; slot < CACHE_SLOTS; slot++)
			replace_cached(slot, 0);
		return numpy[SET_HANDLER].set_handler(wanted);
	}
	if (nm_prepare_window())
		return NULL;
	ours = PyCapsule_New(&handler, "mem_handler", NULL);
	previous = ours ? numpy[SET_HANDLER].set_handler(ours) : NULL;
	Py_XDECREF(ours);
	open_contexts += !!previous;
	return previous;
}
