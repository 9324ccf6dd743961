/* SPDX-License-Identifier: MIT */
/* Between lock.c and the two libraries that it is a part of. */
#ifndef NM_LOCK_H
#define NM_LOCK_H

#include <stdbool.h>

#include "control.h"

#pragma GCC visibility push(hidden)

/* The kinds of mark that the program has given to far pages. */
enum {
	NM_LOCKS = 1,
	NM_WIPES = 2,
	NM_NO_FORKS = 4,
	NM_NO_DUMPS = 8
};

extern unsigned int nm_marks;
extern bool nm_all_locked;

static inline void nm_note_mark(unsigned int kind)
{
	__atomic_or_fetch(&nm_marks, kind, __ATOMIC_RELEASE);
}

void nm_note_far(const void *start, size_t size);
int nm_mark(uintptr_t start, size_t size, enum netmalloc_mark which);
bool nm_has_lock(const void *start, size_t size);
long nm_raw_syscall(long number, long a, long b, long c, long d, long e,
		    long f);
int nm_kernel(long number, long a, long b, long c);
int nm_lock_call(long number, long a, long b, long c);

/* The heap library replaces these two. */
bool nm_may_be_far(uintptr_t start, size_t size);
long nm_other_syscall(long number, long a, long b, long c, long d, long e,
		      long f);

#pragma GCC visibility pop

/* Only the heap library has this: its madvise(), mlock() and their kin. */
int netmalloc_private_call(long number, long a, long b, long c);

#endif
