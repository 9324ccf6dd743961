// SPDX-License-Identifier: GPL-2.0
/*
 * The pager's lock, and the ways to wake its worker and those who wait for it.
 */
#include <linux/sched/mm.h>

#include "internal.h"

static struct workqueue_struct *workers;
DECLARE_WAIT_QUEUE_HEAD(nm_reclaim_wait);

/* Until nm_unlock(), the caller's allocations never wait for reclaim. */
void nm_lock(struct nm_pager *pager)
{
	mutex_lock(&pager->lock);
	pager->task_flags = memalloc_noreclaim_save();
}

/* Drops the lock, and submits the I/O requests that were built under it. */
void nm_unlock(struct nm_pager *pager)
{
	unsigned int flags = pager->task_flags;
	struct nm_io *io, *next;
	LIST_HEAD(plug);

	list_splice_init(&pager->plug, &plug);
	mutex_unlock(&pager->lock);
	list_for_each_entry_safe(io, next, &plug, plug_link)
		nm_transfer_submit(&io->transfer);
	memalloc_noreclaim_restore(flags);
}

/* Makes pager_work() run soon. */
void nm_kick(struct nm_pager *pager)
{
	queue_work(workers, &pager->work);
}

/* Makes pager_tick() run within NM_TICK. */
void nm_arm_tick(struct nm_pager *pager)
{
	lockdep_assert_held(&pager->lock);
	if (!pager->freeing && !delayed_work_pending(&pager->tick))
		queue_delayed_work(workers, &pager->tick, NM_TICK);
}

/* Tells a waiting shrinker that a pager has freed pages, or has tried to. */
void nm_wake_reclaimers(void)
{
	if (wq_has_sleeper(&nm_reclaim_wait))
		wake_up_all(&nm_reclaim_wait);
}

int nm_workers_init(void)
{
	workers = alloc_workqueue("netmalloc",
				  WQ_UNBOUND | WQ_MEM_RECLAIM | WQ_HIGHPRI, 0);
	return workers ? 0 : -ENOMEM;
}

void nm_workers_exit(void)
{
	destroy_workqueue(workers);
}
