// SPDX-License-Identifier: GPL-2.0
/*
 * Takes memory back from a user's topics: first their spare pages, and then the
 * oldest message that waits for a subscriber or for the network. That happens
 * at the user's limit, and before the OOM killer acts. Messages cannot be
 * swapped and are in no process's OOM score, so it would kill a bystander.
 */
#include <linux/oom.h>
#include <linux/sched/signal.h>

#include "internal.h"

/* The OOM killer waits so long for so many pages. */
#define OOM_TIMEOUT HZ
#define OOM_BATCH (SZ_16M / PAGE_SIZE)

static bool drop_oldest(struct nm_user *user)
{
	struct nm_message *message = nm_message_oldest(user);
	struct nm_topic *topic;

	if (!message)
		return false;
	topic = nm_topic_hashed(&message->topic);
	if (topic) {
		mutex_lock(&topic->lock);
		nm_topic_drop(topic, message->serial);
		nm_outbox_drop(topic, message->serial);
		mutex_unlock(&topic->lock);
		nm_topic_put(topic);
	}
	nm_message_put(message);
	return true;
}

/*
 * Takes one step towards room for @pages more. Returns false if there is none
 * to take. Nothing is dropped for pages that could not fit even then.
 */
bool nm_reclaim(struct nm_user *user, unsigned long pages)
{
	cond_resched();
	if (fatal_signal_pending(current))
		return false;
	if (atomic_long_read(&user->pinned) + pages <= nm_user_limit())
		return nm_page_pools_shrink(user) || drop_oldest(user);
	pr_info_ratelimited(
		"the topics of user %u have no room for %lu KiB more: see topic_user_limit\n",
		from_kuid(&init_user_ns, user->uid),
		pages * (PAGE_SIZE / SZ_1K));
	return false;
}

/* Counts pages against the limit. The caller holds no topic's lock. */
bool nm_reclaim_and_charge(struct nm_user *user, unsigned long pages)
{
	while (!nm_user_try_charge(user, pages))
		if (!nm_reclaim(user, pages))
			return nm_user_try_charge(user, pages);
	return true;
}

static long reclaimable(struct nm_user *user)
{
	return atomic_long_read(&user->pages) - atomic_long_read(&user->pinned);
}

/* Returns a reference to the user who has the most to give, or NULL. */
static struct nm_user *largest_user(void)
{
	struct nm_user *user = NULL, *largest = NULL;

	while ((user = nm_user_next(user))) {
		if (reclaimable(user) > (largest ? reclaimable(largest) : 0)) {
			nm_user_put(largest);
			largest = nm_user_get(user);
		}
	}
	return largest;
}

static struct workqueue_struct *oom_wq;
static atomic_long_t oom_freed; /* pages that the OOM killer has not heard of */

static void reclaim_for_oom(struct work_struct *work)
{
	struct nm_user *user = largest_user();
	long before, freed = 0;
	bool more = user;

	while (more && freed < OOM_BATCH) {
		before = atomic_long_read(&user->pages);
		more = nm_page_pools_shrink(user) || drop_oldest(user);
		freed += max(before - atomic_long_read(&user->pages), 0L);
		cond_resched();
	}
	nm_user_put(user);
	atomic_long_add(freed, &oom_freed);
}

/*
 * A worker does it, since the task that ran out may hold one of our locks.
 * Every OOM kill needs the lock that our caller holds. So this sleeps for one
 * jiffy only, and calls the kill off so that the allocator tries again.
 */
static int before_oom_kill(struct notifier_block *block, unsigned long unused,
			   void *context)
{
	static DECLARE_WORK(work, reclaim_for_oom);
	static unsigned long began; /* The kernel's oom_lock guards it. */
	unsigned long *freed = context;
	bool busy = work_busy(&work);
	struct nm_user *user;

	*freed += atomic_long_xchg(&oom_freed, 0);
	user = *freed ? NULL : largest_user();
	if (!user)
		return NOTIFY_DONE;
	nm_user_put(user);
	if (!busy && queue_work(oom_wq, &work))
		began = jiffies;
	schedule_timeout_killable(1);
	busy = work_busy(&work) && time_before(jiffies, began + OOM_TIMEOUT);
	*freed = atomic_long_xchg(&oom_freed, 0) + busy;
	return NOTIFY_OK;
}

/* Dropping messages loses them, so whoever else can free memory comes first. */
static struct notifier_block notifier = { .notifier_call = before_oom_kill,
					  .priority = INT_MIN };

int nm_reclaim_init(void)
{
	oom_wq = alloc_ordered_workqueue("netmalloc-oom", WQ_MEM_RECLAIM);
	if (!oom_wq)
		return -ENOMEM;
	register_oom_notifier(&notifier);
	return 0;
}

void nm_reclaim_exit(void)
{
	unregister_oom_notifier(&notifier);
	destroy_workqueue(oom_wq);
}
