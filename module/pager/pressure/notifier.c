// SPDX-License-Identifier: GPL-2.0
/*
 * Frees an OOM victim's pages before the OOM killer can choose another.
 *
 * It may do that once the victim's pages are unmapped, by the victim's exit or
 * by the kernel's OOM reaper. Both first tell the mm's notifiers. Ours watches
 * the first page of the stack, which every process has, because a notifier for
 * the whole mm would add a grace period to each exit.
 */
#include <linux/oom.h>
#include <linux/sched/mm.h>

#include "pager/internal.h"

/* Its work waits for mmap_lock, which a pager's worker must never do. */
static struct workqueue_struct *subscribe_wq;

/*
 * The kernel calls this before it unmaps our page. The OOM reaper may not wait
 * for us, but tries again for a second if we return false.
 */
static bool before_unmapping(struct mmu_interval_notifier *notifier,
			     const struct mmu_notifier_range *range,
			     unsigned long sequence)
{
	struct nm_pager *pager = container_of(notifier, struct nm_pager,
					      notifier.range);

	/* A victim can get here before its mm is marked. */
	if (range->event == MMU_NOTIFY_RELEASE &&
	    (nm_oom_is_victim(pager->mm) || tsk_is_oom_victim(current)))
		nm_oom_reap(pager);
	if (mmu_notifier_range_blockable(range) ||
	    !nm_oom_is_being_reaped(pager->mm) || READ_ONCE(pager->oom.reaped))
		return true;
	nm_kick(pager);
	return false;
}

static const struct mmu_interval_notifier_ops notifier_ops = {
	.invalidate = before_unmapping,
};

/* A fork that fails leaves its mm in no state to be walked. */
static bool is_fully_forked(struct mm_struct *mm)
{
	struct task_struct *owner;
	bool forked;

	rcu_read_lock();
	owner = rcu_dereference(mm->owner);
	forked = owner && READ_ONCE(owner->mm) == mm;
	rcu_read_unlock();
	return forked;
}

/* Adds our notifier to the mm, or tries again later. */
static void subscribe(struct work_struct *work)
{
	struct nm_pager *pager = container_of(work, struct nm_pager,
					      notifier.subscribe.work);
	struct nm_notifier *notifier = &pager->notifier;
	struct mm_struct *mm = pager->mm;
	bool alive = false;

	if (is_fully_forked(mm) && !mmap_write_lock_killable(mm)) {
		alive = mmget_not_zero(mm);
		notifier->subscribed =
			alive && !mmu_interval_notifier_insert_locked(
					 &notifier->range, mm, mm->start_stack,
					 1, &notifier_ops);
		mmap_write_unlock(mm);
	}
	if (alive)
		mmput(mm);
	if (!notifier->subscribed && rcu_access_pointer(mm->owner))
		queue_delayed_work(subscribe_wq, &notifier->subscribe, 1);
}

/* The pager is new. If it is for a child, the fork has its mm locked. */
void nm_notifier_add(struct nm_pager *pager)
{
	struct delayed_work *work = &pager->notifier.subscribe;

	INIT_DELAYED_WORK(work, subscribe);
	if (pager->mm == current->mm)
		subscribe(&work->work);
	else
		queue_delayed_work(subscribe_wq, work, 1);
}

/* This waits for a call of the notifier that is under way. */
void nm_notifier_remove(struct nm_pager *pager)
{
	cancel_delayed_work_sync(&pager->notifier.subscribe);
	if (pager->notifier.subscribed)
		mmu_interval_notifier_remove(&pager->notifier.range);
}

int nm_notifiers_init(void)
{
	subscribe_wq = alloc_workqueue("netmalloc-mm", WQ_UNBOUND, 0);
	return subscribe_wq ? 0 : -ENOMEM;
}

void nm_notifiers_exit(void)
{
	destroy_workqueue(subscribe_wq);
}
