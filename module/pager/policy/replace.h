/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The replacement policy: which page leaves the window next? Plain C with no
 * locking, which also builds in user space.
 */
#ifndef NM_REPLACE_H
#define NM_REPLACE_H

#include <linux/list.h>
#include <linux/types.h>

/* The policy's queues. A use of a page does not count in the first two. */
enum nm_queue {
	NM_READAHEAD, /* It was read ahead, and waits for its scan. */
	NM_FAULTED, /* A thread has just faulted on it. */
	NM_PROBATION, /* It is evicted unless it is used again. */
	NM_MAIN, /* It was used again. */
	NM_QUEUES
};

struct nm_lru_item {
	struct list_head link;
	unsigned long index : 56; /* the page's index */
	/* Values from NM_QUEUES up are the caller's. */
	unsigned long queue : 8;
};

struct nm_replacer {
	struct list_head queue[NM_QUEUES]; /* oldest first */
	unsigned long length[NM_QUEUES];
	unsigned long window;
	unsigned long pool; /* the memory that the pool has taken from it */
	unsigned long extra_probation; /* what it has won from the main queue */
	unsigned long refaults; /* by read-ahead, not yet spent on checks */
	unsigned long evictions; /* since the clock last advanced */
	u16 clock;
	unsigned int since_readahead; /* the clock's ticks since the latest */
};

/* Says whether the page was used since it was last asked about. */
typedef bool nm_used_fn(struct nm_lru_item *item, void *context);

void nm_replacer_init(struct nm_replacer *policy, unsigned long window);
unsigned long nm_replacer_readahead_limit(const struct nm_replacer *policy);
void nm_replacer_add(struct nm_replacer *policy, struct nm_lru_item *item,
		     enum nm_queue queue);
void nm_replacer_put_back(struct nm_replacer *policy, struct nm_lru_item *item);
void nm_replacer_remove(struct nm_replacer *policy, struct nm_lru_item *item);
bool nm_replacer_needs_ageing(const struct nm_replacer *policy);
void nm_replacer_age(struct nm_replacer *policy, nm_used_fn *used,
		     void *context);
struct nm_lru_item *nm_replacer_pick(struct nm_replacer *policy,
				     nm_used_fn *used, void *context);
u16 nm_replacer_eviction_time(const struct nm_replacer *policy);
unsigned long nm_replacer_distance(const struct nm_replacer *policy,
				   u16 evicted_at);
enum nm_queue nm_replacer_page_in(struct nm_replacer *policy, u16 evicted_at,
				  bool read_ahead);

#endif
