// SPDX-License-Identifier: GPL-2.0
/* Keeps the window within its limit. Callers hold pager->lock. */
#include <linux/sort.h>

#include "pager_internal.h"
#include "trace.h"

/* Below this there is no room for batches: faults evict for themselves. */
#define BATCHING_WINDOW 16
#define MIN_RESERVE (NM_BATCH / 2L)
#define MAX_RESERVE (3L * NM_BATCH)
#define MAX_SAVING (8L * NM_BATCH)

static unsigned long usual_limit(struct nm_pager *pager)
{
	return min(nm_pager_window(pager), pager->ceiling);
}

/* How many more frames fit; negative if there are too many. */
long nm_room(struct nm_pager *pager)
{
	lockdep_assert_held(&pager->lock);
	pager->policy.window = usual_limit(pager);
	return max(pager->policy.window,
		   pager->needed + pager->length[NM_KEPT]) +
	       pager->length[NM_PINNED] + pager->length[NM_REFUSED] -
	       pager->resident;
}

/*
 * Room that is kept free holds no pages, and so causes misses. Read-ahead needs
 * much, and single faults little: each moves the reserve its own way.
 */
void nm_adjust_reserve(struct nm_pager *pager, long change)
{
	lockdep_assert_held(&pager->lock);
	pager->extra_reserve = clamp(pager->extra_reserve + change, 0L,
				     MAX_RESERVE - MIN_RESERVE);
}

/* Background eviction starts when the room falls below this. */
static long low_water(struct nm_pager *pager)
{
	long limit = usual_limit(pager);

	if (limit < BATCHING_WINDOW)
		return 0;
	return min(limit / 8, MIN_RESERVE + pager->extra_reserve);
}

static long high_water(struct nm_pager *pager)
{
	long low = low_water(pager);

	return low + min_t(long, low, NM_BATCH);
}

/* Claims the page's slot for writing, under a new owner if it must. */
static int claim(struct nm_pager *pager, struct nm_frame *frame,
		 const u64 *fill)
{
	struct nm_extent *extent = ERR_PTR(-EBUSY);
	pgoff_t index = frame->node.index;

	if (pager->owner)
		extent = nm_slot_claim(pager->owner, index, frame->copy, fill);
	if (extent == ERR_PTR(-EBUSY)) {
		if (pager->owner)
			nm_owner_retire(pager->owner);
		pager->owner = nm_owner_new();
		if (!pager->owner)
			return -ENOMEM;
		extent = nm_slot_claim(pager->owner, index, NULL, fill);
	}
	if (IS_ERR(extent))
		return PTR_ERR(extent);
	if (frame->copy && frame->copy != extent)
		nm_slot_put(frame->copy, index);
	frame->copy = extent;
	return 0;
}

static void stamp(struct nm_pager *pager, struct nm_frame *frame)
{
	if (frame->copy)
		frame->copy->evicted_at[frame->node.index % NM_SLOTS] =
			nm_replacer_stamp(&pager->policy);
}

static void drop(struct nm_pager *pager, struct nm_frame *frame, bool keep)
{
	stamp(pager, frame);
	nm_count(pager->counters, NM_evictions, 1);
	nm_frame_free(pager, frame, keep);
}

static bool record_fill(struct nm_pager *pager, struct nm_frame *frame)
{
	const u64 *words = page_address(frame->page);

	if (words[0] != words[PAGE_SIZE / sizeof(*words) - 1] ||
	    memcmp(words, words + 1, PAGE_SIZE - sizeof(*words)))
		return false;
	if (words[0] && claim(pager, frame, words))
		return false;
	nm_count(pager->counters, NM_filled, 1);
	drop(pager, frame, words[0]);
	return true;
}

static bool start_write(struct nm_pager *pager, struct nm_frame *frame,
			struct storage_status *store)
{
	bool overwrites = nm_is_stored(frame->copy, frame->node.index) &&
			  frame->copy->owner == pager->owner &&
			  frame->epoch == store->epoch && !frame->unsaved;

	if (!nm_store_takes_writes(store) || (!overwrites && !store->free))
		return false;
	frame->unsaved = true;
	if (claim(pager, frame, NULL) ||
	    nm_transfer_add(pager, frame, STORAGE_SAVE, false))
		return false;
	store->free -= !overwrites;
	frame->dirty = false;
	stamp(pager, frame);
	return true;
}

/* The frame is unmapped and on no list. */
static void evict_one(struct nm_pager *pager, struct nm_frame *frame,
		      struct storage_status *store)
{
	if (!nm_frame_freeze(pager, frame)) {
		nm_frame_move(pager, frame, NM_PINNED);
		return;
	}
	/* Never drop a good page in favour of a copy that may be lost. */
	if (nm_is_stored(frame->copy, frame->node.index) &&
	    (store->state != STORAGE_UP || store->epoch != frame->epoch))
		frame->dirty = true;

	trace_netmalloc_evict((unsigned long)frame->node.index << PAGE_SHIFT,
			      frame->dirty);
	if (!frame->dirty)
		drop(pager, frame, true);
	else if (!record_fill(pager, frame) &&
		 !start_write(pager, frame, store))
		nm_frame_move(pager, frame, NM_REFUSED);
}

static int by_index(const void *a, const void *b)
{
	pgoff_t left = (*(struct nm_frame *const *)a)->node.index;
	pgoff_t right = (*(struct nm_frame *const *)b)->node.index;

	return left < right ? -1 : 1;
}

/* Each run costs a TLB flush, so runs bridge gaps that have nothing mapped. */
static void unmap_runs(struct nm_pager *pager, struct nm_frame **frames,
		       unsigned int count)
{
	pgoff_t start = 0, end = 0, index, next;
	unsigned int i;

	for (i = 0; i < count; i++) {
		if (!page_mapped(frames[i]->page) || frames[i]->frozen)
			continue;
		index = frames[i]->node.index;
		for (next = end; end && next < index && index - end < 16;
		     next++)
			if (nm_frame_at(pager, next))
				break;
		if (next != index) {
			if (end)
				nm_unmap(pager, start, end);
			start = index;
		}
		end = index + 1;
	}
	if (end)
		nm_unmap(pager, start, end);
}

/* Evicts frames that are NM_MOVING with no transfer, or parks them. */
void nm_evict_frames(struct nm_pager *pager, struct nm_frame **frames,
		     unsigned int count)
{
	unsigned long before = pager->resident;
	struct storage_status store;
	unsigned int i;

	lockdep_assert_held(&pager->lock);
	for (i = 1; i < count && by_index(&frames[i - 1], &frames[i]) < 0; i++)
		;
	if (i < count)
		sort(frames, count, sizeof(*frames), by_index, NULL);
	unmap_runs(pager, frames, count);
	nm_store_status(&store);
	for (i = 0; i < count; i++)
		evict_one(pager, frames[i], &store);
	nm_shrinker_progress(before - pager->resident);
}

/* Looks at the pins that were found longest ago; I/O ends them in order. */
static void recheck_pins(struct nm_pager *pager, unsigned long count)
{
	struct nm_frame *frame;

	for (count = min(count, pager->length[NM_PINNED]); count; count--) {
		frame = list_first_entry(&pager->lists[NM_PINNED],
					 struct nm_frame, node.link);
		if (nm_frame_pinned(frame))
			nm_frame_move(pager, frame, NM_PINNED);
		else
			nm_frame_requeue(pager, frame);
	}
}

/* Evicts up to a batch of the policy's choosing. Returns how many it tried. */
unsigned int nm_evict(struct nm_pager *pager, long count, bool mm_locked)
{
	struct nm_frame *frames[NM_BATCH], *frame;
	unsigned int picked, n = 0;
	struct nm_tables tables;
	struct nm_node *node;

	count = clamp_t(long, count, 0, NM_BATCH);
	recheck_pins(pager, 2 * count);
	nm_tables_open(&tables, pager, mm_locked);
	if (nm_replacer_needs_ageing(&pager->policy))
		nm_replacer_age(&pager->policy, nm_was_used, &tables);
	for (picked = 0; picked < count; picked++) {
		node = nm_replacer_pick(&pager->policy, nm_was_used, &tables);
		if (!node)
			break;
		frame = container_of(node, struct nm_frame, node);
		frame->entrance = NM_PROBATION;
		node->queue = NM_MOVING;
		pager->length[NM_MOVING]++;
		if (nm_frame_pinned(frame))
			nm_frame_move(pager, frame, NM_PINNED);
		else
			frames[n++] = frame;
	}
	nm_tables_close(&tables);
	if (n)
		nm_evict_frames(pager, frames, n);
	return picked;
}

/*
 * For a fault, which holds mmap_lock. Returns NULL if it may add a frame now,
 * else a reference to a transfer whose end should make room.
 */
struct nm_transfer *nm_make_room(struct nm_pager *pager)
{
	struct nm_transfer *transfer;
	long coming;

	for (;;) {
		if (nm_room(pager) > 0)
			return NULL;
		coming = nm_room(pager) + pager->saving;
		if (coming > 0 || pager->saving >= MAX_SAVING ||
		    !nm_evict(pager, max(high_water(pager), 1L) - coming, true))
			break;
	}
	list_for_each_entry(transfer, &pager->transfers, link)
		if (transfer->request.op == STORAGE_SAVE || !pager->saving)
			return nm_transfer_get(transfer);
	/* Every frame is spoken for, so the window stretches. */
	return NULL;
}

static bool is_low(struct nm_pager *pager)
{
	return nm_room(pager) + (long)pager->saving < low_water(pager) &&
	       pager->saving < MAX_SAVING;
}

bool nm_needs_tending(struct nm_pager *pager)
{
	return is_low(pager) || nm_replacer_needs_ageing(&pager->policy);
}

/* Does one batch of what is due, of at most @most pages. False if none was. */
bool nm_tend_window(struct nm_pager *pager, bool mm_locked, long most)
{
	long wanted = 0;

	if (!nm_needs_tending(pager))
		return false;
	if (is_low(pager))
		wanted = high_water(pager) - nm_room(pager) - pager->saving;
	return nm_evict(pager, min(wanted, most), mm_locked) || !wanted;
}

/* Gives frames that could not leave another chance, now and then. */
void nm_retry_stuck(struct nm_pager *pager)
{
	struct storage_status store;
	struct nm_frame *frame;
	u64 count;

	recheck_pins(pager, 16 * MAX_SAVING);
	if (!pager->length[NM_REFUSED])
		return;
	nm_store_status(&store);
	if (!nm_store_takes_writes(&store))
		return;
	/* A backend that does not report its room is probed with a few. */
	count = store.free == STORAGE_UNLIMITED ? 4 * MAX_SAVING : store.free;
	count = min_t(u64, min_t(u64, count, 64 * MAX_SAVING),
		      pager->length[NM_REFUSED]);
	while (count--) {
		frame = list_first_entry(&pager->lists[NM_REFUSED],
					 struct nm_frame, node.link);
		nm_frame_requeue(pager, frame);
	}
}
