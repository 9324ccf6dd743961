// SPDX-License-Identifier: GPL-2.0
/*
 * Decides which evicted pages enter the pager's pool, and sends the pool's
 * oldest pages on to the store. window.c says how large the pool may be, and
 * store/pool.c is the pool itself.
 *
 * A page stays in the pool while it is in the window again, so evicting it a
 * second time costs nothing unless it has changed. It leaves the pool early if
 * it is written to by its fault, or shows that it is going to stay.
 *
 * Callers hold pager->lock.
 */
#include "internal.h"

/* After so many pages in a row did not compress, we try fewer and fewer. */
#define MAX_FAILURES 8U
/* At least one page in two to the power of this is still tried. */
#define MAX_BACKOFF 9U
/* A write that has not been answered for this long is taken for an outage. */
#define STALL (HZ / 4)

static bool refuses_writes(const struct storage_status *store)
{
	return !store->free || !nm_store_takes_writes(store);
}

static bool is_outage(const struct storage_status *store)
{
	return store->state != STORAGE_UP || nm_write_stall_time() >= STALL;
}

/* Writeback keeps this much of the pool's limit free, in pages. */
static long headroom(long limit)
{
	return min_t(long, limit / 16, NM_BATCH / 2);
}

static bool is_worth_trying(struct nm_compression *compression)
{
	unsigned int failures = compression->failures;

	if (failures >= MAX_FAILURES &&
	    ++compression->skipped <
		    1U << min(failures - MAX_FAILURES + 1, MAX_BACKOFF))
		return false;
	compression->skipped = 0;
	return true;
}

/* Has a scan brought the page in, or has the program promised only scans? */
static bool is_scanned(struct nm_pager *pager, struct nm_frame *frame)
{
	return frame->scanned ||
	       nm_pattern_at(pager, frame->lru.index) == NETMALLOC_SEQUENTIAL;
}

static bool has_room_for(struct nm_pager *pager, struct nm_frame *frame,
			 const struct storage_status *store)
{
	long limit = nm_pool_limit(pager), pages = nm_pool_pages(pager);

	/* The page would otherwise stay in the window, beyond the budget. */
	if (frame->dirty && refuses_writes(store))
		return true;
	/* Its write would stall, so the pool may take all that it ever may. */
	if (frame->dirty && is_outage(store))
		return pages < nm_budget(pager) * NM_MOST_SHARE / NM_STEPS;
	/* A page that a scan has brought in never pushes another out. */
	if (is_scanned(pager, frame) &&
	    !(frame->slot && nm_pool_has(frame->slot)))
		return pages < limit - 4 * headroom(limit);
	return pages < limit;
}

/*
 * Starts to compress a frozen frame, which is freed once its page is in the
 * pool. Returns false if the page should go to the store instead.
 */
bool nm_compress_frame(struct nm_pager *pager, struct nm_frame *frame,
		       const struct storage_status *store)
{
	if (!nm_compresses(pager) || frame->incompressible)
		return false;
	/* A relative may be reading a shared slot, so nothing may write it. */
	if (!frame->dirty &&
	    (!nm_is_stored(frame->slot) || nm_slot_shared(frame->slot)))
		return false;
	if (!has_room_for(pager, frame, store))
		return false;
	if (!is_worth_trying(&pager->compression))
		return false;
	if (frame->dirty) {
		frame->write_unacked = true;
		if (nm_alloc_slot(pager, frame, NULL))
			return false;
	}
	if (nm_page_out(pager, frame, NM_TO_POOL))
		return false;
	frame->dirty = false;
	return true;
}

/* A frame passes the pool by. A larger pool might have taken it. */
void nm_note_bypass(struct nm_pager *pager, struct nm_frame *frame)
{
	if (nm_pool_pages(pager) && nm_is_stored(frame->slot) &&
	    !frame->incompressible &&
	    pager->compression.failures < MAX_FAILURES)
		nm_pool_bypass(pager->pool, frame->slot);
}

/*
 * Starts to send the pooled page of @slot to the store, or the pool's oldest
 * page if @slot is NULL. Fails with -EIO if the store cannot take it now, or as
 * nm_pool_evict() does.
 */
int nm_write_back_pooled(struct nm_pager *pager, struct nm_slot *slot,
			 struct storage_status *store)
{
	int error;

	if (store->state != STORAGE_UP || refuses_writes(store))
		return -EIO;
	slot = nm_pool_evict(pager->pool, slot, store->epoch);
	if (IS_ERR_OR_NULL(slot))
		return PTR_ERR(slot);
	store->free--;
	error = nm_pooled_page_out(pager, slot);
	if (error)
		nm_pool_end_writeback(pager->pool, slot, false);
	nm_slot_put(slot);
	return error;
}

/*
 * Returns by how many pages of memory the pool will be above its limit, less
 * its headroom, once the writeback in flight has ended. This needs no lock.
 */
long nm_pool_excess(struct nm_pager *pager)
{
	long pages = nm_pool_pages(pager), limit;

	if (!pages)
		return 0;
	limit = nm_pool_limit(pager);
	return pages - (limit - headroom(limit)) -
	       pages * READ_ONCE(pager->compression.nr_writeback) /
		       (READ_ONCE(pager->pool->count) ?: 1);
}

/*
 * The worker pushes a batch of pages out of a pool that is too large. Returns
 * true if it made progress. Pages under writeback take memory from the window,
 * so a small budget has small batches.
 */
bool nm_shrink_pool(struct nm_pager *pager)
{
	unsigned long batch = clamp_t(long, nm_budget(pager) / 32, 8, NM_BATCH);
	struct storage_status store;
	unsigned long n = 0;

	lockdep_assert_held(&pager->lock);
	if (nm_pool_excess(pager) <= 0 ||
	    pager->compression.nr_writeback > batch)
		return false;
	nm_store_status(&store);
	while (n < batch && !nm_write_back_pooled(pager, NULL, &store))
		n++;
	if (!n)
		nm_arm_tick(pager);
	return n;
}
