// SPDX-License-Identifier: MIT
/*
 * Stands in for libnetmalloc under the heap library, with ordinary memory. What
 * never pages can then be timed on the real processor, without the module.
 */
#include <errno.h>
#include <stdint.h>
#include <sys/mman.h>

#include <netmalloc.h>

void *netmalloc_aligned(size_t alignment, size_t size)
{
	char *start = mmap(NULL, size + alignment, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	return start == MAP_FAILED ? NULL :
				     start + -(uintptr_t)start % alignment;
}

int netmalloc_set_window(size_t pages)
{
	return 0;
}

int netfree(void *ptr)
{
	errno = ENOSYS;
	return -1;
}

int netmalloc_advise(void *ptr, size_t size, int advice)
{
	errno = ENOSYS;
	return -1;
}
