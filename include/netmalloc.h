/* SPDX-License-Identifier: MIT */
/*
 * Far memory. Link with -lnetmalloc.
 *
 * Functions that return a pointer fail with NULL, the others with -1, and set
 * errno. ENOSYS means that the module is not loaded. All are thread-safe.
 */
#ifndef NETMALLOC_H
#define NETMALLOC_H

#include <stddef.h>

#include "netmalloc_ioctl.h"

#ifdef __cplusplus
extern "C" {
#endif

/* As malloc: 16-byte aligned, and size 0 gives a unique pointer. */
void *netmalloc(size_t size);
void *netcalloc(size_t count, size_t size);
/* Size 0 is a size like any other. On failure ptr stays valid. */
void *netrealloc(void *ptr, size_t size);
/* EINVAL: ptr is neither NULL nor the start of a live allocation. */
int netfree(void *ptr);

/* EINVAL: alignment is not a power of two. */
void *netmalloc_aligned(size_t alignment, size_t size);

/* Pages that this process keeps locally: at least 2, or 0 for the default. */
int netmalloc_set_window(size_t pages);
long netmalloc_get_window(void);

/* 1 lets part of the window hold compressed pages, and 0 ends that. */
int netmalloc_set_compression(int on);

/* Pass sizeof(*stats) as size. */
int netmalloc_get_stats(struct netmalloc_stats *stats, size_t size);

/* advice is an enum netmalloc_advice. */
int netmalloc_advise(void *ptr, size_t size, int advice);

#ifdef __cplusplus
}
#endif

#endif
