// SPDX-License-Identifier: GPL-2.0
/* A pager's life, and its work in the background. */
#include <linux/fs.h>
#include <linux/memcontrol.h>
#include <linux/sched/mm.h>

#include "evict.h"
#include "pressure/receipt.h"
#include "state.h"
#include "tend.h"

/* Its own allocations must not wait for it, and the shrinker knows NOIO. */
static void tend(struct work_struct *work)
{
	struct nm_pager *pager = container_of(work, struct nm_pager, work);
	unsigned int flags = memalloc_noio_save();
	struct mem_cgroup *outer;
	bool more;

	do {
		nm_gather_expire(pager);
		outer = nm_charge_begin(pager);
		nm_flights_reap(pager);
		nm_oom_reap(pager);
		more = nm_recharge_some(pager);
		nm_lock(pager);
		nm_shrinker_enrol(pager);
		more |= nm_shrinker_pay(pager);
		more |= nm_tend_window(pager, NM_BATCH);
		nm_unlock(pager);
		nm_announce_progress();
		more |= nm_merge_some(pager);
		nm_charge_end(outer);
		cond_resched();
	} while (more);
	memalloc_noio_restore(flags);
}

static void tick(struct work_struct *work)
{
	struct nm_pager *pager = container_of(work, struct nm_pager, tick.work);
	bool sizing;

	nm_lock(pager);
	nm_faulters_expire(pager, false);
	if (!pager->faulters.busy)
		nm_drop_spares(pager);
	nm_retry_stuck(pager);
	nm_raise_ceiling(pager);
	sizing = nm_sizing_step(pager);
	if (nm_needs_tending(pager) || !list_empty(&pager->io.flights))
		nm_kick(pager);
	if (sizing || pager->faulters.count ||
	    pager->frames.length[NM_PINNED] ||
	    pager->frames.length[NM_REFUSED] ||
	    pager->window.ceiling != NM_MAX_WINDOW ||
	    !list_empty(&pager->io.flights))
		nm_arm_tick(pager);
	nm_unlock(pager);
}

/* Called each second, for what nothing tells an idle pager of. */
void nm_pager_visit(struct nm_pager *pager)
{
	nm_oom_show_burden(pager);
	if (nm_merge_allow(pager) || nm_changed_cgroup(pager) ||
	    !nm_shrinker_enrolled(pager) || nm_oom_pending(pager))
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

void nm_pager_size_itself(struct nm_pager *pager, u32 share)
{
	nm_lock(pager);
	nm_sizing_set(pager, share);
	nm_unlock(pager);
}

/* @pager is new, and @from need not be locked. */
void nm_pager_inherit_window(struct nm_pager *pager,
			     const struct nm_pager *from)
{
	pager->window.size = READ_ONCE(from->window.size);
	pager->sizing.share = READ_ONCE(from->sizing.share);
	pager->sizing.sizer.size = nm_pager_window_now(from);
	pager->sizing.stepped_ns = ktime_get_ns();
	if (pager->sizing.share)
		pager->window.found = pager->sizing.sizer.size;
}

/* @file_inode must outlive the pager, and so must @mm and @counters. */
struct nm_pager *nm_pager_new(struct mm_struct *mm, struct inode *file_inode,
			      struct nm_counters *counters)
{
	struct nm_pager *pager = kzalloc(
		struct_size(pager, shares, nr_node_ids), GFP_KERNEL_ACCOUNT);
	unsigned int i;

	if (!pager)
		return NULL;
	pager->identity = alloc_anon_inode(file_inode->i_sb);
	if (IS_ERR(pager->identity)) {
		kfree(pager);
		return NULL;
	}
	/* Dirtying a page then sets its flag and does nothing else. */
	pager->identity->i_mapping->a_ops = &ram_aops;

	pager->mm = mm;
	pager->mapping = file_inode->i_mapping;
	pager->counters = counters;
	pager->window.ceiling = NM_MAX_WINDOW;
	pager->window.found = NM_MAX_WINDOW;
	nm_gather_init(pager);
	INIT_WORK(&pager->work, tend);
	INIT_DELAYED_WORK(&pager->tick, tick);
	mutex_init(&pager->lock);
	xa_init_flags(&pager->pages, XA_FLAGS_ACCOUNT);
	nm_ranges_init(&pager->marks);
	pager->charge.next = NM_NOWHERE;
	nm_replacer_init(&pager->frames.policy, NM_MIN_WINDOW);
	for (i = 0; i < NM_PLACES; i++)
		INIT_LIST_HEAD(&pager->frames.lists[i]);
	INIT_LIST_HEAD(&pager->frames.spares);
	init_rwsem(&pager->frames.unmapping);
	INIT_LIST_HEAD(&pager->io.flights);
	INIT_LIST_HEAD(&pager->outbox);
	nm_oom_enrol(pager);
	return pager;
}

/* With no mapping left no flight can start, so a true answer stays true. */
bool nm_pager_quiet(struct nm_pager *pager)
{
	bool quiet;

	nm_pager_discard(pager, 0, ULONG_MAX);
	nm_flights_reap(pager);
	nm_lock(pager);
	quiet = list_empty(&pager->io.flights);
	nm_unlock(pager);
	return quiet;
}

/* The pager is new, or has been quiet for an RCU grace period. */
void nm_pager_free(struct nm_pager *pager)
{
	/* The OOM killer holds off only for pagers that it can still find. */
	nm_extents_flush();
	nm_lock(pager);
	nm_faulters_expire(pager, true);
	nm_drop_spares(pager);
	pager->dead = true;
	nm_shrinker_withdraw(pager);
	nm_unlock(pager);
	nm_shrinker_outwait(pager);
	nm_oom_withdraw(pager);
	/* Now nothing arms the timers, and only they queue the work. */
	hrtimer_cancel(&pager->gather.backstop);
	cancel_delayed_work_sync(&pager->tick);
	cancel_work_sync(&pager->work);

	if (pager->placement.owner)
		nm_owner_retire(pager->placement.owner);
	nm_ranges_destroy(&pager->marks);
	xa_destroy(&pager->pages);
	mem_cgroup_put(pager->charge.memcg);
	iput(pager->identity);
	kfree(pager);
}

int nm_pagers_init(struct super_block *anonymous)
{
	if (nm_workers_init())
		return -ENOMEM;
	if (nm_frames_init())
		goto no_frames;
	if (nm_receipts_init(anonymous))
		goto no_receipts;
	if (!nm_shrinker_init())
		return 0;

	nm_receipts_exit();
no_receipts:
	nm_frames_exit();
no_frames:
	nm_workers_exit();
	return -ENOMEM;
}

void nm_pagers_exit(void)
{
	nm_shrinker_exit();
	nm_receipts_exit();
	nm_frames_exit();
	nm_workers_exit();
}
