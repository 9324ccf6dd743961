// SPDX-License-Identifier: MIT
/* libnetmalloc: a thin wrapper, with no dependencies. */
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>

#include <netmalloc.h>

#include "lock.h"

/* From here on, wasting part of a page beats touching it. */
#define CALLOC_WHOLE_PAGES (16 * NM_PAGE)

/* The system call is absent, or a seccomp filter forbids it. */
static bool was_refused(long result)
{
	return result == -1 && (errno == ENOSYS || errno == EPERM);
}

static void *noted(void *ptr, size_t size)
{
	nm_note_far(ptr, size);
	return ptr;
}

static void *allocate_by_device(size_t alignment, size_t size)
{
	struct netmalloc_region region = { .size = size,
					   .alignment = alignment };

	if (nm_control(NETMALLOC_IOC_ALLOC, &region))
		return NULL;
	return noted((void *)(uintptr_t)region.address, size);
}

void *netmalloc(size_t size)
{
	int before = errno;
	long result = syscall(NETMALLOC_NR_ALLOC, size);

	if (!was_refused(result))
		return result == -1 ? NULL : noted((void *)result, size);
	errno = before;
	return allocate_by_device(0, size);
}

int netfree(void *ptr)
{
	struct netmalloc_region region = { .address = (uintptr_t)ptr };
	int before = errno;
	long result = ptr ? syscall(NETMALLOC_NR_FREE, ptr) : 0;

	if (!was_refused(result))
		return (int)result;
	errno = before;
	return nm_control(NETMALLOC_IOC_FREE, &region);
}

void *netmalloc_aligned(size_t alignment, size_t size)
{
	if (!alignment || (alignment & (alignment - 1))) {
		errno = EINVAL;
		return NULL;
	}
	if (alignment <= 16 ||
	    (alignment <= NM_PAGE && size && !(size % NM_PAGE)))
		return netmalloc(size);
	return allocate_by_device(alignment, size);
}

void *netcalloc(size_t count, size_t size)
{
	size_t bytes, head, tail;
	char *ptr;

	if (__builtin_mul_overflow(count, size, &bytes) ||
	    bytes > PTRDIFF_MAX) {
		errno = ENOMEM;
		return NULL;
	}
	if (bytes >= CALLOC_WHOLE_PAGES)
		bytes += -bytes % NM_PAGE;
	ptr = netmalloc(bytes);
	if (!ptr)
		return NULL;

	/* Only pages that it shares with its neighbours can hold old bytes. */
	head = -(uintptr_t)ptr % NM_PAGE;
	if (head > bytes)
		head = bytes;
	tail = (bytes - head) % NM_PAGE;
	memset(ptr, 0, head);
	memset(ptr + bytes - tail, 0, tail);
	return ptr;
}

void *netrealloc(void *ptr, size_t size)
{
	struct netmalloc_region old = { .address = (uintptr_t)ptr };
	void *moved = NULL;

	if (!ptr)
		return netmalloc(size);
	if (nm_control(NETMALLOC_IOC_SIZE, &old))
		return NULL;
	if (size <= old.size && size >= old.size / 2)
		return ptr;
	/* Room to spare makes the moves of a growing object rare. */
	if (size > old.size && size >= NM_LARGE &&
	    size - old.size < old.size / 4)
		moved = netmalloc((old.size + old.size / 4 + NM_PAGE) &
				  -NM_PAGE);
	moved = moved ?: netmalloc(size);
	/* A secret must not move to pages that can leave. */
	if (moved && nm_has_lock(ptr, old.size) &&
	    mlock2(moved, size, MLOCK_ONFAULT)) {
		netfree(moved);
		moved = NULL;
		errno = ENOMEM;
	}
	if (!moved)
		return size <= old.size ? ptr : NULL;
	nm_move(moved, ptr, size < old.size ? size : old.size);
	netfree(ptr);
	return moved;
}

int netmalloc_set_window(size_t pages)
{
	__u64 value = pages;

	return nm_control(NETMALLOC_IOC_SET_WINDOW, &value);
}

long netmalloc_get_window(void)
{
	__u64 value;

	return nm_control(NETMALLOC_IOC_GET_WINDOW, &value) ? -1 : (long)value;
}

int netmalloc_set_compression(int on)
{
	__u64 value = (__u64)on;

	return nm_control(NETMALLOC_IOC_COMPRESS, &value);
}

int netmalloc_get_stats(struct netmalloc_stats *stats, size_t size)
{
	if (size > _IOC_SIZEMASK) {
		errno = EINVAL;
		return -1;
	}
	return nm_control((NETMALLOC_IOC_STATS & ~IOCSIZE_MASK) |
				  size << IOCSIZE_SHIFT,
			  stats);
}

int netmalloc_advise(void *ptr, size_t size, int advice)
{
	struct netmalloc_range range = { .address = (uintptr_t)ptr,
					 .size = size,
					 .advice = (__u64)advice };

	return nm_control(NETMALLOC_IOC_ADVISE, &range);
}
