// SPDX-License-Identifier: GPL-2.0
/*
 * Gives window pages back when the machine or a cgroup is short of memory, by
 * lowering the pager's ceiling. The ceiling then creeps up again.
 *
 * Reclaim can run under almost any lock, so the shrinker takes none of ours. It
 * asks the pagers' workers, and waits briefly for them.
 */
#include "compat.h"
#include "pager_internal.h"

#define PATIENCE (HZ / 4)

/* Being on a cgroup's list is the only way to be called for that cgroup. */
struct nm_shrink_handle {
	struct list_head link;
	struct nm_pager *pager;
};

struct survey {
	unsigned long total, wanted;
};

static struct shrinker *shrinker;
static struct list_lru handles;
static bool ready; /* the list needs the registered shrinker, so comes second */
static struct kmem_cache *handle_cache;
static atomic_long_t progress;
static DECLARE_WAIT_QUEUE_HEAD(progress_wait);

/* What the pager could give up, as far as can be told without its lock. */
static long spare_pages(struct nm_pager *pager)
{
	long pages = READ_ONCE(pager->saving);
	unsigned int i;

	for (i = 0; i < NM_QUEUES; i++)
		pages += READ_ONCE(pager->policy.length[i]);
	return min_t(long, pages, READ_ONCE(pager->resident) - NM_MIN_WINDOW);
}

static enum lru_status visit(struct list_head *item, struct list_lru_one *list,
			     spinlock_t *lock, void *context)
{
	struct nm_pager *pager =
		container_of(item, struct nm_shrink_handle, link)->pager;
	struct survey *survey = context;
	long pages = spare_pages(pager);

	if (pages <= 0)
		return LRU_SKIP;
	if (!survey->wanted) {
		survey->total += pages;
		return LRU_SKIP;
	}
	atomic_long_add(DIV_ROUND_UP(survey->wanted * pages, survey->total),
			&pager->squeeze);
	nm_kick(pager);
	return LRU_SKIP;
}

static void walk(struct shrink_control *control, struct survey *survey)
{
	unsigned long limit = ULONG_MAX;
	int node;

	if (!smp_load_acquire(&ready)) /* pairs with nm_shrinker_init() */
		return;
	for_each_online_node(node)
		list_lru_walk_one(&handles, node, control->memcg, visit, survey,
				  &limit);
}

static unsigned long count(struct shrinker *self,
			   struct shrink_control *control)
{
	struct survey survey = {};

	/* This leaves out our own threads, which would wait for themselves. */
	if (control->gfp_mask & __GFP_IO)
		walk(control, &survey);
	return survey.total;
}

static unsigned long scan(struct shrinker *self, struct shrink_control *control)
{
	struct survey survey = { .total = count(self, control) };
	long freed, before = atomic_long_read(&progress);

	survey.wanted = min(control->nr_to_scan, survey.total);
	if (!survey.wanted)
		return SHRINK_STOP;
	walk(control, &survey);
	wait_event_killable_timeout(progress_wait,
				    atomic_long_read(&progress) - before >=
					    DIV_ROUND_UP(survey.wanted, 2),
				    PATIENCE);
	freed = min_t(long, atomic_long_read(&progress) - before,
		      survey.wanted);
	mm_account_reclaimed_pages(freed);
	return freed ?: SHRINK_STOP;
}

void nm_shrinker_progress(unsigned long pages)
{
	if (!pages || !wq_has_sleeper(&progress_wait))
		return;
	atomic_long_add(pages, &progress);
	wake_up_all(&progress_wait);
}

void nm_lower_ceiling(struct nm_pager *pager, unsigned long pages)
{
	long staying = pager->resident - pager->saving -
		       pager->length[NM_PINNED] - pager->length[NM_REFUSED];

	lockdep_assert_held(&pager->lock);
	if (!pages)
		return;
	nm_drop_spares(pager);
	pages = clamp_t(long, staying - NM_MIN_WINDOW, 0, pages);
	pager->ceiling = min_t(unsigned long, pager->ceiling,
			       max_t(long, staying - pages, NM_MIN_WINDOW));
	nm_count(pager->counters, NM_shrunk, pages);
	nm_arm_tick(pager);
}

/* Called each tick. */
void nm_raise_ceiling(struct nm_pager *pager)
{
	pager->ceiling += pager->ceiling / 32 + NM_BATCH;
	if (pager->ceiling >= nm_pager_window(pager))
		pager->ceiling = NM_MAX_WINDOW;
}

/* Lists the pager under the cgroup that is being charged. */
void nm_shrinker_enrol(struct nm_pager *pager)
{
	struct nm_shrink_handle *handle;

	nm_shrinker_withdraw(pager);
	handle = kmem_cache_alloc_lru(handle_cache, &handles,
				      GFP_KERNEL | __GFP_NOWARN);
	if (!handle)
		return;
	INIT_LIST_HEAD(&handle->link);
	handle->pager = pager;
	list_lru_add_obj(&handles, &handle->link);
	WRITE_ONCE(pager->shrink_handle, handle);
}

/* visit() runs under the list's lock, so it is done with the pager after this.
 */
void nm_shrinker_withdraw(struct nm_pager *pager)
{
	lockdep_assert_held(&pager->lock);
	if (!pager->shrink_handle)
		return;
	list_lru_del_obj(&handles, &pager->shrink_handle->link);
	kmem_cache_free(handle_cache, pager->shrink_handle);
	WRITE_ONCE(pager->shrink_handle, NULL);
}

int nm_shrinker_init(void)
{
	handle_cache = kmem_cache_create("netmalloc_shrink",
					 sizeof(struct nm_shrink_handle), 8,
					 SLAB_ACCOUNT, NULL);
	if (!handle_cache)
		return -ENOMEM;
	shrinker = compat_shrinker_new(count, scan);
	if (shrinker && !list_lru_init_memcg(&handles, shrinker)) {
		smp_store_release(&ready, true); /* pairs with walk() */
		return 0;
	}
	if (shrinker)
		shrinker_free(shrinker);
	kmem_cache_destroy(handle_cache);
	return -ENOMEM;
}

void nm_shrinker_exit(void)
{
	shrinker_free(shrinker);
	list_lru_destroy(&handles);
	kmem_cache_destroy(handle_cache);
}
