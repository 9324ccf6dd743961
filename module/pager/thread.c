// SPDX-License-Identifier: GPL-2.0
/*
 * The pages that each faulting thread holds.
 *
 * An instruction finishes only if all its pages are mapped at once, and in a
 * small window one of its faults could evict the page of the fault before. So
 * each thread holds the frames of its latest faults, and nobody may evict
 * those. It holds two, or more while it keeps missing the same pages without
 * making progress. It releases them one tick after its last fault.
 *
 * Callers hold pager->lock, except where noted.
 */
#include <linux/sched/task_stack.h>
#include <linux/xxhash.h>

#include "internal.h"

#define DEFAULT_MIN_RESIDENT 2
/* A thread's record is freed once it has not faulted for this long. */
#define FORGET_AFTER (2 * HZ)

static void set_min_resident(struct nm_pager *pager, struct nm_thread *thread,
			     unsigned int min_resident)
{
	pager->threads.active += !!min_resident - !!thread->min_resident;
	pager->threads.min_resident += (long)min_resident -
				       thread->min_resident;
	thread->min_resident = min_resident;
}

static void hold_at_most(struct nm_pager *pager, struct nm_thread *thread,
			 unsigned int most)
{
	struct nm_frame *frame, *next;
	unsigned int held = 0;

	list_for_each_entry(frame, &thread->held, lru.link)
		held++;
	list_for_each_entry_safe(frame, next, &thread->held, lru.link) {
		if (held-- <= most)
			break;
		nm_frame_requeue(pager, frame);
	}
}

/*
 * Returns the calling thread's record, marked busy, or NULL if out of memory.
 */
struct nm_thread *nm_thread_enter(struct nm_pager *pager)
{
	struct nm_thread *thread;

	lockdep_assert_held(&pager->lock);
	hash_for_each_possible(pager->threads.table, thread, link,
			       (unsigned long)current)
		if (thread->task == current)
			goto found;
	thread = kzalloc(sizeof(*thread), GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (!thread)
		return NULL;
	thread->task = current;
	INIT_LIST_HEAD(&thread->held);
	hash_add(pager->threads.table, &thread->link, (unsigned long)current);
	pager->threads.count++;
	nm_arm_tick(pager);
found:
	thread->busy = true;
	if (!thread->min_resident)
		set_min_resident(pager, thread, DEFAULT_MIN_RESIDENT);
	return thread;
}

/* The caller needs no lock. The record may be freed from here on. */
void nm_thread_leave(struct nm_thread *thread)
{
	thread->left_at = jiffies;
	/* Pairs with the load in nm_threads_expire(). */
	smp_store_release(&thread->busy, false);
}

/*
 * The thread has faulted on a page that is not local. If it missed that page
 * before, and none of its registers has changed since, then it is still in the
 * same instruction. That instruction needs all the pages that were missed in
 * between.
 */
void nm_thread_miss(struct nm_pager *pager, struct nm_thread *thread)
{
	const struct pt_regs *regs = task_pt_regs(current);
	u64 signature = xxh64(regs, offsetof(struct pt_regs, orig_ax),
			      regs->ip ^ regs->sp << 16);
	unsigned int back, known;

	if (signature != thread->signature) {
		thread->signature = signature;
		thread->misses = 0;
		set_min_resident(pager, thread, DEFAULT_MIN_RESIDENT);
	}
	known = min_t(unsigned int, thread->misses, NM_MAX_HELD);
	for (back = 1; back <= known; back++) {
		if (thread->miss_history[(thread->misses - back) %
					 NM_MAX_HELD] != thread->index)
			continue;
		set_min_resident(pager, thread,
				 clamp_t(unsigned int, thread->min_resident + 1,
					 back, NM_MAX_HELD));
		break;
	}
	thread->miss_history[thread->misses++ % NM_MAX_HELD] = thread->index;
	hold_at_most(pager, thread, thread->min_resident - 1);
}

void nm_thread_hold(struct nm_pager *pager, struct nm_thread *thread,
		    struct nm_frame *frame)
{
	/* Frames on these lists are not going to be evicted anyway. */
	if (frame->lru.queue >= NM_HELD)
		return;
	if (frame->lru.queue == NM_MAIN)
		frame->target_queue = NM_MAIN;
	nm_frame_move(pager, frame, NM_HELD);
	list_add_tail(&frame->lru.link, &thread->held);
	hold_at_most(pager, thread, thread->min_resident);
}

/* Releases the frames of threads that have stopped faulting, or of @all. */
void nm_threads_expire(struct nm_pager *pager, bool all)
{
	struct nm_thread *thread;
	struct hlist_node *next;
	unsigned long idle;
	int bucket;

	lockdep_assert_held(&pager->lock);
	hash_for_each_safe(pager->threads.table, bucket, next, thread, link) {
		/* Pairs with the store in nm_thread_leave(). */
		if (smp_load_acquire(&thread->busy))
			continue;
		idle = jiffies - thread->left_at;
		if (all || idle >= NM_TICK) {
			hold_at_most(pager, thread, 0);
			set_min_resident(pager, thread, 0);
			/* Another thread may have mapped its page for it. */
			thread->retrying = false;
		}
		if (all || idle >= FORGET_AFTER) {
			hash_del(&thread->link);
			kfree(thread);
			pager->threads.count--;
		}
	}
}
