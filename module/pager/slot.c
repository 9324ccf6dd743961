// SPDX-License-Identifier: GPL-2.0
/*
 * Chooses the slot that a page is written to. store/store.h describes slots,
 * extents and owners.
 *
 * An extent takes the same memory however few of its slots are used, and a
 * request can name only one owner. So a page that cannot overwrite its own slot
 * takes one in an extent that its neighbours use. It gets a new extent only if
 * its slot is taken in all of those.
 *
 * Callers hold pager->lock.
 */
#include "internal.h"

/* Counts one more page for @extent, and keeps the fullest extents first. */
static void count_extent(struct nm_extent_usage *usage,
			 struct nm_extent *extent)
{
	struct nm_extent_count *extents = usage->extents;
	unsigned int i;

	for (i = 0; i < usage->count && extents[i].extent != extent; i++)
		;
	if (i == ARRAY_SIZE(usage->extents))
		return;
	if (i == usage->count)
		extents[usage->count++] = (struct nm_extent_count){ extent };
	for (extents[i].pages++; i && extents[i].pages > extents[i - 1].pages;
	     i--)
		swap(extents[i], extents[i - 1]);
}

/*
 * Counts the extents that hold the chunk of @index. It leaves out pages that
 * the program has moved here, as their slots belong to other chunks.
 */
void nm_count_extents(struct nm_pager *pager, pgoff_t index,
		      struct nm_extent_usage *usage)
{
	XA_STATE(walk, &pager->pages, round_down(index, NM_SLOTS));
	struct nm_slot *slot;
	void *entry;

	lockdep_assert_held(&pager->lock);
	usage->count = 0;
	rcu_read_lock();
	xas_for_each(&walk, entry, index | (NM_SLOTS - 1)) {
		slot = nm_slot_of(entry);
		if (slot && nm_slot_index(slot) == walk.xa_index)
			count_extent(usage, nm_slot_extent(slot));
	}
	rcu_read_unlock();
}

/* Is the slot in one of the fullest extents, or may the chunk have another? */
bool nm_slot_is_well_placed(const struct nm_extent_usage *usage,
			    struct nm_slot *slot)
{
	unsigned int i;

	for (i = 0; i < NM_EXTENTS_PER_CHUNK; i++)
		if (i == usage->count ||
		    usage->extents[i].extent == nm_slot_extent(slot))
			return true;
	return false;
}

/* Tries the neighbours' extents, then our owner's, and then a new owner's. */
static struct nm_slot *claim_slot(struct nm_pager *pager, pgoff_t index,
				  const struct nm_extent_usage *usage,
				  const u64 *fill)
{
	struct nm_slot *const busy = ERR_PTR(-EBUSY), *slot = busy;
	unsigned int i;

	for (i = 0; i < usage->count && slot == busy; i++)
		slot = nm_slot_claim(usage->extents[i].extent->owner, index,
				     fill);
	if (slot == busy && pager->slots.owner)
		slot = nm_slot_claim(pager->slots.owner, index, fill);
	if (slot != busy)
		return slot;

	if (pager->slots.owner) {
		nm_owner_retire(pager->slots.owner);
		pager->slots.mixed = true;
	}
	pager->slots.owner = nm_owner_new(pager->pool);
	return pager->slots.owner ?
		       nm_slot_claim(pager->slots.owner, index, fill) :
		       ERR_PTR(-ENOMEM);
}

/*
 * Makes frame->slot a slot that may be written. @fill is the page's fill word,
 * or NULL if the page is to be sent.
 */
int nm_alloc_slot(struct nm_pager *pager, struct nm_frame *frame,
		  const u64 *fill)
{
	pgoff_t index = frame->lru.index;
	struct nm_extent_usage usage;
	struct nm_slot *slot;

	if (frame->slot && nm_slot_try_reuse(frame->slot, fill))
		return 0;
	usage.count = 0;
	if (pager->slots.mixed)
		nm_count_extents(pager, index, &usage);
	slot = claim_slot(pager, index, &usage, fill);
	if (IS_ERR(slot))
		return PTR_ERR(slot);
	if (!nm_slot_is_well_placed(&usage, slot))
		xa_set_mark(&pager->pages, index, NM_FRAGMENTED);
	if (frame->slot)
		nm_slot_put(frame->slot);
	frame->slot = slot;
	return 0;
}
