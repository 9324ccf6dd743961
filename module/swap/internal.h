/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of this folder share. swap.h lists them. */
#ifndef NM_SWAP_INTERNAL_H
#define NM_SWAP_INTERNAL_H

#include <linux/bio.h>
#include <linux/mutex.h>
#include <linux/workqueue.h>

#include "counters/counters.h"
#include "store/store.h"

/* table.c */

/*
 * Guards the slots. Only workers take it, to look a slot up and add it to a
 * transfer. Reclaim waits for them, so its holder must not reclaim.
 */
extern struct mutex nm_swap_lock;
/* These two exist while the disk is open. No work waits for another. */
extern struct workqueue_struct *nm_swap_workers;
/* We charge the top cgroup, so that we use up no job's limit. */
extern struct mem_cgroup *nm_swap_memcg;
/* This holds the pages with server=local, and is empty otherwise. */
extern struct nm_pool *nm_swap_pool;

/* A segment is one page of a bio. The bio ends when all its segments have. */
struct nm_segment {
	struct bio *bio;
	struct page *page;
	u32 index; /* on the disk, which has fewer than U32_MAX pages */
	bool marked_workingset; /* See account_stall() in read.c. */
};

static inline struct nm_segment nm_segment_begin(struct bio *bio,
						 const struct bio_vec *vec,
						 const struct bvec_iter *iter)
{
	bio_inc_remaining(bio);
	return (struct nm_segment){ bio, vec->bv_page,
				    iter->bi_sector >> PAGE_SECTORS_SHIFT };
}

/* Inside this scope, allocations use the reserves and are charged to no job. */
struct nm_alloc_scope {
	unsigned int flags;
	struct mem_cgroup *old_memcg;
};

struct nm_alloc_scope nm_alloc_scope_enter(void);
void nm_alloc_scope_leave(struct nm_alloc_scope scope);

u64 nm_room_in_store(void);
int nm_table_open(void);
void nm_table_close(void);
struct nm_slot *nm_table_find(pgoff_t index);
struct nm_slot *nm_table_claim(pgoff_t index);
void nm_table_free(pgoff_t index);

/* write.c */
bool nm_writes_refuse(struct bio *bio);
void nm_writes_throttle(void);
void nm_writes_send(struct bio_list *bios);

/* read.c */
void nm_reads_send(struct bio_list *bios, bool may_wait);

/* readahead.c */
int nm_swap_ra_open(void);
void nm_swap_ra_close(void);
bool nm_swap_ra_take(const struct nm_segment *segment, bool may_wait);
void nm_swap_ra_missed(pgoff_t first, unsigned int count);
void nm_swap_ra_invalidate(pgoff_t index);

/* stall.c */
int nm_stall_open(void);
void nm_stall_close(void);
bool nm_stall_may_refuse(void);
void nm_stall_relieve(void);
void nm_stall_over(void);

/* outage.c */
struct nm_wait {
	struct list_head link;
	unsigned long since;
	unsigned int pages;
};

void nm_outage_open(void);
void nm_outage_close(void);
void nm_wait_begin(struct nm_wait *wait, unsigned int pages);
void nm_wait_end(struct nm_wait *wait);
void nm_note_unreadable(struct page *page);
bool nm_is_forced(void);

#endif
