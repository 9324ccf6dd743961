// SPDX-License-Identifier: GPL-2.0
/* Local pages. Callers hold pager->lock, except to allocate a page. */
#include <linux/highmem.h>
#include <linux/pagemap.h>

#include "state.h"

#define MAX_SPARES (4UL * NM_BATCH)
/* In page->private: it has old contents, even where the kernel clears pages. */
#define USED 1
#define MAX_GAP 16

static struct kmem_cache *frame_cache;

int nm_frames_init(void)
{
	frame_cache = kmem_cache_create("netmalloc_frame",
					sizeof(struct nm_frame), 8,
					SLAB_ACCOUNT, NULL);
	return frame_cache ? 0 : -ENOMEM;
}

void nm_frames_exit(void)
{
	kmem_cache_destroy(frame_cache);
}

/* Only if the caller must @insist may this end in the OOM killer. */
struct page *nm_page_alloc(bool insist)
{
	return alloc_page(NM_GFP_PAGE | (insist ? 0 : __GFP_NORETRY));
}

/* Allocations under the lock do not reclaim, so make one here that does. */
bool nm_pay_ahead(void)
{
	struct page *page = nm_page_alloc(true);

	if (page)
		put_page(page);
	return page;
}

/* An evicted page is charged already, and a read need not clear it. */
static void recycle(struct nm_pager *pager, struct page *page)
{
	if (page_count(page) > 1 || !pager->faulters.busy ||
	    pager->window.ceiling != NM_MAX_WINDOW ||
	    pager->frames.spare_count >= MAX_SPARES ||
	    (long)pager->frames.spare_count >= nm_room(pager)) {
		put_page(page);
		return;
	}
	set_page_private(page, USED);
	list_add(&page->lru, &pager->frames.spares);
	pager->frames.spare_count++;
}

struct page *nm_page_reuse(struct nm_pager *pager)
{
	struct page *page = list_first_entry_or_null(&pager->frames.spares,
						     struct page, lru);

	lockdep_assert_held(&pager->lock);
	if (page) {
		list_del(&page->lru);
		pager->frames.spare_count--;
	}
	return page;
}

void nm_drop_spares(struct nm_pager *pager)
{
	while (pager->frames.spare_count)
		put_page(nm_page_reuse(pager));
}

static void unlink_frame(struct nm_pager *pager, struct nm_frame *frame)
{
	if (frame->node.queue < NM_QUEUES) {
		nm_replacer_remove(&pager->frames.policy, &frame->node);
		return;
	}
	if (frame->node.queue != NM_MOVING)
		list_del(&frame->node.link);
	pager->frames.length[frame->node.queue]--;
}

/* For NM_HELD, the caller then links the frame to its faulter. */
void nm_frame_move(struct nm_pager *pager, struct nm_frame *frame,
		   enum nm_place place)
{
	unlink_frame(pager, frame);
	frame->node.queue = place;
	pager->frames.length[place]++;
	if (place != NM_MOVING && place != NM_HELD)
		list_add_tail(&frame->node.link, &pager->frames.lists[place]);
	if (place >= NM_PINNED)
		nm_arm_tick(pager);
}

/* Gives the frame to the policy, as soon as no flight is using it. */
void nm_frame_requeue(struct nm_pager *pager, struct nm_frame *frame)
{
	if (frame->flight) {
		nm_frame_move(pager, frame, NM_MOVING);
		return;
	}
	unlink_frame(pager, frame);
	nm_replacer_add(&pager->frames.policy, &frame->node, frame->entrance);
}

/*
 * Makes a READY, frozen frame, on no list, in place of the page's entry; a hold
 * that the entry had is now the frame's. Takes over @page unless it fails.
 */
struct nm_frame *nm_frame_new(struct nm_pager *pager, pgoff_t index,
			      struct page *page)
{
	const gfp_t gfp = GFP_KERNEL | __GFP_NOWARN;
	struct nm_frame *frame;
	void *old;

	lockdep_assert_held(&pager->lock);
	/* Zeros must not take the place of the pages that it has dropped. */
	if (pager->doomed)
		return NULL;
	frame = kmem_cache_alloc(frame_cache, gfp);
	if (!frame)
		return NULL;
	WRITE_ONCE(pager->frames.unpaid, pager->frames.unpaid + 1);
	*frame = (struct nm_frame){ .node.index = index,
				    .node.queue = NM_MOVING,
				    .page = page,
				    .state = NM_READY,
				    .frozen = true };
	old = xa_store(&pager->pages, index,
		       xa_tag_pointer(frame, NM_FRAME_TAG), gfp);
	if (xa_is_err(old)) {
		kmem_cache_free(frame_cache, frame);
		return NULL;
	}
	frame->copy = old;
	if (nm_is_stored(old))
		nm_count(pager->counters, NM_stored, -1);
	pager->frames.length[NM_MOVING]++;
	pager->shares[page_to_nid(page)].frames++;
	nm_count(pager->counters, NM_resident, 1);
	nm_count_peak(pager->counters, ++pager->frames.resident);
	return frame;
}

/* Gives a new frame the contents of a page that the store does not have. */
void nm_frame_fill(struct nm_frame *frame)
{
	if (frame->copy)
		memset64(page_address(frame->page), frame->copy->seal.sum,
			 PAGE_SIZE / sizeof(u64));
	else if (page_private(frame->page) == USED ||
		 !want_init_on_alloc(GFP_HIGHUSER))
		clear_highpage(frame->page);
}

/*
 * Frees a frame whose page is not mapped. If the page is to @keep its contents,
 * frame->copy has them and becomes its entry; else it will read as zero.
 */
void nm_frame_free(struct nm_pager *pager, struct nm_frame *frame, bool keep)
{
	pgoff_t index = frame->node.index;

	lockdep_assert_held(&pager->lock);
	/* This replaces an entry, so it allocates nothing. */
	xa_store(&pager->pages, index, keep ? frame->copy : NULL, 0);
	if (!keep && frame->copy)
		nm_slot_put(frame->copy);
	else if (nm_is_stored(frame->copy))
		nm_count(pager->counters, NM_stored, 1);

	if (frame->guessed)
		nm_count(pager->counters, NM_prefetch_wasted, 1);
	if (frame->state == NM_SAVING)
		pager->frames.saving--;
	unlink_frame(pager, frame);
	pager->shares[page_to_nid(frame->page)].frames--;
	pager->frames.resident--;
	nm_count(pager->counters, NM_resident, -1);

	if (!frame->frozen) {
		/* Whoever still has it pinned dirties it under this lock. */
		lock_page(frame->page);
		page_folio(frame->page)->mapping = NULL;
		unlock_page(frame->page);
	}
	if (keep && frame->frozen)
		recycle(pager, frame->page);
	else
		put_page(frame->page);
	kmem_cache_free(frame_cache, frame);
}

/*
 * Moves each PTE's dirty bit to its page. Relatives lose their PTEs too, so a
 * mapping can vanish at any time, and this needs no lock.
 */
void nm_unmap(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	unmap_mapping_pages(pager->mapping, start, end - start, false);
}

/*
 * Finds the range that unmaps the first of some frames, which are in order.
 * Each costs a TLB flush, so it bridges gaps that have nothing mapped. Returns
 * how many frames it covers; it is empty if none of those is mapped.
 */
unsigned int nm_next_run(struct nm_pager *pager, struct nm_frame **frames,
			 unsigned int count, struct nm_run *run)
{
	pgoff_t index, next;
	unsigned int i;

	*run = (struct nm_run){};
	for (i = 0; i < count; i++) {
		if (!nm_frame_mapped(frames[i]) || frames[i]->frozen)
			continue;
		index = frames[i]->node.index;
		if (!run->end)
			*run = (struct nm_run){ index, index };
		if (index - run->end >= MAX_GAP)
			break;
		for (next = run->end; next < index; next++)
			if (nm_frame_at(pager, next))
				return i;
		run->end = index + 1;
	}
	return i;
}

void nm_unmap_frames(struct nm_pager *pager, struct nm_frame **frames,
		     unsigned int count)
{
	unsigned int done = 0;
	struct nm_run run;

	while (done < count) {
		done += nm_next_run(pager, frames + done, count - done, &run);
		if (run.end)
			nm_unmap(pager, run.start, run.end);
	}
}

/* Copies a frozen frame's contents to @page, which it takes over. */
void nm_frame_swap_page(struct nm_pager *pager, struct nm_frame *frame,
			struct page *page)
{
	copy_highpage(page, frame->page);
	pager->shares[page_to_nid(frame->page)].frames--;
	pager->shares[page_to_nid(page)].frames++;
	put_page(frame->page);
	frame->page = page;
}

/* Exact for a page that is not mapped, and a hint otherwise. */
bool nm_frame_pinned(const struct nm_frame *frame)
{
	return !frame->frozen &&
	       page_count(frame->page) > 1 + nm_frame_mapped(frame);
}

/* A thread that is unmapping the page has a reference, which is no pin. */
static bool freeze_count(struct nm_pager *pager, struct page *page)
{
	if (page_ref_freeze(page, 1))
		return true;
	down_write(&pager->frames.unmapping);
	up_write(&pager->frames.unmapping);
	return page_ref_freeze(page, 1);
}

/*
 * Call after nm_unmap(). Makes sure that the page cannot change. Returns false
 * if it is pinned.
 */
bool nm_frame_still(struct nm_pager *pager, struct nm_frame *frame)
{
	lockdep_assert_held(&pager->lock);
	if (frame->frozen)
		return true;
	/* Lockless lookups that race with this fail, or else we do. */
	if (!freeze_count(pager, frame->page))
		return false;
	page_folio(frame->page)->mapping = NULL;
	page_ref_unfreeze(frame->page, 1);
	frame->frozen = true;

	if (TestClearPageDirty(frame->page))
		frame->dirty = true;
	/*
	 * io_uring and 9p, among others, write through a reference and never
	 * say so. Nothing reliable tells us that there has been such a one.
	 */
	frame->unchecked = !frame->dirty;
	return true;
}

/* An unchecked frame's page has been compared with frame->copy. */
void nm_frame_checked(struct nm_frame *frame, bool matches)
{
	frame->dirty |= !matches;
	frame->unchecked = false;
}

/* As nm_frame_still(), and afterwards frame->dirty tells the truth. */
bool nm_frame_freeze(struct nm_pager *pager, struct nm_frame *frame)
{
	struct nm_print print;

	if (!nm_frame_still(pager, frame))
		return false;
	if (frame->unchecked) {
		print = nm_slot_print(frame->copy);
		nm_frame_checked(frame, nm_print_matches(&print, frame->page));
	}
	return true;
}

/*
 * Makes a frame that is not LOADING fit to be mapped. If others share its page
 * that takes *@spare; returns false if there is none.
 */
bool nm_frame_thaw(struct nm_pager *pager, struct nm_frame *frame,
		   struct page **spare)
{
	struct folio *folio;

	lockdep_assert_held(&pager->lock);
	if (!frame->frozen)
		return true;
	if (page_count(frame->page) > 1) {
		*spare = *spare ?: nm_page_reuse(pager);
		if (!*spare)
			return false;
		nm_frame_swap_page(pager, frame, *spare);
		*spare = NULL;
	}
	if (frame->state == NM_SAVING) {
		frame->state = NM_READY;
		pager->frames.saving--;
	}
	if (frame->guessed)
		nm_count(pager->counters, NM_prefetch_hits, 1);
	frame->guessed = false;
	frame->frozen = false;
	frame->unchecked = false;
	folio = page_folio(frame->page);
	folio->index = frame->node.index;
	folio->mapping = pager->identity->i_mapping;
	return true;
}
