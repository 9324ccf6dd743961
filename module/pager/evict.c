// SPDX-License-Identifier: GPL-2.0
/*
 * Eviction keeps the window within its limit. It has these steps:
 *
 *   1. Isolate: take the victims of policy/replace.c off their queues.
 *   2. Unmap them.
 *   3. Freeze them, so that they cannot change and we know which are dirty.
 *   4. Free the clean ones, and start to write the dirty ones. io.c frees those
 *      when the store has acknowledged them. compress.c may take either kind
 *      for the pool instead.
 *
 * nm_evict() does step 1. nm_evict_frames() does the rest, and no page leaves
 * by any other way. These are the usual reasons for an eviction:
 *
 *   nm_evict_background()  keeps a reserve of free room ahead of the faults
 *   nm_evict_direct()      makes room for a fault that has found none
 *   nm_shrink_window()     gives pages back when memory is short
 *
 * The policy learns which pages were used from the page tables' accessed bits,
 * and the code that reads those comes first. Callers hold pager->lock.
 */
#include <linux/sort.h>

#include "internal.h"

/*
 * Sets tables->readable if mmap_lock can be had without waiting. An mm's last
 * user takes that lock before it frees the page tables. We must not be a user
 * ourselves: the memory of an OOM victim would then outlast the victim.
 */
void nm_page_tables_trylock(struct nm_page_tables *tables,
			    struct nm_pager *pager)
{
	*tables = (struct nm_page_tables){ .pager = pager };
	if (!mmap_read_trylock(pager->mm))
		return;
	tables->readable = atomic_read(&pager->mm->mm_users);
	if (!tables->readable)
		mmap_read_unlock(pager->mm);
}

void nm_page_tables_unlock(struct nm_page_tables *tables)
{
	if (tables->readable)
		mmap_read_unlock(tables->pager->mm);
}

/*
 * Walks the page tables without allocating. mmap_lock and a live VMA keep the
 * upper tables. The kernel may reclaim an empty table of PTEs even so, but
 * frees it through RCU.
 */
static pte_t *find_pte(struct mm_struct *mm, unsigned long address)
{
	pgd_t *pgd = pgd_offset(mm, address);
	p4d_t *p4d = pgd_none(*pgd) ? NULL : p4d_offset(pgd, address);
	pud_t *pud = !p4d || p4d_none(*p4d) ? NULL : pud_offset(p4d, address);
	pmd_t pmd;

	if (!pud || pud_none(*pud) || pud_leaf(*pud))
		return NULL;
	pmd = READ_ONCE(*pmd_offset(pud, address));
	if (!pmd_present(pmd) || pmd_leaf(pmd))
		return NULL;
	return pte_offset_kernel(&pmd, address);
}

/* Like x86's own reclaim, this skips the TLB flush, as the bit is a hint. */
static bool clear_accessed(struct mm_struct *mm, unsigned long address)
{
	bool used = false;
	pte_t *pte, entry;

	rcu_read_lock();
	pte = find_pte(mm, address);
	if (pte) {
		entry = ptep_get(pte);
		used = pte_present(entry) && pte_young(entry);
	}
	/* We hold no lock on it, so an entry that has changed is left alone. */
	if (used)
		cmpxchg(&pte->pte, entry.pte, entry.pte & ~_PAGE_ACCESSED);
	rcu_read_unlock();
	return used;
}

/* The policy calls this to ask whether a page was used since it last asked. */
static bool test_and_clear_young(struct nm_lru_item *item, void *context)
{
	struct nm_frame *frame = container_of(item, struct nm_frame, lru);
	unsigned long address = (unsigned long)item->index << PAGE_SHIFT;
	struct nm_page_tables *tables = context;
	struct vm_area_struct *vma = tables->vma;

	if (!tables->readable || !nm_frame_mapped(frame))
		return false;
	/* munmap frees the tables of a detached VMA under the read lock. */
	if (!vma || address < vma->vm_start || address >= vma->vm_end)
		tables->vma = vma_lookup(tables->pager->mm, address);
	if (!tables->vma || !clear_accessed(tables->pager->mm, address))
		return false;
	/* A page that is going to stay should not take memory twice. */
	if (item->queue >= NM_PROBATION) {
		frame->scanned = false;
		nm_frame_unpool(frame, false);
	}
	return true;
}

static void record_eviction_time(struct nm_pager *pager, struct nm_frame *frame)
{
	if (frame->slot)
		*nm_slot_eviction_time(frame->slot) =
			nm_replacer_eviction_time(&pager->frames.policy);
}

/* Evicts a frame that needs no write. */
static void drop_frame(struct nm_pager *pager, struct nm_frame *frame,
		       bool keep)
{
	record_eviction_time(pager, frame);
	nm_count(pager->counters, NM_evictions, 1);
	nm_frame_free(pager, frame, keep);
}

/*
 * A page that consists of one repeated word is recorded in its slot instead of
 * being sent. Returns true if the frame was such a page, and has been freed.
 */
static bool record_fill(struct nm_pager *pager, struct nm_frame *frame)
{
	const u64 *words = page_address(frame->page);

	if (!nm_is_same_filled(words))
		return false;
	if (words[0] && nm_alloc_slot(pager, frame, words))
		return false;
	nm_count(pager->counters, NM_filled, 1);
	drop_frame(pager, frame, words[0]);
	return true;
}

/* Returns false if the store cannot take the page now. */
static bool start_write(struct nm_pager *pager, struct nm_frame *frame,
			struct storage_status *store)
{
	bool overwrites = nm_is_stored(frame->slot) &&
			  nm_slot_present(frame->slot) &&
			  !nm_slot_shared(frame->slot) &&
			  frame->epoch == store->epoch && !frame->write_unacked;

	if (!nm_store_takes_writes(store) || (!overwrites && !store->free))
		return false;
	frame->write_unacked = true;
	if (nm_alloc_slot(pager, frame, NULL) ||
	    nm_page_out(pager, frame, NM_DIRECT))
		return false;
	store->free -= !overwrites;
	frame->dirty = false;
	record_eviction_time(pager, frame);
	return true;
}

/* Evicts a frame that is isolated and unmapped, or puts it on a list. */
static void evict_one(struct nm_pager *pager, struct nm_frame *frame,
		      enum nm_route route, struct storage_status *store)
{
	bool pooled;

	if (!nm_frame_freeze(pager, frame)) {
		nm_frame_move(pager, frame, NM_PINNED);
		return;
	}
	if (route == NM_DIRECT)
		nm_frame_unpool(frame, true);
	pooled = frame->slot && nm_pool_has(frame->slot);
	/* Never drop a good page in favour of a copy that may be lost. */
	if (nm_is_stored(frame->slot) && !pooled &&
	    (store->state != STORAGE_UP || store->epoch != frame->epoch))
		frame->dirty = true;

	trace_netmalloc_evict((unsigned long)frame->lru.index << PAGE_SHIFT,
			      frame->dirty);
	if (frame->dirty && record_fill(pager, frame))
		return;
	if (route == NM_TO_POOL && (frame->dirty || !pooled) &&
	    nm_compress_frame(pager, frame, store)) {
		record_eviction_time(pager, frame);
		return;
	}
	if (frame->dirty && !start_write(pager, frame, store)) {
		nm_frame_move(pager, frame, NM_REFUSED);
		return;
	}
	if (!pooled)
		nm_note_bypass(pager, frame);
	if (frame->state != NM_WRITEBACK)
		drop_frame(pager, frame, true);
}

static int by_index(const void *a, const void *b)
{
	pgoff_t left = (*(struct nm_frame *const *)a)->lru.index;
	pgoff_t right = (*(struct nm_frame *const *)b)->lru.index;

	return left < right ? -1 : 1;
}

/*
 * Moves locked frames to NM_LOCKED, and sorts the rest by index. Returns how
 * many are left.
 */
static unsigned int sort_victims(struct nm_pager *pager,
				 struct nm_frame **frames, unsigned int count)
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
 * Evicts isolated frames that have no I/O. They may enter the pool unless
 * @route is NM_DIRECT. A frame that cannot leave goes to NM_LOCKED, NM_PINNED
 * or NM_REFUSED.
 */
void nm_evict_frames(struct nm_pager *pager, struct nm_frame **frames,
		     unsigned int count, enum nm_route route)
{
	struct storage_status store;
	unsigned int i;

	count = sort_victims(pager, frames, count);
	nm_unmap_frames(pager, frames, count);
	nm_store_status(&store);
	for (i = 0; i < count; i++)
		evict_one(pager, frames[i], route, &store);
}

/*
 * Gives frames that are no longer pinned back to the policy. It starts with the
 * oldest pins, because I/O usually ends them in order.
 */
static void recheck_pins(struct nm_pager *pager, unsigned long count)
{
	struct nm_frame *frame;

	for (count = min(count, pager->frames.length[NM_PINNED]); count;
	     count--) {
		frame = list_first_entry(&pager->frames.lists[NM_PINNED],
					 struct nm_frame, lru.link);
		if (nm_frame_pinned(frame))
			nm_frame_move(pager, frame, NM_PINNED);
		else
			nm_frame_requeue(pager, frame);
	}
}

/*
 * Evicts up to a batch of frames that the policy chooses. Returns how many it
 * scanned, which includes those that turned out to be unevictable.
 */
unsigned int nm_evict(struct nm_pager *pager, long wanted)
{
	struct nm_frame *frames[NM_BATCH], *frame;
	unsigned int scanned, count = 0;
	struct nm_page_tables tables;
	struct nm_lru_item *item;

	wanted = clamp_t(long, wanted, 0, NM_BATCH);
	recheck_pins(pager, 2 * wanted);
	nm_page_tables_trylock(&tables, pager);
	if (nm_replacer_needs_ageing(&pager->frames.policy))
		nm_replacer_age(&pager->frames.policy, test_and_clear_young,
				&tables);
	for (scanned = 0; scanned < wanted; scanned++) {
		item = nm_replacer_pick(&pager->frames.policy,
					test_and_clear_young, &tables);
		if (!item)
			break;
		frame = container_of(item, struct nm_frame, lru);
		frame->target_queue = NM_PROBATION;
		item->queue = NM_ISOLATED;
		pager->frames.length[NM_ISOLATED]++;
		if (nm_frame_pinned(frame))
			nm_frame_move(pager, frame, NM_PINNED);
		else
			frames[count++] = frame;
	}
	nm_page_tables_unlock(&tables);
	if (count)
		nm_evict_frames(pager, frames, count, NM_TO_POOL);
	return scanned;
}

/*
 * Evicts the oldest frames of one NUMA node. The frames of other nodes that it
 * passes go to the back of their queue.
 */
static unsigned int evict_from_node(struct nm_pager *pager, int node,
				    long count)
{
	static const u8 order[] = { NM_PROBATION, NM_MAIN, NM_FAULTED,
				    NM_READAHEAD };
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
						 lru.link);
			if (page_to_nid(frame->page) != node) {
				list_rotate_left(queue);
				continue;
			}
			frame->target_queue = NM_PROBATION;
			nm_frame_move(pager, frame, NM_ISOLATED);
			frames[n++] = frame;
		}
	}
	nm_evict_frames(pager, frames, n, NM_TO_POOL);
	return n;
}

/*
 * Memory is short, on @node or on NUMA_NO_NODE. This evicts up to a batch and
 * lowers the budget's ceiling by as much. Returns how many pages it dealt with.
 */
unsigned int nm_shrink_window(struct nm_pager *pager, int node, long count)
{
	long frames = nm_nr_evictable(pager), pool = nm_pool_pages(pager);
	long from_pool = 0;

	lockdep_assert_held(&pager->lock);
	nm_drop_spares(pager);
	count = min_t(long, count, NM_BATCH);
	/* A pool that has its share of a smaller budget gives its share too. */
	if (pool &&
	    (nm_pool_excess(pager) + count > 0 || frames <= NM_MIN_WINDOW))
		from_pool = min(pool,
				DIV_ROUND_UP(count * pool, pool + frames));
	count = min(count - from_pool, frames - (long)NM_MIN_WINDOW);
	if (count <= 0 && !from_pool)
		return 0;
	if (count <= 0)
		count = 0;
	else if (node == NUMA_NO_NODE ||
		 pager->nodes[node].frames == pager->frames.resident)
		count = nm_evict(pager, count);
	else
		count = evict_from_node(pager, node, count);
	nm_lower_ceiling(pager, frames + pool, count + from_pool);
	/* A pool that cannot shrink must not put off the OOM killer. */
	if (!nm_shrink_pool(pager) && nm_pool_excess(pager) > 0 &&
	    !pager->compression.nr_writeback)
		return count;
	return count + from_pool;
}

/*
 * Makes room for one frame. Returns NULL if the caller may add the frame now.
 * Otherwise it returns a reference to an I/O request, which the caller must
 * wait for before it tries again.
 */
struct nm_io *nm_evict_direct(struct nm_pager *pager)
{
	struct nm_io *io;
	long free_soon;

	for (;;) {
		if (nm_nr_free(pager) > 0)
			return NULL;
		free_soon = nm_nr_free_soon(pager);
		if (free_soon > 0 ||
		    pager->frames.nr_writeback >= NM_MAX_WRITEBACK ||
		    !nm_evict(pager, max(nm_high_water(pager), 1L) - free_soon))
			break;
	}
	if (pager->frames.nr_writeback)
		return nm_oldest_write(pager);
	io = list_first_entry_or_null(&pager->io.in_flight, struct nm_io, link);
	/* If no frame can be evicted, the window grows beyond its limit. */
	return io ? nm_io_get(io) : NULL;
}

/* Each tick gives pinned and refused frames another chance to be evicted. */
void nm_retry_unevictable(struct nm_pager *pager)
{
	struct storage_status store;
	struct nm_frame *frame;
	u64 count;

	recheck_pins(pager, 16 * NM_MAX_WRITEBACK);
	if (!pager->frames.length[NM_REFUSED])
		return;
	nm_store_status(&store);
	if (!nm_store_takes_writes(&store))
		return;
	/* A backend that does not report its free space is tried with a few. */
	count = store.free == STORAGE_UNLIMITED ? 4 * NM_MAX_WRITEBACK :
						  store.free;
	count = min_t(u64, min_t(u64, count, 64 * NM_MAX_WRITEBACK),
		      pager->frames.length[NM_REFUSED]);
	while (count--) {
		frame = list_first_entry(&pager->frames.lists[NM_REFUSED],
					 struct nm_frame, lru.link);
		nm_frame_requeue(pager, frame);
	}
}

/*
 * Ages the policy's queues if that is due, and evicts at most @most frames if
 * the reserve is low. Returns true if it made progress. The worker calls this,
 * and so does a fault that would otherwise only wait.
 */
bool nm_evict_background(struct nm_pager *pager, long most)
{
	long wanted = 0;

	if (!nm_needs_eviction(pager))
		return false;
	if (nm_below_low_water(pager))
		wanted = nm_high_water(pager) - nm_nr_free_soon(pager);
	return nm_evict(pager, min(wanted, most)) || !wanted;
}
