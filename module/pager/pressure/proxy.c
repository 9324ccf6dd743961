// SPDX-License-Identifier: GPL-2.0
/*
 * Proxy folios let a cgroup's reclaim count the pages that we free for it.
 *
 * A cgroup's reclaim counts only the pages that it takes off its own LRU lists.
 * It ignores what a shrinker frees and does not say how much it wants, so it
 * would ask until we had nothing left. For each page that we free, we therefore
 * give the cgroup a proxy: a clean folio of an empty file. Reclaim frees that
 * at no cost, and counts it. We free no more while many proxies are left, and
 * so we stop soon after reclaim has had enough. Each cgroup has a short range
 * of the file for each NUMA node.
 *
 * On Linux 6.1 all shrinkers run under one lock, and proxies have two more
 * uses:
 *
 * - A slow proxy stands for pages that are still being written. Reclaim sleeps
 *   for a moment when it frees one, and then tries again instead of killing.
 * - While a mount has that lock or waits for it, reclaim skips the shrinkers,
 *   and would kill once the proxies ran out. So a cgroup's last proxy is
 *   renewed whenever it is freed, until it expires.
 *
 * The kernel promises none of this. It need not free new clean folios soon, nor
 * let release_folio() sleep or add a folio. These tests would fail if that
 * changed, in the order of the three uses:
 *
 *   test_reclaim_takes_about_what_it_asks_for
 *   test_mounts_go_on_while_reclaim_waits
 *   test_nobody_is_killed_while_a_mount_holds_up_the_shrinkers
 */
#include <linux/memcontrol.h>
#include <linux/pagemap.h>
#include <linux/sched/mm.h>

#include "compat.h"
#include "pressure.h"

#define MIN_PROXIES 32L
#define MAX_PROXIES 256L
#define SLOW_SLEEP (HZ / 200 + 1)
#define LIFETIME (HZ / 4)

static struct inode *proxy_inode;
unsigned long nm_shrinker_entered_at;

/*
 * Returns the start of the range for a cgroup and a node. Proxies can outlive
 * their cgroup, whose id is then reused, so this goes by its serial number.
 */
static pgoff_t first_index(const struct shrink_control *control)
{
	pgoff_t cgroup = control->memcg ? control->memcg->css.serial_nr : 0;

	return (cgroup * nr_node_ids + control->nid) * MAX_PROXIES;
}

/* Returns how many of its @pages a pager may free for this reclaim now. */
long nm_proxy_budget(const struct shrink_control *control, long pages)
{
	long most = clamp(pages / 64, MIN_PROXIES, MAX_PROXIES), left = 0;
	pgoff_t index, first = first_index(control);
	void *entry;

	xa_for_each_range(&proxy_inode->i_mapping->i_pages, index, entry, first,
			  first + MAX_PROXIES - 1)
		left++;
	return left > most / 2 ? 0 : most - left;
}

static struct folio *add_folio(int node, pgoff_t index, bool slow,
			       unsigned long expiry)
{
	/* If this fails, the whole machine is short, and no proxy is needed. */
	const gfp_t gfp = GFP_NOWAIT | __GFP_NOMEMALLOC | __GFP_NOWARN;
	struct folio *folio = __folio_alloc_node(
		gfp | __GFP_MOVABLE | __GFP_THISNODE, 0, node);

	if (!folio)
		return NULL;
	if (filemap_add_folio(proxy_inode->i_mapping, folio, index, gfp)) {
		folio_put(folio);
		return NULL;
	}
	if (slow)
		folio_set_checked(folio);
	if (COMPAT_SHRINKERS_SHARE_A_LOCK)
		folio_attach_private(folio, (void *)(expiry | 1));
	folio_unlock(folio);
	return folio;
}

static long add_folios(const struct shrink_control *control, long count,
		       bool slow, unsigned long expiry)
{
	struct mem_cgroup *old_memcg = set_active_memcg(control->memcg);
	pgoff_t index, first = first_index(control);
	struct folio_batch batch;
	struct folio *folio;
	long added = 0;

	folio_batch_init(&batch);
	/*
	 * New folios wait in a batch of this CPU's, where no other CPU finds
	 * them.
	 */
	migrate_disable();
	for (index = first; index < first + MAX_PROXIES && added < count;
	     index++) {
		if (xa_load(&proxy_inode->i_mapping->i_pages, index))
			continue;
		folio = add_folio(control->nid, index, slow, expiry);
		if (!folio)
			break;
		added++;
		if (folio_batch_count(&batch))
			folio_put(folio);
		else
			folio_batch_add(&batch, folio);
	}
	/* This also drains that batch to the cgroup's LRU lists. */
	folio_batch_release(&batch);
	migrate_enable();
	set_active_memcg(old_memcg);
	return added;
}

/* Gives the cgroup up to @count proxies, and returns how many it got. */
long nm_proxy_add(const struct shrink_control *control, long count, bool slow)
{
	return add_folios(control, count, slow, jiffies + LIFETIME);
}

/* Locked proxies do not count, since they are being freed. */
static bool any_left(const struct shrink_control *control)
{
	pgoff_t index, first = first_index(control);
	struct folio *folio;

	xa_for_each_range(&proxy_inode->i_mapping->i_pages, index, folio, first,
			  first + MAX_PROXIES - 1)
		if (!xa_is_value(folio) && !folio_test_locked(folio))
			return true;
	return false;
}

/* Adds a new proxy if this is the cgroup's last, and returns true if it did. */
static bool renew(struct folio *folio)
{
	const struct shrink_control control = { .nid = folio_nid(folio),
						.memcg = folio_memcg(folio) };
	unsigned long expiry = (unsigned long)folio_get_private(folio);
	bool renewed;

	if (time_after(jiffies, expiry) || any_left(&control) ||
	    !filemap_invalidate_trylock_shared(proxy_inode->i_mapping))
		return false;
	renewed = add_folios(&control, 1, false, expiry);
	filemap_invalidate_unlock_shared(proxy_inode->i_mapping);
	return renewed;
}

static bool shrinkers_are_skipped(void)
{
	return time_after(jiffies, READ_ONCE(nm_shrinker_entered_at) + 1);
}

/* Only proxies that have private data reach this function and the next. */
static bool release_proxy(struct folio *folio, gfp_t gfp)
{
	bool renewed = current->reclaim_state && renew(folio);

	/* The mount may need this CPU before it can let go of the lock. */
	if (gfpflags_allow_blocking(gfp) && !current_is_kswapd() &&
	    (folio_test_checked(folio) || (renewed && shrinkers_are_skipped())))
		schedule_timeout_killable(SLOW_SLEEP);
	folio_detach_private(folio);
	return true;
}

static void invalidate_proxy(struct folio *folio, size_t offset, size_t length)
{
	folio_detach_private(folio);
}

static const struct address_space_operations proxy_aops = {
	.release_folio = release_proxy,
	.invalidate_folio = invalidate_proxy,
};

int nm_proxy_init(struct super_block *anonymous)
{
	proxy_inode = alloc_anon_inode(anonymous);
	if (IS_ERR(proxy_inode))
		return PTR_ERR(proxy_inode);
	proxy_inode->i_mapping->a_ops = &proxy_aops;
	/* Reclaim then leaves no shadow entries. */
	mapping_set_exiting(proxy_inode->i_mapping);
	return 0;
}

void nm_proxy_exit(void)
{
	/* The lock keeps reclaim from renewing one meanwhile. */
	filemap_invalidate_lock(proxy_inode->i_mapping);
	truncate_inode_pages(proxy_inode->i_mapping, 0);
	filemap_invalidate_unlock(proxy_inode->i_mapping);
	iput(proxy_inode);
}
