// SPDX-License-Identifier: GPL-2.0
/*
 * A child's snapshot shares the parent's slots and local pages; no page moves.
 * Whichever side touches a shared page copies it, and whichever writes a shared
 * slot moves to another.
 *
 * The parent's mmap_lock and VMAs are locked for writing and nothing is mapped,
 * so no page can change while we copy. Eviction may go on between batches.
 */
#include <linux/highmem.h>
#include <linux/sched/signal.h>

#include "state.h"

static int share_slot(struct nm_pager *child, pgoff_t index,
		      struct nm_slot *slot)
{
	int error;

	if (!slot)
		return 0;
	error = xa_insert(&child->pages, index, slot,
			  GFP_KERNEL | __GFP_NOWARN);
	if (error)
		return error;
	nm_slot_get(slot);
	if (nm_is_stored(slot))
		nm_count(child->counters, NM_stored, 1);
	return 0;
}

static int share_frame(struct nm_pager *child, struct nm_pager *parent,
		       struct nm_frame *frame)
{
	bool pinned = !nm_frame_freeze(parent, frame);
	bool dirty = pinned || frame->dirty || frame->flight;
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
	/* Locks are not inherited, but the child must not leak the parent's. */
	twin->secret = nm_frame_locked(parent, frame);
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

	if (parent->doomed)
		return -EINTR;
	for (n = 0; n < 4 * NM_BATCH; n++, ++*index) {
		entry = xa_find(&parent->pages, index, ULONG_MAX, XA_PRESENT);
		if (!entry)
			return 0;
		if (mtree_load(&parent->marks.wipes, *index))
			continue;
		frame = nm_as_frame(entry);
		if (frame && frame->state != NM_LOADING)
			error = share_frame(child, parent, frame);
		else
			error = share_slot(child, *index, nm_slot_of(entry));
		if (error)
			return error;
		if (xa_get_mark(&parent->pages, *index, NM_SCATTERED))
			xa_set_mark(&child->pages, *index, NM_SCATTERED);
	}
	return 1;
}

/* Neither tree needs its pager's lock for this. */
static int copy_ranges(struct nm_pager *child, struct maple_tree *to,
		       struct maple_tree *from)
{
	MA_STATE(range, from, 0, 0);
	unsigned long index = 0;
	int error = 0;
	void *value;

	while (!error) {
		rcu_read_lock();
		mas_set(&range, index);
		value = mas_find(&range, ULONG_MAX);
		rcu_read_unlock();
		if (!value)
			break;
		index = range.last + 1;
		error = nm_ranges_store(&child->marks, to, range.index, index,
					value);
		cond_resched();
	}
	return error;
}

/* The caller has unmapped all the parent's pages. */
int nm_pager_fork(struct nm_pager *child, struct nm_pager *parent)
{
	unsigned long index = 0;
	int more;

	mmap_assert_write_locked(parent->mm);
	/* Patterns are hints: the child can do without. */
	copy_ranges(child, &child->marks.patterns, &parent->marks.patterns);
	if (copy_ranges(child, &child->marks.wipes, &parent->marks.wipes))
		return -ENOMEM;
	child->placement.mixed = true;
	do {
		nm_lock(parent);
		/* Nobody else knows of the child yet. */
		mutex_lock_nested(&child->lock, SINGLE_DEPTH_NESTING);
		more = share_batch(child, parent, &index);
		child->io.pages_saved = parent->io.pages_saved;
		child->io.local_bytes = parent->io.local_bytes;
		mutex_unlock(&child->lock);
		nm_unlock(parent);
		if (more > 0)
			nm_pay_ahead();
		if (more > 0 && fatal_signal_pending(current))
			return -EINTR;
		cond_resched();
	} while (more > 0);
	/* Its window may have a size to find, even if it never faults. */
	nm_lock(child);
	nm_arm_tick(child);
	nm_unlock(child);
	/* This makes the child known to the shrinker. */
	nm_charge_end(nm_charge_begin(child));
	return more;
}
