/* SPDX-License-Identifier: GPL-2.0 */
/* The disk's slots, and what the files above them share. */
#ifndef NM_TABLE_H
#define NM_TABLE_H

#include <linux/bio.h>
#include <linux/mutex.h>
#include <linux/workqueue.h>

#include "counters/counters.h"
#include "store/store.h"

/*
 * Guards the slots. Only workers take it, to look a slot up and add it to a
 * transfer. Reclaim waits for them, so its holder must not reclaim.
 */
extern struct mutex nm_swap_lock;
/* These two exist while the disk is open. No work waits for another. */
extern struct workqueue_struct *nm_swap_workers;
/* The top cgroup, so that what we allocate eats into no job's limit. */
extern struct mem_cgroup *nm_swap_payer;

/* A page of a bio, which ends when all of its pages have. */
struct nm_part {
	struct bio *bio;
	struct page *page;
	pgoff_t index; /* on the disk */
};

static inline struct nm_part nm_part_begin(struct bio *bio,
					   const struct bio_vec *vec,
					   const struct bvec_iter *iter)
{
	bio_inc_remaining(bio);
	return (struct nm_part){ bio, vec->bv_page,
				 iter->bi_sector >> PAGE_SECTORS_SHIFT };
}

/* Between these, allocations use the reserves and are nobody's. */
struct nm_scope {
	unsigned int flags;
	struct mem_cgroup *outer;
};

struct nm_scope nm_scope_enter(void);
void nm_scope_leave(struct nm_scope scope);

int nm_table_open(void);
void nm_table_close(void);
struct nm_slot *nm_table_find(pgoff_t index);
struct nm_slot *nm_table_claim(pgoff_t index);
void nm_table_free(pgoff_t index);

#endif
