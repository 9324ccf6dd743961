// SPDX-License-Identifier: MIT
/* The functions that ours hide: the next library's, glibc's and jemalloc's. */
#include <dlfcn.h>
#include <gnu/lib-names.h>

#include "heap.h"

/* These four serve until the constructor has run. */
static void *early_mmap(void *at, size_t size, int protection, int flags,
			int file, off_t offset)
{
	return (void *)nm_raw_syscall(SYS_mmap, (long)at, (long)size,
				      protection, flags, file, offset);
}

static int early_munmap(void *start, size_t size)
{
	return nm_kernel(SYS_munmap, (long)start, (long)size, 0);
}

static void *early_malloc(size_t size)
{
	return mallocx(size, 0) ?: (errno = ENOMEM, NULL);
}

static void early_free(void *ptr)
{
	dallocx(ptr, 0);
}

struct nm_next nm_next = { nm_raw_syscall, early_mmap, early_munmap };
struct nm_jemalloc nm_jemalloc = { early_malloc, early_free };

/* A library's constructor may run before ours, so this looks on first use. */
const struct nm_glibc *nm_glibc(void)
{
	static struct nm_glibc found;
	static bool ready;
	void *library;

	if (LOAD(ready))
		return &found;
	library = dlopen(LIBC_SO, RTLD_LAZY | RTLD_NOLOAD);
	STORE(found.free, dlsym(library, "free"));
	STORE(found.realloc, dlsym(library, "realloc"));
	STORE(found.usable_size, dlsym(library, "malloc_usable_size"));
	STORE(found.info, dlsym(library, "mallinfo2"));
	STORE(ready, true);
	return &found;
}

void nm_find_hidden(void)
{
	/* Its malloc() is faster than its mallocx(). */
	void *library = dlopen("libjemalloc.so.2", RTLD_LAZY | RTLD_NOLOAD);
	struct nm_jemalloc fast = { library ? dlsym(library, "malloc") : NULL,
				    library ? dlsym(library, "free") : NULL };
	struct nm_next next = { dlsym(RTLD_NEXT, "syscall"),
				dlsym(RTLD_NEXT, "mmap"),
				dlsym(RTLD_NEXT, "munmap") };

	if (fast.malloc && fast.free)
		nm_jemalloc = fast;
	if (next.syscall && next.mmap && next.munmap)
		nm_next = next;
	nm_glibc();
}
