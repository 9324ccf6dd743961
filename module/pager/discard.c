// SPDX-License-Identifier: GPL-2.0
#include "discard.h"
#include "state.h"

/* Where a walk from @start should stop, and let others have the lock. */
pgoff_t nm_stint_end(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	lockdep_assert_held(&pager->lock);
	if (end - start <= NM_STINT ||
	    !xa_find(&pager->pages, &start, end - 1, XA_PRESENT))
		return end;
	return min(end, start + NM_STINT);
}

/* Forgets a stint of a range that is not empty. Returns how far it got. */
pgoff_t nm_discard_some(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	struct nm_frame *frame;
	bool unmapped = false;
	unsigned long index;
	void *entry;

	end = nm_stint_end(pager, start, end);
	xa_for_each_range(&pager->pages, index, entry, start, end - 1) {
		frame = nm_as_frame(entry);
		if (!frame) {
			if (nm_is_stored(entry))
				nm_count(pager->counters, NM_stored, -1);
			xa_erase(&pager->pages, index);
			nm_slot_put(entry);
			continue;
		}
		/*
		 * Once is enough. Go by references, not mappings: one that
		 * another CPU is removing may still be in a TLB.
		 */
		if (!unmapped && !frame->frozen &&
		    page_count(frame->page) > 1) {
			nm_unmap(pager, index, end);
			unmapped = true;
		}
		nm_frame_free(pager, frame, false);
	}
	nm_ranges_store(&pager->marks, &pager->marks.patterns, start, end,
			NULL);
	return end;
}

/*
 * Discarding frees memory, unless it cuts a range of advice in two. Call this
 * before taking the lock. It cannot fail, as freeing must not.
 */
void nm_discard_pay(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	struct maple_tree *patterns = &pager->marks.patterns;

	if (!mtree_empty(patterns) && start && start < end &&
	    mtree_load(patterns, start - 1) && mtree_load(patterns, end))
		nm_pay_ahead();
}

void nm_pager_discard(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	nm_discard_pay(pager, start, end);
	while (start < end) {
		nm_lock(pager);
		start = nm_discard_some(pager, start, end);
		nm_unlock(pager);
		cond_resched();
	}
}
