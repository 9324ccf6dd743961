/* SPDX-License-Identifier: MIT */
#ifndef NM_CONTROL_H
#define NM_CONTROL_H

#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <netmalloc_ioctl.h>

#define NM_PAGE 4096UL

#define LOAD(x) __atomic_load_n(&(x), __ATOMIC_ACQUIRE)
#define STORE(x, value) __atomic_store_n(&(x), value, __ATOMIC_RELEASE)
/* If @x is not @seen, this fails and updates @seen. */
#define REPLACE(x, seen, value)                                  \
	__atomic_compare_exchange_n(&(x), &(seen), value, false, \
				    __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE)

/* Raw calls here and below, so that none is a cancellation point. */
static inline int nm_open_device(void)
{
	long device = syscall(SYS_openat, AT_FDCWD, NETMALLOC_DEVICE,
			      O_RDWR | O_CLOEXEC);

	if (device < 0 &&
	    (errno == ENOENT || errno == ENODEV || errno == ENXIO))
		errno = ENOSYS;
	return (int)device;
}

/*
 * One ioctl on a descriptor of its own, since programs close descriptors that
 * they know nothing of.
 */
static inline int nm_control(unsigned long request, void *argument)
{
	int device = nm_open_device();
	long result;

	if (device < 0)
		return -1;
	result = syscall(SYS_ioctl, device, request, argument);
	syscall(SYS_close, device);
	return (int)result;
}

struct netmalloc_topic;
void nm_topic_detach(struct netmalloc_topic *topic);

/* From here on, moving pages beats copying them. */
#define NM_LARGE (32 * NM_PAGE)

/* As memcpy, but @from is about to be freed, so whole far pages just move. */
static inline void nm_move(void *to, void *from, size_t size)
{
	struct netmalloc_move move = { .to = (uintptr_t)to,
				       .from = (uintptr_t)from,
				       .size = size & -NM_PAGE };
	int before = errno;

	if (size < NM_LARGE || (move.to | move.from) % NM_PAGE ||
	    nm_control(NETMALLOC_IOC_MOVE, &move))
		move.size = 0;
	errno = before;
	memcpy((char *)to + move.size, (char *)from + move.size,
	       size - move.size);
}

#endif
