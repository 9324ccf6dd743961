/* SPDX-License-Identifier: MIT */
/*
 * Separate heaps for the components of one process. Link with -lnetmalloc-heap,
 * which also puts the ordinary malloc on far memory.
 *
 * No page holds objects of two heaps. free() and realloc() work on any heap's
 * objects, from any thread. Functions fail with NULL or -1, and set errno.
 */
#ifndef NETMALLOC_HEAP_H
#define NETMALLOC_HEAP_H

#include <stddef.h>

#include "netmalloc_ioctl.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Ordinary memory instead of far memory. */
#define NETMALLOC_HEAP_LOCAL 1U
/*
 * A thread that is inside one isolated heap gets SIGSEGV if it reads or writes
 * another. This catches bugs; it does not stop hostile code.
 */
#define NETMALLOC_HEAP_ISOLATED 2U

struct netmalloc_heap;

struct netmalloc_heap_stats {
	char name[64];
	__u64 allocated_bytes; /* in objects, counting those in thread caches */
	__u64 active_bytes; /* in the pages that hold them */
	__u64 mapped_bytes; /* of address space */
};

/*
 * EINVAL: unknown flags, or a name that is not 1 to 63 bytes long.
 * EEXIST: another heap has the name.
 * ENOTSUP: ISOLATED, but the machine has no memory protection keys.
 * ENOSPC: all 255 heaps, or all protection keys, are in use.
 */
struct netmalloc_heap *netmalloc_heap_create(const char *name,
					     unsigned int flags);

/* Frees every object in it. EBUSY: a thread is inside. */
int netmalloc_heap_destroy(struct netmalloc_heap *heap);

/* As malloc, from this heap, wherever the thread is. */
void *netmalloc_heap_alloc(struct netmalloc_heap *heap, size_t size);

/*
 * Until the matching leave, this thread's malloc and new use the heap. NULL
 * stands for the ordinary heap. EOVERFLOW: nested more than 32 deep.
 */
int netmalloc_heap_enter(struct netmalloc_heap *heap);
/* EINVAL: the thread is inside no heap. */
int netmalloc_heap_leave(void);

/* The heap whose memory ptr points into, or NULL. Takes no lock. */
struct netmalloc_heap *netmalloc_heap_of(const void *ptr);

/* Pass sizeof(*stats) as size. */
int netmalloc_heap_get_stats(struct netmalloc_heap *heap,
			     struct netmalloc_heap_stats *stats, size_t size);

/* NETMALLOC_EVICT or NETMALLOC_WILLNEED, for all of a far heap. */
int netmalloc_heap_advise(struct netmalloc_heap *heap, int advice);

#ifdef __cplusplus
}
#endif

#endif
