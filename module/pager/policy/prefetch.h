/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The prefetch policy: which pages will one thread want next? Plain C with no
 * locking, which also builds in user space. Pages are named by their number.
 */
#ifndef NM_PREFETCH_H
#define NM_PREFETCH_H

#include <linux/types.h>

#define NM_HISTORY 16
#define NM_STREAMS 4
#define NM_RUNS 64U
#define NM_MAX_DEPTH 128

/* Faults that are a constant stride apart. */
struct nm_stream {
	long stride; /* 0 if this stream is unused */
	long last; /* its latest fault */
	long next; /* the first page not yet asked for */
	unsigned int depth;
	unsigned long used; /* the count of faults at its latest fault */
};

/* Faults that went forwards through neighbouring pages. */
struct nm_run {
	long next; /* the page after its latest fault */
	unsigned int used; /* the clock at that fault */
	u16 mapped; /* how many pages from @next on we may have mapped */
	u8 length; /* in faults */
	u8 period; /* the clock's ticks between its last two faults */
};

/* All zeros is the starting state. */
struct nm_prefetcher {
	long history[NM_HISTORY]; /* latest faults that were in no stream */
	unsigned int nr_unmatched;
	unsigned long faults;
	struct nm_stream streams[NM_STREAMS];
	struct nm_run runs[NM_RUNS];
	unsigned int clock; /* counts faults, and the steps of longer strides */
	unsigned int crowded_depth; /* in eighths of a page */
};

struct nm_plan {
	struct nm_stream *stream;
	long stride;
	long first; /* Fetch @count pages from here, @stride apart. */
	unsigned int count;
	unsigned int map; /* Map this many of the pages after the fault. */
};

bool nm_prefetch_plan(struct nm_prefetcher *state, long page, bool was_local,
		      bool sequential, unsigned long budget,
		      struct nm_plan *plan);
void nm_prefetch_issued(const struct nm_plan *plan, unsigned int count);

#endif
