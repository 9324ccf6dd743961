/* SPDX-License-Identifier: MIT */
/* Writing to memory through a buffer that is registered with io_uring. */
#pragma once
#include <liburing.h>
#include <sys/utsname.h>

#include "far.h"

static inline bool registers_only_ordinary_memory(void)
{
	struct utsname system;

	uname(&system);
	return !strncmp(system.release, "6.1.", 4);
}

/*
 * Has the kernel fill the ring's first buffer. The source is a regular file,
 * because io_uring finishes a short read only from a file or a disk. A read
 * from /dev/zero ends early whenever another task wants the processor.
 */
static inline long read_fixed(struct io_uring *ring, char *to, size_t size,
			      uint64_t seed)
{
	int file = memfd_create("file", 0);
	struct io_uring_cqe *done;
	char *data = malloc(size);
	long result;

	must(data);
	fill(data, size, seed);
	must(write(file, data, size) == (ssize_t)size);
	free(data);
	io_uring_prep_read_fixed(io_uring_get_sqe(ring), file, to, size, 0, 0);
	must(io_uring_submit(ring) == 1 && !io_uring_wait_cqe(ring, &done));
	result = done->res;
	io_uring_cqe_seen(ring, done);
	close(file);
	return result;
}
