// SPDX-License-Identifier: GPL-2.0
/*
 * Fork gives the child a snapshot of the parent's pages. The snapshot shares
 * the parent's slots and local pages, so no page is read or written. Whichever
 * process touches a shared local page gets a copy of it, and whichever writes
 * back to a shared slot takes another slot.
 *
 * The parent's mmap_lock and VMAs are locked for writing and none of its pages
 * is mapped, so no page can change while we share them. Eviction may go on
 * between batches.
 *
 * Many forks scatter a process's slots over extents. The second half of this
 * file defragments them.
 */
#include <linux/highmem.h>
#include <linux/sched/signal.h>

#include "internal.h"

/* The worker defragments at most this many chunks a second. */
#define CHUNKS_PER_POLL 2048

/* Gives the child a reference to the slot, as its entry for that page. */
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

/*
 * Freezes the parent's frame, and gives the child a frame for the same page.
 * The child also gets the slot, if that has the same contents.
 */
static int share_frame(struct nm_pager *child, struct nm_pager *parent,
		       struct nm_frame *frame)
{
	bool pinned = !nm_frame_freeze(parent, frame);
	bool dirty = pinned || frame->dirty || frame->io;
	pgoff_t index = frame->lru.index;
	struct page *page = frame->page;
	struct nm_frame *child_frame;

	if (!dirty && share_slot(child, index, frame->slot))
		return -ENOMEM;
	/*
	 * A device may still write to a pinned page, so the child gets a copy.
	 */
	if (pinned) {
		page = nm_page_alloc(false);
		if (!page)
			return -ENOMEM;
		copy_highpage(page, frame->page);
	} else {
		get_page(page);
	}
	child_frame = nm_frame_new(child, index, page);
	if (!child_frame) {
		put_page(page);
		return -ENOMEM;
	}
	child_frame->dirty = dirty;
	/*
	 * A child does not inherit mlock(), but it must not send the contents
	 * of the parent's locked pages to the store.
	 */
	child_frame->inherited_mlock = nm_frame_locked(parent, frame);
	child_frame->epoch = frame->epoch;
	child_frame->target_queue = frame->lru.queue == NM_MAIN ? NM_MAIN :
								  NM_PROBATION;
	nm_frame_requeue(child, child_frame);
	return 0;
}

/* Shares a batch of pages from *@index on. Returns 1 if there are more. */
static int share_batch(struct nm_pager *child, struct nm_pager *parent,
		       unsigned long *index)
{
	struct nm_frame *frame;
	unsigned int n;
	void *entry;
	int error;

	if (parent->oom_reaping)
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
		if (xa_get_mark(&parent->pages, *index, NM_FRAGMENTED))
			xa_set_mark(&child->pages, *index, NM_FRAGMENTED);
	}
	return 1;
}

/* Copies one tree of marks. This needs the lock of neither pager. */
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
	/* Patterns are only hints, so the child can do without them. */
	copy_ranges(child, &child->marks.patterns, &parent->marks.patterns);
	if (copy_ranges(child, &child->marks.wipes, &parent->marks.wipes))
		return -ENOMEM;
	child->slots.mixed = true;
	nm_pool_fork(child->pool, parent->pool);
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
			nm_memcg_throttle();
		if (more > 0 && fatal_signal_pending(current))
			return -EINTR;
		cond_resched();
	} while (more > 0);
	/* Automatic sizing must run in the child even if it never faults. */
	nm_lock(child);
	nm_arm_tick(child);
	nm_unlock(child);
	/* This registers the child with the shrinker. */
	nm_charge_end(nm_charge_begin(child));
	return more;
}

/*
 * Defragmenting. While several children hold old versions of a page, its new
 * version needs yet another extent. Once they have gone, that slot is
 * misplaced. The worker reads such a page, frees its slot and marks it dirty,
 * so that its next eviction gives it a slot beside its neighbours.
 */

/*
 * Gives the worker a new budget, and returns true if any chunk is fragmented.
 * The caller needs no lock.
 */
bool nm_defrag_start(struct nm_pager *pager)
{
	if (!xa_marked(&pager->pages, NM_FRAGMENTED))
		return false;
	atomic_set(&pager->defrag.budget, CHUNKS_PER_POLL);
	return true;
}

/*
 * A slot is misplaced if only we hold it, and one of the chunk's fullest
 * extents has room for its page.
 */
static bool is_misplaced(const struct nm_extent_usage *usage,
			 struct nm_slot *slot, pgoff_t index)
{
	unsigned int i;

	if (!slot || nm_slot_index(slot) != index || nm_slot_shared(slot) ||
	    nm_slot_is_well_placed(usage, slot))
		return false;
	for (i = 0; i < NM_EXTENTS_PER_CHUNK; i++)
		if (!test_bit(slot->number, &usage->extents[i].extent->held))
			return true;
	return false;
}

/*
 * Frees the chunk's misplaced slots whose pages are local, and sets a bit in
 * @remote for each of the others. Returns false if reads are still in flight.
 */
static bool release_misplaced(struct nm_pager *pager, pgoff_t first,
			      unsigned long *remote)
{
	struct nm_extent_usage usage;
	struct nm_frame *frame;
	unsigned long index;
	bool reads_done = true;
	void *entry;

	nm_count_extents(pager, first, &usage);
	xa_for_each_range(&pager->pages, index, entry, first,
			  first + NM_SLOTS - 1) {
		frame = nm_as_frame(entry);
		if (usage.count <= NM_EXTENTS_PER_CHUNK) {
			xa_clear_mark(&pager->pages, index, NM_FRAGMENTED);
		} else if (frame && frame->io) {
			reads_done &= frame->state != NM_LOADING ||
				      frame->io->transfer.request.urgent;
		} else if (!is_misplaced(&usage, nm_slot_of(entry), index)) {
			continue;
		} else if (frame) {
			nm_slot_put(frame->slot);
			frame->slot = NULL;
			frame->dirty = true;
		} else {
			__set_bit(index - first, remote);
		}
	}
	return reads_done;
}

static void fetch_misplaced(struct nm_pager *pager, pgoff_t first,
			    unsigned long remote)
{
	struct nm_page_tables tables;
	unsigned int number;

	nm_page_tables_trylock(&tables, pager);
	for_each_set_bit(number, &remote, NM_SLOTS)
		if (!tables.readable ||
		    !nm_fetch(pager, first + number, 1, 1, false))
			break;
	nm_page_tables_unlock(&tables);
}

/* We free a page's slot only if the page is sure to get another. */
static bool store_is_ready(void)
{
	struct storage_status store;

	nm_store_status(&store);
	return store.state == STORAGE_UP && store.free > NM_MAX_WRITEBACK &&
	       nm_store_takes_writes(&store);
}

/* Does one step on one chunk. Returns true if another can follow at once. */
bool nm_defrag_some(struct nm_pager *pager)
{
	unsigned long index = pager->defrag.at, remote = 0;
	bool reads_done = true;

	if (atomic_read(&pager->defrag.budget) <= 0 || !store_is_ready())
		return false;
	nm_lock(pager);
	if (xa_find(&pager->pages, &index, ULONG_MAX, NM_FRAGMENTED)) {
		index = round_down(index, NM_SLOTS);
		reads_done = release_misplaced(pager, index, &remote);
	} else {
		atomic_set(&pager->defrag.budget, 0);
		index = -NM_SLOTS;
	}
	nm_unlock(pager);
	if (!reads_done)
		return false;

	pager->defrag.fetched = remote && !pager->defrag.fetched;
	if (pager->defrag.fetched) {
		fetch_misplaced(pager, index, remote);
	} else {
		atomic_dec(&pager->defrag.budget);
		index += NM_SLOTS;
	}
	pager->defrag.at = index;
	return true;
}
