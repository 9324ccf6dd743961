// SPDX-License-Identifier: GPL-2.0
/*
 * Frames, from their allocation until they are freed or discarded. frame.h
 * describes their states. Callers hold pager->lock, except to allocate a page
 * and where noted.
 */
#include <linux/highmem.h>
#include <linux/pagemap.h>

#include "internal.h"

#define MAX_SPARES (4UL * NM_BATCH)
/*
 * This value in page->private marks a spare page. Such a page has old contents,
 * even on a kernel that clears the pages that it allocates.
 */
#define RECYCLED 1
/* One call unmaps two frames if they are fewer than so many pages apart. */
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

/* Allocates a page for a frame. Only with @may_oom can this kill a process. */
struct page *nm_page_alloc(bool may_oom)
{
	return alloc_page(NM_GFP_PAGE | (may_oom ? 0 : __GFP_NORETRY));
}

/*
 * Waits until the caller's cgroup is below its memory limit, and returns false
 * if it cannot get there. Allocations under pager->lock never reclaim, so this
 * makes one outside the lock that does.
 */
bool nm_memcg_throttle(void)
{
	struct page *page = nm_page_alloc(true);

	if (page)
		put_page(page);
	return page;
}

/*
 * Keeps an evicted page as a spare, if faults are likely to need it. A spare is
 * charged to the cgroup already, and need not be cleared before a read.
 */
static void recycle(struct nm_pager *pager, struct page *page)
{
	if (page_count(page) > 1 || !pager->threads.active ||
	    pager->window.ceiling != NM_MAX_WINDOW ||
	    pager->frames.spare_count >= MAX_SPARES ||
	    (long)pager->frames.spare_count >= nm_nr_free(pager)) {
		put_page(page);
		return;
	}
	set_page_private(page, RECYCLED);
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
	if (frame->lru.queue < NM_QUEUES) {
		nm_replacer_remove(&pager->frames.policy, &frame->lru);
		return;
	}
	if (frame->lru.queue != NM_ISOLATED)
		list_del(&frame->lru.link);
	pager->frames.length[frame->lru.queue]--;
}

/* Moves a frame to a list. For NM_HELD, the caller links it to the thread. */
void nm_frame_move(struct nm_pager *pager, struct nm_frame *frame,
		   enum nm_list list)
{
	unlink_frame(pager, frame);
	frame->lru.queue = list;
	pager->frames.length[list]++;
	if (list != NM_ISOLATED && list != NM_HELD)
		list_add_tail(&frame->lru.link, &pager->frames.lists[list]);
	if (list >= NM_PINNED)
		nm_arm_tick(pager);
}

/* Gives a frame back to the policy, at once or when its I/O is completed. */
void nm_frame_requeue(struct nm_pager *pager, struct nm_frame *frame)
{
	if (frame->io) {
		nm_frame_move(pager, frame, NM_ISOLATED);
		return;
	}
	unlink_frame(pager, frame);
	nm_replacer_add(&pager->frames.policy, &frame->lru,
			frame->target_queue);
}

/*
 * Makes a frame that is READY, frozen and on no list. The frame replaces the
 * page's entry, and takes over that entry's reference to a slot. It also takes
 * over @page, unless this fails and returns NULL.
 */
struct nm_frame *nm_frame_new(struct nm_pager *pager, pgoff_t index,
			      struct page *page)
{
	const gfp_t gfp = GFP_KERNEL | __GFP_NOWARN;
	struct nm_frame *frame;
	void *old;

	lockdep_assert_held(&pager->lock);
	/* A page that was reaped must not come back as zeros. */
	if (pager->oom_reaping)
		return NULL;
	frame = kmem_cache_alloc(frame_cache, gfp);
	if (!frame)
		return NULL;
	WRITE_ONCE(pager->frames.unthrottled, pager->frames.unthrottled + 1);
	*frame = (struct nm_frame){ .lru.index = index,
				    .lru.queue = NM_ISOLATED,
				    .page = page,
				    .state = NM_READY,
				    .frozen = true };
	old = xa_store(&pager->pages, index,
		       xa_tag_pointer(frame, NM_FRAME_TAG), gfp);
	if (xa_is_err(old)) {
		kmem_cache_free(frame_cache, frame);
		return NULL;
	}
	frame->slot = old;
	if (nm_is_stored(old))
		nm_count(pager->counters, NM_stored, -1);
	pager->frames.length[NM_ISOLATED]++;
	pager->nodes[page_to_nid(page)].frames++;
	nm_count(pager->counters, NM_resident, 1);
	nm_count_peak(pager->counters, NM_peak_resident,
		      ++pager->frames.resident);
	return frame;
}

/* Fills a new frame with its slot's fill word, or with zeros if it has none. */
void nm_frame_fill(struct nm_frame *frame)
{
	if (frame->slot)
		memset64(page_address(frame->page), frame->slot->integrity.sum,
			 PAGE_SIZE / sizeof(u64));
	else if (page_private(frame->page) == RECYCLED ||
		 !want_init_on_alloc(GFP_HIGHUSER))
		clear_highpage(frame->page);
}

/*
 * Frees a frame whose page is not mapped. With @keep, frame->slot has the
 * page's contents and becomes its entry. Otherwise the page will read as zero.
 */
void nm_frame_free(struct nm_pager *pager, struct nm_frame *frame, bool keep)
{
	pgoff_t index = frame->lru.index;

	lockdep_assert_held(&pager->lock);
	/* This replaces an entry, so it allocates nothing. */
	xa_store(&pager->pages, index, keep ? frame->slot : NULL, 0);
	if (!keep && frame->slot)
		nm_slot_put(frame->slot);
	else if (nm_is_stored(frame->slot))
		nm_count(pager->counters, NM_stored, 1);
	if (keep && frame->slot)
		nm_pool_set_only_copy(pager->pool, frame->slot, true);

	if (frame->prefetched)
		nm_count(pager->counters, NM_prefetch_wasted, 1);
	if (frame->state == NM_WRITEBACK)
		pager->frames.nr_writeback--;
	unlink_frame(pager, frame);
	pager->nodes[page_to_nid(frame->page)].frames--;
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
 * Gives up the frame's copy in a pool, if it has one and has no I/O. A copy
 * that is shared is given up only with @force.
 */
void nm_frame_unpool(struct nm_frame *frame, bool force)
{
	int dirty;

	if (!frame->slot || frame->io || !nm_pool_has(frame->slot))
		return;
	dirty = nm_pool_remove(frame->slot);
	if (dirty < 0 && !force)
		return;
	if (dirty < 0) {
		nm_slot_put(frame->slot);
		frame->slot = NULL;
	}
	frame->dirty |= dirty != 0;
}

/*
 * Unmaps a range, which moves each PTE's dirty bit to its page. Parents and
 * children map the same file, and lose their PTEs too. A mapping can therefore
 * vanish at any time, and the caller needs no lock.
 */
void nm_unmap(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	unmap_mapping_pages(pager->mapping, start, end - start, false);
}

static bool can_bridge(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	if (end - start >= MAX_GAP)
		return false;
	for (; start < end; start++)
		if (nm_frame_at(pager, start))
			return false;
	return true;
}

/*
 * Unmaps @frames, which are sorted by index. Each call of nm_unmap() costs a
 * TLB flush, so one call also covers short gaps that have no frames.
 */
void nm_unmap_frames(struct nm_pager *pager, struct nm_frame **frames,
		     unsigned int count)
{
	pgoff_t index, start = 0, end = 0;
	unsigned int i;

	for (i = 0; i < count; i++) {
		if (!nm_frame_mapped(frames[i]) || frames[i]->frozen)
			continue;
		index = frames[i]->lru.index;
		if (end && !can_bridge(pager, end, index)) {
			nm_unmap(pager, start, end);
			end = 0;
		}
		if (!end)
			start = index;
		end = index + 1;
	}
	if (end)
		nm_unmap(pager, start, end);
}

/* Copies a frozen frame's contents to @page, which it takes over. */
void nm_frame_replace_page(struct nm_pager *pager, struct nm_frame *frame,
			   struct page *page)
{
	copy_highpage(page, frame->page);
	pager->nodes[page_to_nid(frame->page)].frames--;
	pager->nodes[page_to_nid(page)].frames++;
	put_page(frame->page);
	frame->page = page;
}

/*
 * Does somebody else have a reference to the page? The answer is exact for a
 * page that is not mapped, and is otherwise only a hint.
 */
bool nm_frame_pinned(const struct nm_frame *frame)
{
	return !frame->frozen &&
	       page_count(frame->page) > 1 + nm_frame_mapped(frame);
}

/*
 * Freezes a frame after nm_unmap(), or returns false if its page is pinned.
 * Afterwards frame->dirty says whether the page differs from its slot.
 */
bool nm_frame_freeze(struct nm_pager *pager, struct nm_frame *frame)
{
	lockdep_assert_held(&pager->lock);
	if (frame->frozen)
		return true;
	/* If a lockless lookup races with this, one of the two fails. */
	if (!page_ref_freeze(frame->page, 1))
		return false;
	page_folio(frame->page)->mapping = NULL;
	page_ref_unfreeze(frame->page, 1);
	frame->frozen = true;

	if (TestClearPageDirty(frame->page))
		frame->dirty = true;
	/*
	 * io_uring and 9p, among others, write through a reference and never
	 * mark the page dirty. Nothing reliable tells us that there has been
	 * such a reference, so a page that looks clean is verified.
	 */
	if (!frame->dirty)
		frame->dirty = !nm_slot_matches(frame->slot, frame->page);
	return true;
}

/*
 * Makes a frame that is not LOADING fit to be mapped. If a child, a parent or a
 * write shares its page, the frame gets a copy in *@spare. Returns false if it
 * needs a copy and there is no spare page.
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
		nm_frame_replace_page(pager, frame, *spare);
		*spare = NULL;
	}
	if (frame->state == NM_WRITEBACK) {
		frame->state = NM_READY;
		pager->frames.nr_writeback--;
	}
	if (frame->prefetched)
		nm_count(pager->counters, NM_prefetch_hits, 1);
	frame->prefetched = false;
	frame->incompressible = false;
	frame->frozen = false;
	folio = page_folio(frame->page);
	folio->index = frame->lru.index;
	folio->mapping = pager->futex_inode->i_mapping;
	return true;
}

/*
 * Returns where a walk from @start should stop, and let others have the lock.
 */
pgoff_t nm_scan_batch_end(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	lockdep_assert_held(&pager->lock);
	if (end - start <= NM_SCAN_BATCH ||
	    !xa_find(&pager->pages, &start, end - 1, XA_PRESENT))
		return end;
	return min(end, start + NM_SCAN_BATCH);
}

/*
 * Discards the first pages of a range that is not empty, here and in the store,
 * and returns how far it got. Discarding never waits for I/O.
 */
pgoff_t nm_discard_some(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	struct nm_frame *frame;
	bool unmapped = false;
	unsigned long index;
	void *entry;

	end = nm_scan_batch_end(pager, start, end);
	xa_for_each_range(&pager->pages, index, entry, start, end - 1) {
		frame = nm_as_frame(entry);
		if (!frame) {
			nm_pool_set_only_copy(pager->pool, entry, false);
			if (nm_is_stored(entry))
				nm_count(pager->counters, NM_stored, -1);
			xa_erase(&pager->pages, index);
			nm_slot_put(entry);
			continue;
		}
		/*
		 * One call unmaps the rest of the range. We test references
		 * instead of mappings, because a mapping that another CPU is
		 * removing may still be in a TLB.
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
 * Discarding frees memory, unless it cuts a range of advice in two. This
 * throttles the caller in that case, so call it before taking the lock. It
 * returns no error, because freeing must not fail.
 */
void nm_discard_throttle(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	struct maple_tree *patterns = &pager->marks.patterns;

	if (!mtree_empty(patterns) && start && start < end &&
	    mtree_load(patterns, start - 1) && mtree_load(patterns, end))
		nm_memcg_throttle();
}

/* Discards a whole range. The caller does not hold pager->lock. */
void nm_pager_discard(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	nm_discard_throttle(pager, start, end);
	while (start < end) {
		nm_lock(pager);
		start = nm_discard_some(pager, start, end);
		nm_unlock(pager);
		cond_resched();
	}
}
