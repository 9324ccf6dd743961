/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A pager, which is the sum of its subjects, and its lock. Each file calls only
 * those on the lines below it:
 *
 *   pager.c                      a pager's life, and its worker
 *   fault.c  advise.c  move.c    what programs cause, as does fork.c
 *   wait.c  trouble.c  errand.c  their waits and rare cases
 *   pressure/                    cgroups, reclaim and the OOM killer
 *   merge.c                      mending after many forks
 *   readahead.c  tend.c          bringing pages early, and making room early
 *   evict.c                      sending pages away
 *   faulter.c  placement.c  marks.c  accessed.c  sizing.c
 *   discard.c  io.c              forgetting, reading and writing
 *   gather.c                     one read for several faults
 *   frame.c                      local pages, and the states of a page
 *   window.c                     how many there may be
 *   state.c  ranges.c  policy/
 *
 * Two calls go up, through callbacks: the store's answer, to io.c, and the work
 * that nm_kick() and nm_arm_tick() queue, to pager.c.
 *
 * Lock order:
 *
 *   mmap_lock, then a VMA's lock; a fault holds either of them
 *   pager->lock      all of a pager, unless noted
 *   frames.unmapping
 *   a page's lock, i_mmap_rwsem, the store's locks
 *
 * Nobody waits for the network or for memory while holding pager->lock: it is
 * what reclaim needs in order to free our pages. Allocations under it are small
 * and run with PF_MEMALLOC; data pages are allocated before it is taken. Since
 * that flag passes every limit, whatever a program can repeat must also make an
 * ordinary allocation outside the lock, as nm_pay_ahead() does.
 */
#ifndef NM_STATE_H
#define NM_STATE_H

#include <linux/workqueue.h>

#include "faulter.h"
#include "gather.h"
#include "io.h"
#include "marks.h"
#include "merge.h"
#include "pager.h"
#include "params.h"
#include "placement.h"
#include "pressure/charge.h"
#include "pressure/oom.h"
#include "pressure/shrinker.h"
#include "sizing.h"
#include "window.h"

#define NM_BATCH STORAGE_MAX_PAGES
#define NM_MAX_SAVING (8L * NM_BATCH)
/* The most entries that are dealt with in one hold of the lock. */
#define NM_STINT (8UL * NM_BATCH)
#define NM_TICK (HZ / 10)

struct nm_pager {
	/* Constant. */
	struct mm_struct *mm;
	struct address_space *mapping; /* the file's, which relatives share */
	struct inode *identity; /* ours alone: shared futexes are keyed by it */
	struct nm_counters *counters;
	struct work_struct work;
	struct delayed_work tick;

	atomic_t askers; /* reclaimers that wait for it, and keep it alive */

	struct mutex lock;
	unsigned int task_flags; /* the lock holder's, to be restored */
	struct list_head outbox; /* submitted when the lock is dropped */
	bool dead; /* it is being freed */
	bool doomed; /* its pages are being dropped, and faults fail */
	struct xarray pages; /* frame.h describes the entries */

	struct nm_frames frames;
	struct nm_window window;
	struct nm_sizing sizing;
	struct nm_faulters faulters;
	struct nm_io io;
	struct nm_gather gather;
	struct nm_marks marks;
	struct nm_placement placement;
	struct nm_merge merge;
	struct nm_charge charge;
	struct nm_oom oom;
	struct nm_share shares[]; /* by node */
};

/* Woken when any pager has freed pages, or has done what it could. */
extern wait_queue_head_t nm_progress;

static inline struct nm_frame *nm_frame_at(struct nm_pager *pager,
					   pgoff_t index)
{
	return nm_as_frame(xa_load(&pager->pages, index));
}

int nm_workers_init(void);
void nm_workers_exit(void);
void nm_lock(struct nm_pager *pager);
void nm_unlock(struct nm_pager *pager);
void nm_kick(struct nm_pager *pager);
void nm_arm_tick(struct nm_pager *pager);
void nm_announce_progress(void);

#endif
