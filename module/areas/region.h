/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The region allocator: two-level segregated fit over addresses that it never
 * touches. Plain C with no locking, which also builds in user space.
 */
#ifndef NM_REGION_H
#define NM_REGION_H

#include <linux/list.h>
#include <linux/types.h>

#define NM_GRANULE 16UL
#define NM_REGION_MAX (1UL << 47)
#define NM_FIT_LEVELS 44
#define NM_FIT_STEPS 16

/* A span is the allocator's view of an area: addresses covered by regions. */
struct nm_span {
	unsigned long start, end;
	struct list_head regions; /* in address order; no two free in a row */
	unsigned long live;
	bool retired; /* its free regions are never handed out */
};

struct nm_region {
	unsigned long start;
	unsigned long size : 63;
	unsigned long live : 1;
	struct nm_span *span;
	struct list_head order;
	struct hlist_node link; /* in the table if live, else in a free list */
};

struct nm_regions {
	u64 levels; /* bit l: steps[l] is not zero */
	u16 steps[NM_FIT_LEVELS]; /* bit s: free[l][s] is not empty */
	struct hlist_head free[NM_FIT_LEVELS][NM_FIT_STEPS];
	struct hlist_head *table; /* live regions by start */
	unsigned int table_bits;
	unsigned long live;
};

/* Whoever links this file supplies these. Memory comes zeroed, or is NULL. */
struct nm_region *nm_host_region_new(void);
void nm_host_region_free(struct nm_region *region);
struct hlist_head *nm_host_table_new(unsigned long buckets);
void nm_host_table_free(struct hlist_head *table);
void nm_host_relax(void);

/* Set up and take down the kernel's versions of those. */
int nm_region_host_init(void);
void nm_region_host_exit(void);

/* A zeroed struct nm_regions is empty. Remove its spans before destroying. */
void nm_regions_destroy(struct nm_regions *set);

struct nm_region *nm_span_add(struct nm_regions *set, struct nm_span *span,
			      unsigned long start, unsigned long end);
struct nm_region *nm_span_grow(struct nm_regions *set, struct nm_span *span,
			       unsigned long start, unsigned long end);
bool nm_span_copy(struct nm_regions *set, struct nm_span *span,
		  const struct nm_span *from);
void nm_span_retire(struct nm_regions *set, struct nm_span *span);
void nm_span_remove(struct nm_regions *set, struct nm_span *span);

struct nm_region *nm_region_fit(const struct nm_regions *set,
				unsigned long size, unsigned long align);
struct nm_region *nm_region_take(struct nm_regions *set, struct nm_region *hole,
				 unsigned long size, unsigned long align);
struct nm_region *nm_region_find(const struct nm_regions *set,
				 unsigned long start);
struct nm_region *nm_region_release(struct nm_regions *set,
				    struct nm_region *region);

#endif
