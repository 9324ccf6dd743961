// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps the machine's reclaim going while no page is free. The kernel expects a
 * disk to work without memory, and to answer soon. Ours needs the network.
 */
#include <linux/oom.h>
#include <linux/swap.h>

#include "compat.h"
#include "internal.h"

/* These cover the writes in flight, and the reads and writes under plugs. */
#define RESERVED_BIOS 1024
/* This refills a network driver's ring, and the reserves of a small machine. */
#define BALLAST_PAGES (SZ_2M / PAGE_SIZE)

static DEFINE_SPINLOCK(ballast_lock);
static LIST_HEAD(ballast);
static unsigned long ballast_pages;
static long kept_slots; /* 0 unless a write was refused in this stall */

/*
 * The kernel takes a bio for each page from this mempool, which may not use the
 * reserves. Below the min watermark only the pool's own two would be left, and
 * each round trip would free two pages. Linux 7.3 has a larger pool for swap.
 */
static int reserve_bios(int count)
{
	mempool_t *bios = &fs_bio_set.bio_pool;

	return mempool_resize(bios, bios->min_nr + count);
}

/* Takes back what the ballast lacks, as far as @gfp finds pages. */
static void fill_ballast(gfp_t gfp)
{
	struct page *page;

	while (READ_ONCE(ballast_pages) < BALLAST_PAGES &&
	       (page = alloc_page(gfp | __GFP_NOMEMALLOC | __GFP_NOWARN))) {
		spin_lock(&ballast_lock);
		list_add(&page->lru, &ballast);
		WRITE_ONCE(ballast_pages, ballast_pages + 1);
		spin_unlock(&ballast_lock);
	}
}

static void drop_ballast(unsigned long count)
{
	struct page *page;

	spin_lock(&ballast_lock);
	for (; count && ballast_pages; count--) {
		page = list_first_entry(&ballast, struct page, lru);
		list_del(&page->lru);
		__free_page(page);
		WRITE_ONCE(ballast_pages, ballast_pages - 1);
	}
	spin_unlock(&ballast_lock);
}

/*
 * The kernel raises the watermarks to fight fragmentation, until kswapd has
 * made a round. That can be by more than the ballast, and kswapd is waiting.
 */
static void end_watermark_boost(void)
{
	struct zone *zones = NODE_DATA(numa_node_id())->node_zones;
	unsigned int i;

	for (i = 0; i < MAX_NR_ZONES; i++)
		WRITE_ONCE(zones[i].watermark_boost, 0);
}

/*
 * A page that we refuse keeps its place in swap. Once swap has none left,
 * reclaim passes over all anonymous pages and kills. So a stall may take half.
 */
bool nm_stall_may_refuse(void)
{
	cmpxchg(&kept_slots, 0, get_nr_swap_pages() / 2 + 1);
	return get_nr_swap_pages() > READ_ONCE(kept_slots);
}

/*
 * Writes have stalled. Any kernel thread but kswapd is reclaiming for an
 * allocation of its own. It may be the worker without which virtio-net receives
 * nothing, so it gets some ballast. We report progress even when that is gone.
 * The allocator then drains the CPUs' lists and retries, instead of killing.
 */
void nm_stall_relieve(void)
{
	if (current_is_kswapd())
		return;
	end_watermark_boost();
	drop_ballast(SWAP_CLUSTER_MAX);
	mm_account_reclaimed_pages(SWAP_CLUSTER_MAX);
	schedule_timeout_idle(1);
}

/* The store has answered a write. */
void nm_stall_over(void)
{
	WRITE_ONCE(kept_slots, 0);
	fill_ballast(GFP_NOWAIT);
}

static bool has_work_and_room(void)
{
	return get_nr_swap_pages() > 0 && nm_room_in_store() &&
	       global_node_page_state(NR_ACTIVE_ANON) +
			       global_node_page_state(NR_INACTIVE_ANON) >
		       BALLAST_PAGES;
}

/*
 * The machine's reclaim gives up after sixteen rounds that free nothing. Those
 * can pass while pages are on their way, or before kswapd has found any old
 * ones. So while swap has work and room, we call the kill off. The pages may be
 * barred from swap, however, so we do that only for a second's worth of ticks.
 */
static int before_oom_kill(struct notifier_block *block, unsigned long unused,
			   void *context)
{
	static struct ratelimit_state patience = RATELIMIT_STATE_INIT_FLAGS(
		patience, 30 * HZ, HZ, RATELIMIT_MSG_ON_RELEASE);
	unsigned long *freed = context;

	if (!*freed && has_work_and_room() && __ratelimit(&patience)) {
		schedule_timeout_killable(1);
		++*freed;
	}
	return NOTIFY_OK;
}

static struct notifier_block notifier = { .notifier_call = before_oom_kill };

int nm_stall_open(void)
{
	int error = reserve_bios(RESERVED_BIOS);

	if (error)
		return error;
	fill_ballast(GFP_KERNEL);
	register_oom_notifier(&notifier);
	return 0;
}

/* No write is in flight. */
void nm_stall_close(void)
{
	unregister_oom_notifier(&notifier);
	drop_ballast(ULONG_MAX);
	reserve_bios(-RESERVED_BIOS);
}
