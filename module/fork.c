// SPDX-License-Identifier: GPL-2.0
/*
 * A child's snapshot shares the parent's slots and local pages; no page moves.
 * Whichever side touches a shared page copies it, and whichever writes a shared
 * slot moves to a new owner.
 *
 * The parent's mmap_lock is held for writing and nothing is mapped, so no page
 * can change while we copy. Eviction may go on between batches.
 */
#include <linux/highmem.h>
#include <linux/sched/signal.h>

#include "pager_internal.h"

static int share_slot(struct nm_pager *child, pgoff_t index,
		      struct nm_extent *extent)
{
	int error;

	if (!extent)
		return 0;
	error = xa_insert(&child->pages, index, extent,
			  GFP_KERNEL | __GFP_NOWARN);
	if (error)
		return error;
	nm_slot_get(extent, index);
	if (nm_is_stored(extent, index))
		nm_count(child->counters, NM_stored, 1);
	return 0;
}

static int share_frame(struct nm_pager *child, struct nm_pager *parent,
		       struct nm_frame *frame)
{
	bool pinned = !nm_frame_freeze(parent, frame);
	bool dirty = pinned || frame->dirty || frame->transfer;
	pgoff_t index = frame->node.index;
	struct page *page = frame->page;
	struct nm_frame *twin;

	if (!dirty && share_slot(child, index, frame->copy))
		return -ENOMEM;
	/* A device may write to a pinned page, and that is the parent's. */
	if (pinned) {
		page = nm_page_alloc(false);
		if (!page)
			return -ENOMEM;
		copy_highpage(page, frame->page);
	} else {
		get_page(page);
	}
	twin = nm_frame_new(child, index, page);
	if (!twin) {
		put_page(page);
		return -ENOMEM;
	}
	twin->dirty = dirty;
	twin->epoch = frame->epoch;
	twin->entrance = frame->node.queue == NM_MAIN ? NM_MAIN : NM_PROBATION;
	nm_frame_requeue(child, twin);
	return 0;
}

/* Returns 1 if there is more after *@index. */
static int share_batch(struct nm_pager *child, struct nm_pager *parent,
		       unsigned long *index)
{
	struct nm_frame *frame;
	unsigned int n;
	void *entry;
	int error;

	for (n = 0; n < 4 * NM_BATCH; n++, ++*index) {
		entry = xa_find(&parent->pages, index, ULONG_MAX, XA_PRESENT);
		if (!entry)
			return 0;
		frame = nm_as_frame(entry);
		if (frame && frame->state != NM_LOADING)
			error = share_frame(child, parent, frame);
		else
			error = share_slot(child, *index,
					   frame ? frame->copy : entry);
		if (error)
			return error;
	}
	return 1;
}

/* Allocations under the lock do not reclaim, so make one here that does. */
static int pay_for_batch(void)
{
	struct page *page = nm_page_alloc(true);

	if (page)
		put_page(page);
	cond_resched();
	return fatal_signal_pending(current) ? -EINTR : 0;
}

static void copy_patterns(struct nm_pager *child, struct nm_pager *parent)
{
	MA_STATE(range, &parent->patterns, 0, 0);
	unsigned long index = 0, first;
	void *pattern;

	/* They are hints: the child can do without. */
	for (;;) {
		rcu_read_lock();
		mas_set(&range, index);
		pattern = mas_find(&range, ULONG_MAX);
		rcu_read_unlock();
		if (!pattern)
			return;
		first = range.index;
		index = range.last + 1;
		mtree_store_range(&child->patterns, first, index - 1, pattern,
				  GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	}
}

/* The caller has unmapped all the parent's pages. */
int nm_pager_fork(struct nm_pager *child, struct nm_pager *parent)
{
	unsigned long index = 0;
	int more;

	mmap_assert_write_locked(parent->mm);
	do {
		nm_lock(parent);
		/* Nobody else knows of the child yet. */
		mutex_lock_nested(&child->lock, SINGLE_DEPTH_NESTING);
		more = share_batch(child, parent, &index);
		if (!more)
			copy_patterns(child, parent);
		mutex_unlock(&child->lock);
		nm_unlock(parent);
		if (more > 0 && pay_for_batch())
			return -EINTR;
	} while (more > 0);
	/* This makes the child known to the shrinker. */
	nm_charge_end(nm_charge_begin(child));
	return more;
}
