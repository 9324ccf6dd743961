// SPDX-License-Identifier: GPL-2.0
/* Keeps the window within its limit. Callers hold pager->lock. */
#include <linux/sort.h>

#include "accessed.h"
#include "evict.h"
#include "state.h"

static void stamp(struct nm_pager *pager, struct nm_frame *frame)
{
	if (frame->copy)
		*nm_slot_stamp(frame->copy) =
			nm_replacer_stamp(&pager->frames.policy);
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
	if (words[0] && nm_place(pager, frame, words))
		return false;
	nm_count(pager->counters, NM_filled, 1);
	drop(pager, frame, words[0]);
	return true;
}

static bool start_write(struct nm_pager *pager, struct nm_frame *frame,
			struct storage_status *store)
{
	bool overwrites = nm_is_stored(frame->copy) &&
			  !nm_slot_shared(frame->copy) &&
			  frame->epoch == store->epoch && !frame->unsaved;

	if (!nm_store_takes_writes(store) || (!overwrites && !store->free))
		return false;
	frame->unsaved = true;
	if (nm_place(pager, frame, NULL) || nm_frame_send(pager, frame))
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
	if (nm_is_stored(frame->copy) &&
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

/* Parks those that may not leave, and sorts the rest. Returns their number. */
unsigned int nm_line_up(struct nm_pager *pager, struct nm_frame **frames,
			unsigned int count)
{
	unsigned int i, n = 0;

	lockdep_assert_held(&pager->lock);
	for (i = 0; i < count; i++) {
		if (nm_frame_locked(pager, frames[i]))
			nm_frame_move(pager, frames[i], NM_LOCKED);
		else
			frames[n++] = frames[i];
	}
	for (i = 1; i < n && by_index(&frames[i - 1], &frames[i]) < 0; i++)
		;
	if (i < n)
		sort(frames, n, sizeof(*frames), by_index, NULL);
	return n;
}

/*
 * Evicts frames that are NM_MOVING with no flight, or parks them. No page
 * leaves by any other way.
 */
void nm_evict_frames(struct nm_pager *pager, struct nm_frame **frames,
		     unsigned int count)
{
	struct storage_status store;
	unsigned int i;

	count = nm_line_up(pager, frames, count);
	nm_unmap_frames(pager, frames, count);
	nm_store_status(&store);
	for (i = 0; i < count; i++)
		evict_one(pager, frames[i], &store);
}

/* Looks at the pins that were found longest ago; I/O ends them in order. */
static void recheck_pins(struct nm_pager *pager, unsigned long count)
{
	struct nm_frame *frame;

	for (count = min(count, pager->frames.length[NM_PINNED]); count;
	     count--) {
		frame = list_first_entry(&pager->frames.lists[NM_PINNED],
					 struct nm_frame, node.link);
		if (nm_frame_pinned(frame))
			nm_frame_move(pager, frame, NM_PINNED);
		else
			nm_frame_requeue(pager, frame);
	}
}

/*
 * Makes up to a batch of the policy's choosing NM_MOVING, and leaves their
 * number in *@count. Returns how many it tried.
 */
unsigned int nm_pick(struct nm_pager *pager, long wanted,
		     struct nm_frame **frames, unsigned int *count)
{
	/*
	 * A thread that is unmapping has references that look like pins, and
	 * the window would stretch for them. Freezing finds the real pins.
	 */
	bool unmapping = rwsem_is_locked(&pager->frames.unmapping);
	struct nm_tables tables;
	struct nm_frame *frame;
	struct nm_node *node;
	unsigned int picked;

	*count = 0;
	wanted = clamp_t(long, wanted, 0, NM_BATCH);
	recheck_pins(pager, 2 * wanted);
	nm_tables_open(&tables, pager);
	if (nm_replacer_needs_ageing(&pager->frames.policy))
		nm_replacer_age(&pager->frames.policy, nm_was_used, &tables);
	for (picked = 0; picked < wanted; picked++) {
		node = nm_replacer_pick(&pager->frames.policy, nm_was_used,
					&tables);
		if (!node)
			break;
		frame = container_of(node, struct nm_frame, node);
		frame->entrance = NM_PROBATION;
		node->queue = NM_MOVING;
		pager->frames.length[NM_MOVING]++;
		if (!unmapping && nm_frame_pinned(frame))
			nm_frame_move(pager, frame, NM_PINNED);
		else
			frames[(*count)++] = frame;
	}
	nm_tables_close(&tables);
	return picked;
}

/*
 * Evicts up to a batch now. Nobody waits for a thread that has begun on some
 * frames, so those come first. Returns how many it tried.
 */
unsigned int nm_evict(struct nm_pager *pager, long wanted)
{
	struct list_head *leaving = &pager->frames.lists[NM_LEAVING];
	struct nm_frame *frames[NM_BATCH];
	unsigned int tried, count = 0;

	while (count < min_t(long, wanted, NM_BATCH) && !list_empty(leaving)) {
		frames[count] = list_last_entry(leaving, struct nm_frame,
						node.link);
		nm_frame_move(pager, frames[count++], NM_MOVING);
	}
	tried = count ?: nm_pick(pager, wanted, frames, &count);
	if (count)
		nm_evict_frames(pager, frames, count);
	return tried;
}

/* The same for one node's pages, oldest first. The others go to the back. */
static unsigned int evict_from_node(struct nm_pager *pager, int node,
				    long count)
{
	static const u8 order[] = { NM_PROBATION, NM_MAIN, NM_RECENT,
				    NM_FRESH };
	struct nm_frame *frames[NM_BATCH], *frame;
	struct list_head *queue;
	unsigned int i, n = 0;
	unsigned long looks;

	for (i = 0; i < ARRAY_SIZE(order); i++) {
		queue = &pager->frames.policy.queue[order[i]];
		looks = min_t(unsigned long,
			      pager->frames.policy.length[order[i]],
			      NM_NODE_SEARCH);
		for (; looks && n < count; looks--) {
			frame = list_first_entry(queue, struct nm_frame,
						 node.link);
			if (page_to_nid(frame->page) != node) {
				list_rotate_left(queue);
				continue;
			}
			frame->entrance = NM_PROBATION;
			nm_frame_move(pager, frame, NM_MOVING);
			frames[n++] = frame;
		}
	}
	nm_evict_frames(pager, frames, n);
	return n;
}

/*
 * Memory is short, on @node or on NUMA_NO_NODE. Evicts up to a batch, and
 * shrinks the window by as much. Returns how many it tried.
 */
unsigned int nm_give_up(struct nm_pager *pager, int node, long count)
{
	long staying = nm_staying(pager);

	lockdep_assert_held(&pager->lock);
	nm_drop_spares(pager);
	count = min3(count, staying - (long)NM_MIN_WINDOW, (long)NM_BATCH);
	if (count <= 0)
		return 0;
	if (node == NUMA_NO_NODE ||
	    pager->shares[node].frames == pager->frames.resident)
		count = nm_evict(pager, count);
	else
		count = evict_from_node(pager, node, count);
	nm_lower_ceiling(pager, staying, count);
	return count;
}

/*
 * Returns NULL if a fault may add a frame now, else a reference to a flight
 * whose end should make room.
 */
struct nm_flight *nm_make_room(struct nm_pager *pager)
{
	struct nm_flight *flight;
	long coming;

	for (;;) {
		if (nm_room(pager) > 0)
			return NULL;
		coming = nm_room(pager) + pager->frames.saving;
		if (coming > 0 || pager->frames.saving >= NM_MAX_SAVING ||
		    !nm_evict(pager, max(nm_high_water(pager), 1L) - coming))
			break;
	}
	if (pager->frames.saving)
		return nm_oldest_write(pager);
	flight = list_first_entry_or_null(&pager->io.flights, struct nm_flight,
					  link);
	/* If every frame is spoken for, the window stretches. */
	return flight ? nm_flight_get(flight) : NULL;
}

/* Gives frames that could not leave another chance, now and then. */
void nm_retry_stuck(struct nm_pager *pager)
{
	struct storage_status store;
	struct nm_frame *frame;
	u64 count;

	recheck_pins(pager, 16 * NM_MAX_SAVING);
	if (!pager->frames.length[NM_REFUSED])
		return;
	nm_store_status(&store);
	if (!nm_store_takes_writes(&store))
		return;
	/* A backend that does not report its room is probed with a few. */
	count = store.free == STORAGE_UNLIMITED ? 4 * NM_MAX_SAVING :
						  store.free;
	count = min_t(u64, min_t(u64, count, 64 * NM_MAX_SAVING),
		      pager->frames.length[NM_REFUSED]);
	while (count--) {
		frame = list_first_entry(&pager->frames.lists[NM_REFUSED],
					 struct nm_frame, node.link);
		nm_frame_requeue(pager, frame);
	}
}
