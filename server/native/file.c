// SPDX-License-Identifier: MIT
/*
 * Slots, read and written through system calls. Through a mapping, a file on a
 * disk would be read a page at a time, and even before a page is overwritten.
 */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "table.h"

/* Returns how many of the slots follow on from the first, which is counted. */
uint32_t nm_run_length(const uint32_t *slots, uint32_t count)
{
	uint32_t length = 1;

	while (length < count && slots[length] == slots[0] + length)
		length++;
	return length;
}

static int by_number(const void *a, const void *b)
{
	uint32_t x = *(const uint32_t *)a, y = *(const uint32_t *)b;

	return (x > y) - (x < y);
}

/* Slots in order make long runs, and each run takes one system call. */
void nm_sort_slots(uint32_t *slots, uint64_t count)
{
	qsort(slots, count, sizeof(*slots), by_number);
}

static off_t offset_of(const struct table *table, uint32_t slot)
{
	return (off_t)(table->offset + slot * PAGE);
}

static bool transfer(const struct table *table, bool write,
		     const uint32_t *slots, uint32_t count, char *pages)
{
	size_t done = 0, size;
	ssize_t moved;
	off_t at;

	for (; done < count * PAGE; done += moved) {
		size = nm_run_length(slots + done / PAGE, count - done / PAGE) *
			       PAGE -
		       done % PAGE;
		at = offset_of(table, slots[done / PAGE]) +
		     (off_t)(done % PAGE);
		moved = write ? pwrite(table->file, pages + done, size, at) :
				pread(table->file, pages + done, size, at);
		if (moved <= 0) {
			*table->error = moved ? errno : ENODATA;
			return false;
		}
	}
	return true;
}

bool nm_file_read(const struct table *table, const uint32_t *slots,
		  uint32_t count, char *pages)
{
	uint32_t run;

	/* The disk can then work on all the runs at once. */
	if (nm_run_length(slots, count) < count) {
		for (uint32_t n = 0; n < count; n += run) {
			run = nm_run_length(slots + n, count - n);
			posix_fadvise(table->file, offset_of(table, slots[n]),
				      (off_t)(run * PAGE), POSIX_FADV_WILLNEED);
		}
	}
	return transfer(table, false, slots, count, pages);
}

bool nm_file_write(const struct table *table, const uint32_t *slots,
		   uint32_t count, const char *pages)
{
	return transfer(table, true, slots, count, (char *)pages);
}
