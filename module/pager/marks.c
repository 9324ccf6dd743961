// SPDX-License-Identifier: GPL-2.0
/*
 * Ranges that the program has locked, or wants wiped by a fork. The kernel
 * keeps neither for VMAs of our kind. A locked frame stays with the policy
 * until its turn comes to leave, and is parked then.
 */
#include <linux/sched/signal.h>

#include "discard.h"
#include "state.h"

bool nm_frame_locked(struct nm_pager *pager, const struct nm_frame *frame)
{
	lockdep_assert_held(&pager->lock);
	return frame->secret ||
	       (pager->marks.locked &&
		mtree_load(&pager->marks.locks, frame->node.index));
}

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

/* Hands the frames of a range that is no longer locked back to the policy. */
static void release_frames(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	struct nm_frame *frame;
	unsigned long index;
	pgoff_t stop;
	void *entry;

	for (; start < end; start = stop) {
		nm_lock(pager);
		stop = nm_stint_end(pager, start, end);
		xa_for_each_range(&pager->pages, index, entry, start,
				  stop - 1) {
			frame = nm_as_frame(entry);
			if (frame)
				frame->secret = false;
			if (frame && frame->node.queue == NM_LOCKED)
				nm_frame_requeue(pager, frame);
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

	if (mark != NETMALLOC_MARK_TEST_LOCK && !nm_pay_ahead())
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
	if (!error && mark == NETMALLOC_MARK_UNLOCK)
		release_frames(pager, start, end);
	return error;
}

/* The range has been unmapped, and its pages discarded. */
void nm_pager_unmark(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	nm_lock(pager);
	unlock_range(pager, start, end);
	set_range(pager, &pager->marks.wipes, start, end, false);
	nm_unlock(pager);
}
