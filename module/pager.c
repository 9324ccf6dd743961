// SPDX-License-Identifier: GPL-2.0
/* A pager's life, its lock, and its work in the background. */
#include <linux/fs.h>
#include <linux/memcontrol.h>
#include <linux/sched/mm.h>

#include "pager_internal.h"

static struct workqueue_struct *workers;

void nm_lock(struct nm_pager *pager)
{
	mutex_lock(&pager->lock);
	pager->task_flags = memalloc_noreclaim_save();
}

/* Also submits the transfers that were built under the lock. */
void nm_unlock(struct nm_pager *pager)
{
	unsigned int flags = pager->task_flags;
	struct nm_transfer *transfer, *next;
	LIST_HEAD(outbox);

	list_splice_init(&pager->outbox, &outbox);
	mutex_unlock(&pager->lock);
	list_for_each_entry_safe(transfer, next, &outbox, unsent)
		nm_transfer_submit(transfer);
	memalloc_noreclaim_restore(flags);
}

void nm_kick(struct nm_pager *pager)
{
	queue_work(workers, &pager->work);
}

void nm_arm_tick(struct nm_pager *pager)
{
	lockdep_assert_held(&pager->lock);
	if (!pager->dead && !delayed_work_pending(&pager->tick))
		queue_delayed_work(workers, &pager->tick, NM_TICK);
}

/*
 * Until nm_charge_end(), allocations are charged to the cgroup of the address
 * space, whichever thread makes them.
 */
struct mem_cgroup *nm_charge_begin(struct nm_pager *pager)
{
	struct mem_cgroup *memcg = get_mem_cgroup_from_mm(pager->mm);
	struct mem_cgroup *outer = set_active_memcg(memcg);

	if (likely(memcg == READ_ONCE(pager->memcg) &&
		   READ_ONCE(pager->shrink_handle)))
		return outer;

	nm_lock(pager);
	if (memcg)
		css_get(&memcg->css);
	mem_cgroup_put(pager->memcg);
	WRITE_ONCE(pager->memcg, memcg);
	if (!pager->dead)
		nm_shrinker_enrol(pager);
	nm_unlock(pager);
	return outer;
}

void nm_charge_end(struct mem_cgroup *outer)
{
	mem_cgroup_put(set_active_memcg(outer));
}

static void tend(struct work_struct *work)
{
	struct nm_pager *pager = container_of(work, struct nm_pager, work);
	struct mem_cgroup *outer = nm_charge_begin(pager);
	bool more;

	do {
		nm_transfers_reap(pager);
		nm_lock(pager);
		nm_lower_ceiling(pager, atomic_long_xchg(&pager->squeeze, 0));
		more = nm_tend_window(pager, false, NM_BATCH);
		nm_unlock(pager);
		cond_resched();
	} while (more);
	nm_charge_end(outer);
}

static void tick(struct work_struct *work)
{
	struct nm_pager *pager = container_of(work, struct nm_pager, tick.work);

	nm_lock(pager);
	nm_faulters_expire(pager, false);
	if (!pager->busy_threads)
		nm_drop_spares(pager);
	nm_retry_stuck(pager);
	nm_raise_ceiling(pager);
	if (nm_needs_tending(pager) || !list_empty(&pager->transfers))
		nm_kick(pager);
	if (pager->faulter_count || pager->length[NM_PINNED] ||
	    pager->length[NM_REFUSED] || pager->ceiling != NM_MAX_WINDOW ||
	    !list_empty(&pager->transfers))
		nm_arm_tick(pager);
	nm_unlock(pager);
}

unsigned long nm_pager_window(const struct nm_pager *pager)
{
	return READ_ONCE(pager->window) ?: READ_ONCE(nm_params.local_pages);
}

void nm_pager_set_window(struct nm_pager *pager, unsigned long pages)
{
	WRITE_ONCE(pager->window, pages);
	nm_kick(pager);
}

void nm_pager_inherit_window(struct nm_pager *pager,
			     const struct nm_pager *from)
{
	pager->window = READ_ONCE(from->window);
}

/* Forgets pages, here and in the store. Never waits for either. */
void nm_pager_discard(struct nm_pager *pager, pgoff_t start, pgoff_t end)
{
	struct nm_frame *frame;
	bool unmapped = false;
	unsigned long index;
	void *entry;

	if (start >= end)
		return;
	nm_lock(pager);
	xa_for_each_range(&pager->pages, index, entry, start, end - 1) {
		frame = nm_as_frame(entry);
		if (frame) {
			/*
			 * Once is enough. Go by references, not mappings: one
			 * that another CPU is removing may still be in a TLB.
			 */
			if (!unmapped && !frame->frozen &&
			    page_count(frame->page) > 1) {
				nm_unmap(pager, index, end);
				unmapped = true;
			}
			nm_frame_free(pager, frame, false);
		} else {
			if (nm_is_stored(entry, index))
				nm_count(pager->counters, NM_stored, -1);
			xa_erase(&pager->pages, index);
			nm_slot_put(entry, index);
		}
		cond_resched();
	}
	if (!mtree_empty(&pager->patterns))
		mtree_store_range(&pager->patterns, start, end - 1, NULL,
				  GFP_KERNEL_ACCOUNT);
	nm_unlock(pager);
}

/* @file_inode must outlive the pager, and so must @mm and @counters. */
struct nm_pager *nm_pager_new(struct mm_struct *mm, struct inode *file_inode,
			      struct nm_counters *counters)
{
	struct nm_pager *pager = kzalloc(sizeof(*pager), GFP_KERNEL_ACCOUNT);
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
	pager->ceiling = NM_MAX_WINDOW;
	INIT_WORK(&pager->work, tend);
	INIT_DELAYED_WORK(&pager->tick, tick);
	mutex_init(&pager->lock);
	xa_init_flags(&pager->pages, XA_FLAGS_ACCOUNT);
	mt_init(&pager->patterns);
	nm_replacer_init(&pager->policy, NM_MIN_WINDOW);
	for (i = 0; i < NM_PLACES; i++)
		INIT_LIST_HEAD(&pager->lists[i]);
	INIT_LIST_HEAD(&pager->spares);
	INIT_LIST_HEAD(&pager->transfers);
	INIT_LIST_HEAD(&pager->outbox);
	return pager;
}

/* With no mapping left no transfer can start, so a true answer stays true. */
bool nm_pager_quiet(struct nm_pager *pager)
{
	bool quiet;

	nm_pager_discard(pager, 0, ULONG_MAX);
	nm_transfers_reap(pager);
	nm_lock(pager);
	quiet = list_empty(&pager->transfers);
	nm_unlock(pager);
	return quiet;
}

/* The pager is new, or has been quiet for an RCU grace period. */
void nm_pager_free(struct nm_pager *pager)
{
	nm_lock(pager);
	nm_faulters_expire(pager, true);
	nm_drop_spares(pager);
	pager->dead = true;
	nm_shrinker_withdraw(pager);
	nm_unlock(pager);
	/* Now nothing arms the tick, and only the tick queues the work. */
	cancel_delayed_work_sync(&pager->tick);
	cancel_work_sync(&pager->work);

	if (pager->owner)
		nm_owner_retire(pager->owner);
	mtree_destroy(&pager->patterns);
	xa_destroy(&pager->pages);
	mem_cgroup_put(pager->memcg);
	iput(pager->identity);
	kfree(pager);
}

int nm_pagers_init(void)
{
	int error = nm_seal_init(nm_params.encrypt);

	if (error)
		return error;
	error = -ENOMEM;
	workers = alloc_workqueue("netmalloc",
				  WQ_UNBOUND | WQ_MEM_RECLAIM | WQ_HIGHPRI, 0);
	if (!workers)
		goto no_workers;
	if (nm_extents_init())
		goto no_extents;
	if (nm_frames_init())
		goto no_frames;
	if (!nm_shrinker_init())
		return 0;

	nm_frames_exit();
no_frames:
	nm_extents_exit();
no_extents:
	destroy_workqueue(workers);
no_workers:
	nm_seal_exit();
	return error;
}

void nm_pagers_exit(void)
{
	nm_shrinker_exit();
	nm_frames_exit();
	nm_extents_exit();
	destroy_workqueue(workers);
	nm_seal_exit();
}
