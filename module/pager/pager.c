// SPDX-License-Identifier: GPL-2.0
/* Making and freeing a pager, and the work that it does in the background. */
#include <linux/fs.h>
#include <linux/memcontrol.h>
#include <linux/sched/mm.h>

#include "internal.h"

/*
 * The pager's worker runs this after nm_kick(). The shrinker waits for the
 * worker, so the worker's own allocations must not enter the shrinker. They use
 * NOIO, for which the shrinker reports nothing to free.
 */
static void pager_work(struct work_struct *work)
{
	struct nm_pager *pager = container_of(work, struct nm_pager, work);
	unsigned int flags = memalloc_noio_save();
	struct mem_cgroup *old_memcg;
	bool more;

	do {
		nm_coalesce_expire(pager);
		old_memcg = nm_charge_begin(pager);
		nm_io_complete_all(pager);
		nm_oom_reap(pager);
		more = nm_recharge_some(pager);
		nm_lock(pager);
		nm_shrinker_register(pager);
		more |= nm_shrinker_reclaim(pager);
		more |= nm_shrink_pool(pager);
		more |= nm_evict_background(pager, NM_BATCH);
		nm_unlock(pager);
		nm_wake_reclaimers();
		more |= nm_defrag_some(pager);
		nm_charge_end(old_memcg);
		cond_resched();
	} while (more);
	memalloc_noio_restore(flags);
}

/* Does what depends on the passing of time, until none of that is left. */
static void pager_tick(struct work_struct *work)
{
	struct nm_pager *pager = container_of(work, struct nm_pager, tick.work);
	bool sizing;

	nm_lock(pager);
	nm_threads_expire(pager, false);
	if (!pager->threads.active)
		nm_drop_spares(pager);
	nm_retry_unevictable(pager);
	nm_raise_ceiling(pager);
	sizing = nm_sizing_step(pager);
	nm_split_tick(pager);
	if (nm_needs_eviction(pager) || nm_pool_excess(pager) > 0 ||
	    !list_empty(&pager->io.in_flight))
		nm_kick(pager);
	if (sizing || pager->threads.count || pager->frames.length[NM_PINNED] ||
	    pager->frames.length[NM_REFUSED] ||
	    pager->window.ceiling != NM_MAX_WINDOW ||
	    !list_empty(&pager->io.in_flight))
		nm_arm_tick(pager);
	nm_unlock(pager);
}

/*
 * The layer above calls this each second. It looks for events that the kernel
 * does not report to us, such as a change of cgroup.
 */
void nm_pager_poll(struct nm_pager *pager)
{
	nm_oom_update_score(pager);
	if (nm_defrag_start(pager) || nm_changed_cgroup(pager) ||
	    !nm_shrinker_is_registered(pager) || nm_oom_pending(pager) ||
	    nm_pool_excess(pager) > 0)
		nm_kick(pager);
}

void nm_pager_set_window(struct nm_pager *pager, unsigned long pages)
{
	nm_lock(pager);
	WRITE_ONCE(pager->window.size, pages);
	nm_sizing_set(pager, 0);
	nm_unlock(pager);
	nm_kick(pager);
}

void nm_pager_set_auto_window(struct nm_pager *pager, u32 wait_ppm)
{
	nm_lock(pager);
	nm_sizing_set(pager, wait_ppm);
	nm_unlock(pager);
}

void nm_pager_set_compression(struct nm_pager *pager, bool on)
{
	WRITE_ONCE(pager->compression.setting,
		   on ? NM_COMPRESS_ON : NM_COMPRESS_OFF);
	nm_kick(pager);
}

/* Gives a new @pager the window of @from, which need not be locked. */
void nm_pager_inherit_window(struct nm_pager *pager,
			     const struct nm_pager *from)
{
	pager->window.size = READ_ONCE(from->window.size);
	pager->compression.setting = READ_ONCE(from->compression.setting);
	pager->sizing.wait_ppm = READ_ONCE(from->sizing.wait_ppm);
	pager->sizing.sizer.size = nm_pager_window_now(from);
	pager->sizing.stepped_ns = ktime_get_ns();
	if (pager->sizing.wait_ppm)
		pager->window.auto_size = pager->sizing.sizer.size;
}

/* @mm, @file_inode and @counters must all outlive the pager. */
struct nm_pager *nm_pager_new(struct mm_struct *mm, struct inode *file_inode,
			      struct nm_counters *counters)
{
	struct nm_pager *pager = kzalloc(struct_size(pager, nodes, nr_node_ids),
					 GFP_KERNEL_ACCOUNT);
	unsigned int i;

	if (!pager)
		return NULL;
	pager->pool = nm_pool_new(counters, mm);
	if (!pager->pool)
		goto no_pool;
	pager->futex_inode = alloc_anon_inode(file_inode->i_sb);
	if (IS_ERR(pager->futex_inode))
		goto no_inode;
	/* Dirtying a page then sets its flag and does nothing else. */
	pager->futex_inode->i_mapping->a_ops = &ram_aops;

	pager->mm = mm;
	pager->mapping = file_inode->i_mapping;
	pager->counters = counters;
	pager->window.ceiling = NM_MAX_WINDOW;
	pager->window.auto_size = NM_MAX_WINDOW;
	pager->compression.setting = NM_COMPRESS_DEFAULT;
	pager->compression.split.share = NM_MOST_SHARE;
	nm_coalesce_init(pager);
	INIT_WORK(&pager->work, pager_work);
	INIT_DELAYED_WORK(&pager->tick, pager_tick);
	mutex_init(&pager->lock);
	xa_init_flags(&pager->pages, XA_FLAGS_ACCOUNT);
	nm_ranges_init(&pager->marks);
	pager->charge.next = NM_RECHARGE_DONE;
	nm_replacer_init(&pager->frames.policy, NM_MIN_WINDOW);
	for (i = 0; i < NM_LISTS; i++)
		INIT_LIST_HEAD(&pager->frames.lists[i]);
	INIT_LIST_HEAD(&pager->frames.spares);
	INIT_LIST_HEAD(&pager->io.in_flight);
	INIT_LIST_HEAD(&pager->plug);
	nm_oom_register(pager);
	nm_notifier_add(pager);
	return pager;

no_inode:
	nm_pool_free(pager->pool);
no_pool:
	kfree(pager);
	return NULL;
}

/*
 * Gives up all that the pager has. Its process has no mapping left. Returns
 * true once the pager has no page, no object in its pool and no I/O in flight.
 * It then stays so, because only a page or an object can start I/O, and only
 * I/O or a relative can add an object.
 */
bool nm_pager_drain(struct nm_pager *pager)
{
	bool drained;

	nm_pager_discard(pager, 0, ULONG_MAX);
	nm_io_complete_all(pager);
	if (!nm_pool_retire(pager->pool))
		return false;
	nm_lock(pager);
	drained = list_empty(&pager->io.in_flight) &&
		  !READ_ONCE(pager->pool->count);
	nm_unlock(pager);
	return drained;
}

/* The pager is new, or was drained at least an RCU grace period ago. */
void nm_pager_free(struct nm_pager *pager)
{
	nm_notifier_remove(pager);
	/* The OOM killer waits only for registered pagers, so flush first. */
	nm_extents_flush();
	nm_lock(pager);
	nm_threads_expire(pager, true);
	nm_drop_spares(pager);
	pager->freeing = true;
	nm_shrinker_unregister(pager);
	nm_unlock(pager);
	nm_shrinker_wait_idle(pager);
	nm_oom_unregister(pager);
	/* Now nothing arms the timers, and only they queue the work. */
	hrtimer_cancel(&pager->coalesce.timer);
	cancel_delayed_work_sync(&pager->tick);
	cancel_work_sync(&pager->work);

	if (pager->slots.owner)
		nm_owner_retire(pager->slots.owner);
	nm_pool_free(pager->pool);
	nm_ranges_destroy(&pager->marks);
	xa_destroy(&pager->pages);
	mem_cgroup_put(pager->charge.memcg);
	iput(pager->futex_inode);
	kfree(pager);
}

int nm_pagers_init(struct super_block *anonymous)
{
	if (nm_workers_init())
		return -ENOMEM;
	if (nm_frames_init())
		goto no_frames;
	if (nm_proxy_init(anonymous))
		goto no_proxies;
	if (nm_notifiers_init())
		goto no_notifiers;
	if (!nm_shrinker_init())
		return 0;

	nm_notifiers_exit();
no_notifiers:
	nm_proxy_exit();
no_proxies:
	nm_frames_exit();
no_frames:
	nm_workers_exit();
	return -ENOMEM;
}

void nm_pagers_exit(void)
{
	nm_shrinker_exit();
	nm_notifiers_exit();
	nm_proxy_exit();
	nm_frames_exit();
	nm_workers_exit();
}
