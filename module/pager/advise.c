// SPDX-License-Identifier: GPL-2.0
/*
 * What a program may ask for a range of its pages: advice about their use,
 * locking them, wiping them in a child, and moving them to other addresses.
 */
#include <linux/sched/signal.h>

#include "internal.h"

/*
 * A walk over a range of pages, for a system call. It does a batch at a time
 * under mmap_lock, and drops that lock whenever it has to wait for I/O.
 */
struct walk {
	struct nm_pager *pager;
	pgoff_t next, end;
	struct nm_io *io; /* The walk waits for this before its next step. */
	union {
		bool refused; /* NETMALLOC_EVICT: the store refused a page */
		unsigned long kept; /* NETMALLOC_KEEP: pages kept already */
		long shift; /* a move: the distance, in pages */
	};
};

/* A step does one batch, and moves walk->next past the pages that are done. */
typedef int step_fn(struct walk *walk);

/* Returns our VMA at @index, or NULL if the program has unmapped it. */
static struct vm_area_struct *walk_vma(struct walk *walk, pgoff_t index)
{
	struct vm_area_struct *vma = vma_lookup(walk->pager->mm,
						index << PAGE_SHIFT);

	if (!vma || !vma->vm_file ||
	    vma->vm_file->f_mapping != walk->pager->mapping)
		return NULL;
	return vma;
}

/* Repeats @step until the range is done, or the step fails. */
static int walk_range(struct walk *walk, step_fn *step)
{
	struct mm_struct *mm = walk->pager->mm;
	int error = 0;

	while (!error && walk->next < walk->end) {
		if (mmap_read_lock_killable(mm))
			return -EINTR;
		error = step(walk);
		mmap_read_unlock(mm);
		if (walk->io) {
			bool load = walk->io->transfer.request.op ==
				    STORAGE_LOAD;
			int result = nm_io_wait(walk->io);

			walk->io = NULL;
			if (result == -EINTR)
				error = result;
			else if (result && load)
				error = -EIO;
		}
		if (fatal_signal_pending(current))
			error = -EINTR;
		cond_resched();
	}
	return error;
}

/* Sets *@end to the end of the next batch. Returns false if it is unmapped. */
static bool next_batch(struct walk *walk, pgoff_t *end)
{
	struct vm_area_struct *vma = walk_vma(walk, walk->next);

	if (vma)
		*end = min3(walk->end, PFN_DOWN(vma->vm_end),
			    walk->next + NM_BATCH);
	return vma;
}

/* NETMALLOC_WILLNEED starts reads, and waits only for room in the window. */
static int fetch_step(struct walk *walk)
{
	unsigned int count, done;
	pgoff_t end;

	if (!next_batch(walk, &end))
		return -EINVAL;
	count = end - walk->next;
	done = nm_fetch(walk->pager, walk->next, 1, count, false);
	walk->next += done;
	if (done == count)
		return 0;

	nm_lock(walk->pager);
	walk->io = nm_evict_direct(walk->pager);
	nm_unlock(walk->pager);
	/* The advice is only a hint, so stop if no room will come. */
	if (!done && !walk->io)
		walk->next = walk->end;
	return 0;
}

/* NETMALLOC_KEEP reads the pages, and moves their frames to NM_KEPT. */
static int keep_step(struct walk *walk)
{
	struct nm_pager *pager = walk->pager;
	struct nm_frame *frame = NULL;
	struct page *page;
	pgoff_t end;
	int error = 0;

	if (!next_batch(walk, &end))
		return -EINVAL;
	nm_fetch(pager, walk->next, 1, end - walk->next, true);
	page = nm_page_alloc(true);
	if (!page)
		return -ENOMEM;

	nm_lock(pager);
	if (!nm_frame_at(pager, walk->next)) {
		walk->io = nm_evict_direct(pager);
		if (!walk->io) {
			error = nm_page_in(pager, walk->next, page, true);
			page = NULL;
		}
	}
	for (; walk->next < end && !walk->io; walk->next++) {
		frame = nm_frame_at(pager, walk->next);
		if (!frame)
			break;
		if (frame->io) {
			walk->io = nm_io_get(frame->io);
			break;
		}
		nm_frame_move(pager, frame, NM_KEPT);
	}
	nm_unlock(pager);
	if (page)
		put_page(page);
	return error;
}

/* Sends a page on from the pool. Returns false if the walk must wait first. */
static bool evict_pooled(struct walk *walk, struct nm_slot *slot,
			 struct storage_status *store)
{
	struct nm_pager *pager = walk->pager;
	int error;

	if (!nm_pool_has(slot))
		return true;
	if (pager->compression.nr_writeback >= 2 * NM_BATCH) {
		walk->io = nm_oldest_write(pager);
		return false;
	}
	error = nm_write_back_pooled(pager, slot, store);
	walk->refused |= error == -EIO || error == -ENOMEM;
	return true;
}

/* NETMALLOC_EVICT starts the evictions here, and waits in wait_step(). */
static int evict_step(struct walk *walk)
{
	struct nm_frame *frames[NM_BATCH], *frame;
	struct nm_pager *pager = walk->pager;
	unsigned int count = 0, seen = 0;
	struct storage_status store;
	unsigned long index;
	void *entry;

	nm_store_status(&store);
	nm_lock(pager);
	if (pager->frames.nr_writeback >= NM_MAX_WRITEBACK) {
		walk->io = nm_io_get(list_first_entry(&pager->io.in_flight,
						      struct nm_io, link));
		goto out;
	}
	xa_for_each_range(&pager->pages, index, entry, walk->next,
			  walk->end - 1) {
		if (count == NM_BATCH || ++seen > 64 * NM_BATCH)
			break;
		frame = nm_as_frame(entry);
		if (!frame && !evict_pooled(walk, entry, &store))
			break;
		if (!frame || (frame->state == NM_WRITEBACK &&
			       frame->io->transfer.route == NM_DIRECT))
			continue;
		if (frame->io) {
			walk->io = nm_io_get(frame->io);
			break;
		}
		frame->target_queue = NM_PROBATION;
		nm_frame_move(pager, frame, NM_ISOLATED);
		frames[count++] = frame;
	}
	walk->next = entry ? index : walk->end;
	nm_evict_frames(pager, frames, count, NM_DIRECT);
out:
	nm_unlock(pager);
	return 0;
}

static int wait_step(struct walk *walk)
{
	struct nm_pager *pager = walk->pager;
	unsigned int seen = 0;
	struct nm_frame *frame;
	unsigned long index;
	void *entry;

	nm_lock(pager);
	xa_for_each_range(&pager->pages, index, entry, walk->next,
			  walk->end - 1) {
		frame = nm_as_frame(entry);
		if (frame && frame->state == NM_WRITEBACK)
			walk->io = nm_io_get(frame->io);
		else if (frame && frame->lru.queue == NM_REFUSED)
			walk->refused = true;
		if (walk->io || ++seen > 64 * NM_BATCH)
			break;
	}
	walk->next = entry ? index : walk->end;
	nm_drop_spares(pager);
	nm_unlock(pager);
	return 0;
}

/* Waits for the pooled pages that are on their way to the store now. */
static int wait_for_pool(struct nm_pager *pager)
{
	u64 now = ktime_get_ns();
	struct nm_io *io, *found;

	do {
		found = NULL;
		nm_lock(pager);
		list_for_each_entry(io, &pager->io.in_flight, link)
			if (!found && io->transfer.route == NM_FROM_POOL &&
			    io->started_ns <= now)
				found = nm_io_get(io);
		nm_unlock(pager);
		if (found && nm_io_wait(found) == -EINTR)
			return -EINTR;
	} while (found);
	return 0;
}

static int advise_evict(struct walk *walk)
{
	unsigned long *failed = &walk->pager->compression.failed_writebacks;
	unsigned long failed_before = READ_ONCE(*failed);
	pgoff_t start = walk->next;
	int error = walk_range(walk, evict_step);

	walk->next = start;
	error = error ?: wait_for_pool(walk->pager);
	error = error ?: walk_range(walk, wait_step);
	if (!error && (walk->refused || READ_ONCE(*failed) != failed_before))
		error = -EIO;
	return error;
}

/*
 * Counts the range's kept frames. With @release, it gives them to the policy.
 */
static int scan_kept(struct walk *walk, bool release)
{
	struct nm_pager *pager = walk->pager;
	struct nm_frame *frame;
	unsigned long index;
	void *entry;
	pgoff_t end;

	nm_lock(pager);
	if (!pager->frames.length[NM_KEPT]) {
		walk->next = walk->end;
		goto out;
	}
	end = nm_scan_batch_end(pager, walk->next, walk->end);
	xa_for_each_range(&pager->pages, index, entry, walk->next, end - 1) {
		frame = nm_as_frame(entry);
		if (!frame || frame->lru.queue != NM_KEPT)
			continue;
		walk->kept++;
		if (release)
			nm_frame_requeue(pager, frame);
	}
	walk->next = end;
out:
	nm_unlock(pager);
	return 0;
}

static int count_kept_step(struct walk *walk)
{
	return scan_kept(walk, false);
}

static int release_kept_step(struct walk *walk)
{
	return scan_kept(walk, true);
}

static int advise_keep(struct walk *walk)
{
	struct nm_pager *pager = walk->pager;
	pgoff_t start = walk->next;
	int error = walk_range(walk, count_kept_step);
	unsigned long total = READ_ONCE(pager->frames.length[NM_KEPT]) +
			      walk->end - start - walk->kept;

	walk->next = start;
	if (!error && total + NM_MIN_WINDOW > nm_pager_window(pager))
		error = -ENOMEM;
	return error ?: walk_range(walk, keep_step);
}

static int set_pattern(struct walk *walk, enum netmalloc_advice advice)
{
	struct nm_marks *marks = &walk->pager->marks;
	int error;

	if (!nm_memcg_throttle())
		return -ENOMEM;
	nm_lock(walk->pager);
	error = nm_ranges_store(marks, &marks->patterns, walk->next, walk->end,
				advice ? xa_mk_value(advice) : NULL);
	nm_unlock(walk->pager);
	if (error || advice != NETMALLOC_NORMAL)
		return error;
	return walk_range(walk, release_kept_step);
}

static int discard_step(struct walk *walk)
{
	nm_lock(walk->pager);
	walk->next = nm_discard_some(walk->pager, walk->next, walk->end);
	nm_unlock(walk->pager);
	return 0;
}

static int do_advise(struct walk *walk, enum netmalloc_advice advice)
{
	switch (advice) {
	case NETMALLOC_WILLNEED:
		walk->end = min(walk->end,
				walk->next + nm_pager_window(walk->pager) / 2);
		return walk_range(walk, fetch_step);
	case NETMALLOC_EVICT:
		return advise_evict(walk);
	case NETMALLOC_DISCARD:
		nm_discard_throttle(walk->pager, walk->next, walk->end);
		return walk_range(walk, discard_step);
	case NETMALLOC_KEEP:
		return advise_keep(walk);
	default:
		return set_pattern(walk, advice);
	}
}

int nm_pager_advise(struct nm_pager *pager, pgoff_t start, pgoff_t end,
		    enum netmalloc_advice advice)
{
	struct walk walk = { .pager = pager, .next = start, .end = end };
	struct mem_cgroup *old_memcg = nm_charge_begin(pager);
	int error = start < end ? do_advise(&walk, advice) : 0;

	nm_charge_end(old_memcg);
	return error;
}

/*
 * Marks follow. The kernel records neither mlock() nor MADV_WIPEONFORK for VMAs
 * of our kind, so we keep those ranges ourselves. A locked frame stays on the
 * policy's queues until it is chosen for eviction, and moves to NM_LOCKED then.
 */

static int set_range(struct nm_pager *pager, struct maple_tree *tree,
		     pgoff_t start, pgoff_t end, bool on)
{
	return nm_ranges_store(&pager->marks, tree, start, end,
			       on ? xa_mk_value(1) : NULL);
}

static unsigned long locked_within(struct nm_pager *pager, pgoff_t start,
				   pgoff_t end)
{
	MA_STATE(range, &pager->marks.locks, start, start);
	unsigned long pages = 0;
	void *value;

	rcu_read_lock();
	mas_for_each(&range, value, end - 1)
		pages += min(range.last + 1, end) - max(range.index, start);
	rcu_read_unlock();
	return pages;
}

static int lock_range(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	unsigned long more = end - start - locked_within(pager, start, end);

	if (!more)
		return 0;
	if (pager->marks.locked + more + pager->mm->locked_vm >
		    PFN_DOWN(rlimit(RLIMIT_MEMLOCK)) &&
	    !capable(CAP_IPC_LOCK))
		return -ENOMEM;
	if (set_range(pager, &pager->marks.locks, start, end, true))
		return -EAGAIN;
	pager->marks.locked += more;
	return 0;
}

static int unlock_range(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	unsigned long fewer = locked_within(pager, start, end);

	if (fewer && set_range(pager, &pager->marks.locks, start, end, false))
		return -EAGAIN;
	pager->marks.locked -= fewer;
	return 0;
}

/* Gives a frame that is no longer locked back to the policy. */
static void unlock_frame(struct nm_pager *pager, struct nm_frame *frame)
{
	frame->inherited_mlock = false;
	if (frame->lru.queue == NM_LOCKED)
		nm_frame_requeue(pager, frame);
}

/* The range has been @locked or unlocked. A locked page must leave the pool. */
static void update_frames(struct nm_pager *pager, pgoff_t start, pgoff_t end,
			  bool locked)
{
	struct nm_frame *frame;
	unsigned long index;
	pgoff_t stop;
	void *entry;

	for (; start < end; start = stop) {
		nm_lock(pager);
		stop = nm_scan_batch_end(pager, start, end);
		xa_for_each_range(&pager->pages, index, entry, start,
				  stop - 1) {
			frame = nm_as_frame(entry);
			if (frame && locked)
				nm_frame_unpool(frame, true);
			else if (frame)
				unlock_frame(pager, frame);
		}
		nm_unlock(pager);
		cond_resched();
	}
	nm_kick(pager);
}

/* The caller holds mmap_lock, and the range lies in one of our VMAs. */
int nm_pager_mark(struct nm_pager *pager, pgoff_t start, pgoff_t end,
		  enum netmalloc_mark mark)
{
	int error;

	if (mark != NETMALLOC_MARK_TEST_LOCK && !nm_memcg_throttle())
		return -EAGAIN;
	nm_lock(pager);
	if (mark == NETMALLOC_MARK_LOCK)
		error = lock_range(pager, start, end);
	else if (mark == NETMALLOC_MARK_UNLOCK)
		error = unlock_range(pager, start, end);
	else if (mark == NETMALLOC_MARK_TEST_LOCK)
		error = locked_within(pager, start, end) ? -EBUSY : 0;
	else
		error = set_range(pager, &pager->marks.wipes, start, end,
				  mark == NETMALLOC_MARK_WIPE_ON_FORK);
	nm_unlock(pager);
	if (!error &&
	    (mark == NETMALLOC_MARK_LOCK || mark == NETMALLOC_MARK_UNLOCK))
		update_frames(pager, start, end, mark == NETMALLOC_MARK_LOCK);
	return error;
}

/* Forgets the marks of a range that has been unmapped and discarded. */
void nm_pager_unmark(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	nm_lock(pager);
	unlock_range(pager, start, end);
	set_range(pager, &pager->marks.wipes, start, end, false);
	nm_unlock(pager);
}

/*
 * Moving follows. It gives pages new addresses and lets them keep their slots,
 * so nothing is copied or sent.
 */

/* Gives a page another index. The page is not mapped, and has no I/O. */
static int renumber(struct nm_pager *pager, void *entry, pgoff_t from,
		    pgoff_t to)
{
	struct nm_frame *frame = nm_as_frame(entry);
	int error = xa_insert(&pager->pages, to, entry,
			      GFP_KERNEL | __GFP_NOWARN);

	if (error)
		return error;
	xa_erase(&pager->pages, from);
	if (frame)
		frame->lru.index = to;
	if (frame && !frame->frozen)
		page_folio(frame->page)->index = to;
	return 0;
}

static bool is_writable(const struct vm_area_struct *vma)
{
	return vma && (vma->vm_flags & VM_WRITE);
}

static int move_step(struct walk *walk)
{
	struct vm_area_struct *from = walk_vma(walk, walk->next);
	struct vm_area_struct *to = walk_vma(walk, walk->next + walk->shift);
	struct nm_pager *pager = walk->pager;
	struct nm_frame *frame;
	unsigned long index;
	int error = 0;
	void *entry;
	pgoff_t end;

	if (!is_writable(from) || !is_writable(to))
		return -EINVAL;
	if (!nm_memcg_throttle())
		return -ENOMEM;
	end = min3(walk->end, PFN_DOWN(from->vm_end),
		   PFN_DOWN(to->vm_end) - walk->shift);

	nm_lock(pager);
	end = nm_scan_batch_end(pager, walk->next, end);
	end = nm_discard_some(pager, walk->next + walk->shift,
			      end + walk->shift) -
	      walk->shift;
	nm_unmap(pager, walk->next, end);
	xa_for_each_range(&pager->pages, index, entry, walk->next, end - 1) {
		frame = nm_as_frame(entry);
		if (frame && frame->io)
			walk->io = nm_io_get(frame->io);
		else
			error = renumber(pager, entry, index,
					 index + walk->shift);
		if (walk->io || error)
			break;
	}
	walk->next = entry ? index : end;
	nm_unlock(pager);
	return error;
}

/* Returns how many pages it moved. The ranges do not overlap. */
unsigned long nm_pager_move(struct nm_pager *pager, pgoff_t to, pgoff_t from,
			    unsigned long count)
{
	struct walk walk = { .pager = pager,
			     .next = from,
			     .end = from + count,
			     .shift = to - from };
	struct mem_cgroup *old_memcg = nm_charge_begin(pager);

	walk_range(&walk, move_step);
	nm_charge_end(old_memcg);
	return walk.next - from;
}
