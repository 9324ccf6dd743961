// SPDX-License-Identifier: GPL-2.0
/*
 * Charges a pager's memory to the cgroup of its process.
 *
 * The kernel cannot move a charge. So when the process changes its cgroup, the
 * worker copies each local page to one that is charged to the new cgroup.
 */
#include <linux/memcontrol.h>
#include <linux/sched/mm.h>

#include "pager/internal.h"

/* The kernel reports the root cgroup for an mm whose last thread has exited. */
static bool memcg_differs(struct nm_pager *pager, struct mem_cgroup *now)
{
	return now != READ_ONCE(pager->charge.memcg) &&
	       rcu_access_pointer(pager->mm->owner);
}

bool nm_changed_cgroup(struct nm_pager *pager)
{
	struct mem_cgroup *memcg = get_mem_cgroup_from_mm(pager->mm);
	bool left = memcg_differs(pager, memcg);

	mem_cgroup_put(memcg);
	return left;
}

static void switch_memcg(struct nm_pager *pager, struct mem_cgroup *memcg)
{
	nm_lock(pager);
	if (memcg == pager->charge.memcg || pager->freeing)
		goto out;
	if (pager->charge.memcg) {
		pager->charge.next = 0;
		nm_drop_spares(pager);
		nm_kick(pager);
	}
	css_get(&memcg->css);
	mem_cgroup_put(pager->charge.memcg);
	WRITE_ONCE(pager->charge.memcg, memcg);
	nm_shrinker_unregister(pager);
	nm_shrinker_register(pager);
out:
	nm_unlock(pager);
}

/*
 * Until nm_charge_end(), allocations are charged to the cgroup of the address
 * space, whichever thread makes them.
 */
struct mem_cgroup *nm_charge_begin(struct nm_pager *pager)
{
	struct mem_cgroup *memcg = get_mem_cgroup_from_mm(pager->mm);
	struct mem_cgroup *old_memcg = set_active_memcg(memcg);

	if (unlikely(memcg_differs(pager, memcg)))
		switch_memcg(pager, memcg);
	return old_memcg;
}

void nm_charge_end(struct mem_cgroup *old_memcg)
{
	mem_cgroup_put(set_active_memcg(old_memcg));
}

/* Finds up to @most frames that have no I/O, and returns where to go on. */
static pgoff_t collect_frames(struct nm_pager *pager, struct nm_frame **frames,
			      unsigned int most, unsigned int *count)
{
	unsigned int seen = 0;
	struct nm_frame *frame;
	unsigned long index;
	void *entry;

	*count = 0;
	xa_for_each_start(&pager->pages, index, entry, pager->charge.next) {
		if (*count == most || seen++ == NM_SCAN_BATCH)
			return index;
		frame = nm_as_frame(entry);
		if (frame && !frame->io)
			frames[(*count)++] = frame;
	}
	return NM_RECHARGE_DONE;
}

/* Copies the frames to @pages, and evicts those for which there is none. */
static void replace_pages(struct nm_pager *pager, struct nm_frame **frames,
			  unsigned int count, struct list_head *pages)
{
	unsigned int i, evicting = 0;
	struct page *page;

	nm_unmap_frames(pager, frames, count);
	for (i = 0; i < count; i++) {
		page = list_first_entry_or_null(pages, struct page, lru);
		if (page && nm_frame_freeze(pager, frames[i])) {
			list_del(&page->lru);
			nm_frame_replace_page(pager, frames[i], page);
		} else if (!page && frames[i]->lru.queue < NM_QUEUES) {
			nm_frame_move(pager, frames[i], NM_ISOLATED);
			frames[evicting++] = frames[i];
		}
	}
	nm_evict_frames(pager, frames, evicting, NM_TO_POOL);
}

/* The worker recharges a batch. Returns true if another can follow at once. */
bool nm_recharge_some(struct nm_pager *pager)
{
	struct nm_frame *frames[NM_BATCH];
	int node = NUMA_NO_NODE;
	struct page *page, *next;
	unsigned int count, got;
	LIST_HEAD(pages);

	if (READ_ONCE(pager->charge.next) == NM_RECHARGE_DONE ||
	    READ_ONCE(pager->frames.nr_writeback) >= NM_MAX_WRITEBACK)
		return false;
	nm_lock(pager);
	collect_frames(pager, frames, NM_BATCH, &count);
	if (count)
		node = page_to_nid(frames[0]->page);
	nm_unlock(pager);

	for (got = 0; got < count; got++) {
		page = alloc_pages_node(node, NM_GFP_PAGE | __GFP_NORETRY, 0);
		if (!page)
			break;
		list_add(&page->lru, &pages);
	}

	nm_lock(pager);
	pager->charge.next = collect_frames(pager, frames, count ?: NM_BATCH,
					    &count);
	replace_pages(pager, frames, count, &pages);
	nm_unlock(pager);
	list_for_each_entry_safe(page, next, &pages, lru) {
		list_del(&page->lru);
		put_page(page);
	}
	return true;
}
