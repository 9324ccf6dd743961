// SPDX-License-Identifier: MIT
/*
 * madvise, and the marks that go with an object. To the kernel, far memory is a
 * device's shared mapping, and it takes advice on that in another sense or not
 * at all. This gives advice the meaning that it has on glibc's heap.
 */
#include <sys/mman.h>

#include <netmalloc.h>

#include "heap.h"

static int kernel_advice(uintptr_t start, size_t size, int advice)
{
	return nm_kernel(SYS_madvise, (long)start, (long)size, advice);
}

/* Makes whole pages read as zero, without touching them. */
bool nm_wipe(void *start, size_t size)
{
	int before = errno,
	    advice = nm_is_far(start) ? MADV_REMOVE : MADV_DONTNEED;
	bool wiped = !kernel_advice((uintptr_t)start, size, advice);

	/* Older kernels want the mapping to be writable. */
	if (!wiped && errno == EACCES)
		wiped = !netmalloc_advise(start, size, NETMALLOC_DISCARD);
	errno = before;
	return wiped;
}

bool nm_is_locked(void *start, size_t size)
{
	return (LOAD(nm_marks) & NM_LOCKS) && nm_has_lock(start, size);
}

/* glibc unmaps a large object when it is freed, and its marks go with it. */
void nm_unmark(void *object, size_t size)
{
	uintptr_t start = (uintptr_t)object + -(uintptr_t)object % NM_PAGE;
	uintptr_t end = ((uintptr_t)object + size) & -NM_PAGE;
	unsigned int kinds = LOAD(nm_marks);
	int before = errno;

	if (start >= end)
		return;
	/* What was a secret must be gone before its pages may leave. */
	if (!LOAD(nm_all_locked) && nm_is_locked((void *)start, end - start) &&
	    nm_wipe((void *)start, end - start))
		nm_mark(start, end - start, NETMALLOC_MARK_UNLOCK);
	if (kinds & NM_WIPES)
		nm_mark(start, end - start, NETMALLOC_MARK_KEEP_ON_FORK);
	if (kinds & NM_NO_FORKS)
		nm_mark(start, end - start, NETMALLOC_MARK_FORK);
	if (kinds & NM_NO_DUMPS)
		nm_mark(start, end - start, NETMALLOC_MARK_DUMP);
	errno = before;
}

static int fail(int error)
{
	errno = error;
	return -1;
}

/* The two hints give the range mappings of its own. */
static int mark_mappings(uintptr_t start, size_t size,
			 enum netmalloc_mark which)
{
	if (kernel_advice(start, size, MADV_RANDOM) ||
	    kernel_advice(start, size, MADV_NORMAL))
		return -1;
	return nm_mark(start, size, which);
}

static int advise_far(uintptr_t start, size_t size, int advice)
{
	void *memory = (void *)start;

	switch (advice) {
	case MADV_DONTNEED:
	case MADV_FREE:
		if (nm_is_locked(memory, size))
			return fail(EINVAL);
		return nm_wipe(memory, size) ? 0 : fail(ENOMEM);
	case MADV_DONTNEED_LOCKED:
		return nm_wipe(memory, size) ? 0 : fail(ENOMEM);
	case MADV_WIPEONFORK:
		nm_note_mark(NM_WIPES);
		return nm_mark(start, size, NETMALLOC_MARK_WIPE_ON_FORK);
	case MADV_KEEPONFORK:
		return nm_mark(start, size, NETMALLOC_MARK_KEEP_ON_FORK);
	case MADV_DOFORK:
		return mark_mappings(start, size, NETMALLOC_MARK_FORK);
	case MADV_DODUMP:
		return mark_mappings(start, size, NETMALLOC_MARK_DUMP);
	case MADV_PAGEOUT:
	case MADV_COLD:
		if (nm_is_locked(memory, size))
			return fail(EINVAL);
		if (advice == MADV_PAGEOUT)
			netmalloc_advise(memory, size, NETMALLOC_EVICT);
		return 0;
	case MADV_WILLNEED:
		netmalloc_advise(memory, size, NETMALLOC_WILLNEED);
		return 0;
	case MADV_DONTFORK:
		nm_note_mark(NM_NO_FORKS);
		break;
	case MADV_DONTDUMP:
		nm_note_mark(NM_NO_DUMPS);
		break;
	}
	return kernel_advice(start, size, advice);
}

/* As the kernel does, it goes on past a gap and reports that at the end. */
int madvise(void *memory, size_t size, int advice)
{
	uintptr_t at = (uintptr_t)memory, end = at + size + -size % NM_PAGE;
	int before = errno, result = 0;
	uintptr_t stop;
	bool far;

	if (at % NM_PAGE || end <= at)
		return kernel_advice(at, size, advice);
	for (; at < end; at = stop) {
		stop = nm_pages_run(at, end, &far);
		if (!(far ? advise_far : kernel_advice)(at, stop - at, advice))
			continue;
		if (errno != ENOMEM)
			return -1;
		result = -1;
	}
	errno = result ? ENOMEM : before;
	return result;
}

bool nm_may_be_far(uintptr_t start, size_t size)
{
	bool far;

	return size && (nm_pages_run(start & -NM_PAGE, start + size, &far) <
				start + size ||
			far);
}

int netmalloc_private_call(long number, long a, long b, long c)
{
	if (number == SYS_madvise)
		return madvise((void *)a, b, (int)c);
	return nm_lock_call(number, a, b, c);
}

long nm_other_syscall(long number, long a, long b, long c, long d, long e,
		      long f)
{
	return nm_next.syscall(number, a, b, c, d, e, f);
}
