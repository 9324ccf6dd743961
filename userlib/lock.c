// SPDX-License-Identifier: MIT
/*
 * mlock and its kin, in place of libc's. To the kernel, far memory is a
 * device's mapping, which it does not lock. So these tell the module too.
 */
#include <stdio.h>
#include <sys/mman.h>

#include "lock.h"

#define EVERYTHING (1UL << 47)

unsigned int nm_marks;
bool nm_all_locked;
static bool ever_locked;
/* All that netmalloc() has returned lies between these. */
static uintptr_t lowest = UINTPTR_MAX, highest;

long nm_raw_syscall(long number, long a, long b, long c, long d, long e, long f)
{
	register long r10 asm("r10") = d, r8 asm("r8") = e, r9 asm("r9") = f;

	asm volatile("syscall"
		     : "+a"(number)
		     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
		     : "rcx", "r11", "memory");
	if ((unsigned long)number < -4095UL)
		return number;
	errno = (int)-number;
	return -1;
}

int nm_kernel(long number, long a, long b, long c)
{
	return (int)nm_raw_syscall(number, a, b, c, 0, 0, 0);
}

void nm_note_far(const void *start, size_t size)
{
	uintptr_t first = (uintptr_t)start & -NM_PAGE;
	uintptr_t last = ((uintptr_t)start + size - !!size) | (NM_PAGE - 1);
	uintptr_t seen = LOAD(lowest);

	while (first < seen && !REPLACE(lowest, seen, first))
		;
	seen = LOAD(highest);
	while (last > seen && !REPLACE(highest, seen, last))
		;
}

__attribute__((weak)) bool nm_may_be_far(uintptr_t start, size_t size)
{
	return size && start <= LOAD(highest) && start + size > LOAD(lowest);
}

int nm_mark(uintptr_t start, size_t size, enum netmalloc_mark which)
{
	struct netmalloc_range range = { start, size, which };

	return nm_control(NETMALLOC_IOC_MARK, &range);
}

bool nm_has_lock(const void *start, size_t size)
{
	int before = errno;
	bool locked = nm_mark((uintptr_t)start, size,
			      NETMALLOC_MARK_TEST_LOCK) &&
		      errno == EBUSY;

	errno = before;
	return locked;
}

static int fail(int error)
{
	errno = error;
	return -1;
}

/* A secret must not be taken for locked, so a lock fails if the module does. */
static int cannot_lock(void)
{
	dprintf(STDERR_FILENO,
		"netmalloc: cannot lock far memory: " NETMALLOC_DEVICE
		": %m\n");
	return fail(EAGAIN);
}

static int lock_far(uintptr_t start, size_t size)
{
	STORE(ever_locked, true);
	if (nm_may_be_far(start, size))
		nm_note_mark(NM_LOCKS);
	if (!nm_mark(start, size, NETMALLOC_MARK_LOCK))
		return 0;
	if (errno == ENOMEM || errno == EAGAIN)
		return -1;
	return nm_may_be_far(start, size) ? cannot_lock() : 0;
}

/* The system calls can give far memory even where the device is missing. */
static int lock_future(bool locks)
{
	if (!nm_mark(0, 0,
		     locks ? NETMALLOC_MARK_LOCK_FUTURE :
			     NETMALLOC_MARK_UNLOCK_FUTURE) ||
	    !locks)
		return 0;
	return access("/proc/netmalloc", F_OK) ? 0 : cannot_lock();
}

/* The kernel checks the call first, and brings the pages in last. */
static int lock_with_flags(const void *start, size_t size, unsigned int flags)
{
	if (nm_kernel(SYS_mlock2, (long)start, (long)size,
		      flags | MLOCK_ONFAULT) ||
	    lock_far((uintptr_t)start, size))
		return -1;
	return nm_kernel(SYS_mlock2, (long)start, (long)size, flags);
}

/* A sandbox may allow this call and not mlock2. */
static int lock(const void *start, size_t size)
{
	if ((uintptr_t)start + size >= (uintptr_t)start &&
	    lock_far((uintptr_t)start, size)) {
		/* The kernel says EPERM if no locking is allowed at all. */
		int error = errno;

		return nm_kernel(SYS_mlock, 0, 0, 0) ?: fail(error);
	}
	return nm_kernel(SYS_mlock, (long)start, (long)size, 0);
}

static int unlock_far(uintptr_t start, size_t size)
{
	if (!LOAD(ever_locked) ||
	    !nm_mark(start, size, NETMALLOC_MARK_UNLOCK) ||
	    !nm_may_be_far(start, size))
		return 0;
	return fail(EAGAIN);
}

static int unlock(const void *start, size_t size)
{
	return nm_kernel(SYS_munlock, (long)start, (long)size, 0) ?:
		       unlock_far((uintptr_t)start, size);
}

/* Later objects may be put in pages that we have, so MCL_FUTURE locks those. */
static int lock_all(int flags)
{
	bool valid = flags & (MCL_CURRENT | MCL_FUTURE);

	if (nm_kernel(SYS_mlockall, flags | (valid ? MCL_ONFAULT : 0), 0, 0))
		return -1;
	STORE(nm_all_locked, true);
	if (!lock_future(flags & MCL_FUTURE) && !lock_far(0, EVERYTHING))
		return nm_kernel(SYS_mlockall, flags, 0, 0);
	flags = errno;
	lock_future(false);
	return fail(flags);
}

static int unlock_all(void)
{
	if (nm_kernel(SYS_munlockall, 0, 0, 0))
		return -1;
	if (LOAD(nm_all_locked))
		lock_future(false);
	STORE(nm_all_locked, false);
	return unlock_far(0, EVERYTHING);
}

int nm_lock_call(long number, long a, long b, long c)
{
	switch (number) {
	case SYS_mlock:
		return lock((void *)a, b);
	case SYS_mlock2:
		return lock_with_flags((void *)a, b, c);
	case SYS_munlock:
		return unlock((void *)a, b);
	case SYS_mlockall:
		return lock_all((int)a);
	case SYS_munlockall:
		return unlock_all();
	default:
		return nm_kernel(number, a, b, c);
	}
}

/*
 * A program may have both libraries, in either order. The heap library must
 * then see these calls, because it unlocks what is freed.
 */
#pragma weak netmalloc_private_call

static int call(long number, long a, long b, long c)
{
	if (netmalloc_private_call)
		return netmalloc_private_call(number, a, b, c);
	return nm_lock_call(number, a, b, c);
}

int mlock(const void *start, size_t size)
{
	return call(SYS_mlock, (long)start, (long)size, 0);
}

int mlock2(const void *start, size_t size, unsigned int flags)
{
	return call(SYS_mlock2, (long)start, (long)size, flags);
}

int munlock(const void *start, size_t size)
{
	return call(SYS_munlock, (long)start, (long)size, 0);
}

int mlockall(int flags)
{
	return call(SYS_mlockall, flags, 0, 0);
}

int munlockall(void)
{
	return call(SYS_munlockall, 0, 0, 0);
}

__attribute__((weak)) long nm_other_syscall(long number, long a, long b, long c,
					    long d, long e, long f)
{
	return nm_raw_syscall(number, a, b, c, d, e, f);
}

/* This is syscall(), which some programs use for the calls above. */
long nm_by_number(long number, long a, long b, long c, long d, long e,
		  long f) asm("syscall");

long nm_by_number(long number, long a, long b, long c, long d, long e, long f)
{
	switch (number) {
	case SYS_madvise:
	case SYS_mlock:
	case SYS_mlock2:
	case SYS_munlock:
	case SYS_mlockall:
	case SYS_munlockall:
		return call(number, a, b, c);
	default:
		return nm_other_syscall(number, a, b, c, d, e, f);
	}
}
