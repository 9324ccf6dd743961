// SPDX-License-Identifier: GPL-2.0
/*
 * Gives pages back when a NUMA node or a cgroup is short of memory.
 *
 * Reclaim can run under almost any lock, so the shrinker takes none of ours. It
 * asks one pager's worker to evict pages, and waits briefly for that.
 *
 * The store is stalled while it does not answer writes. Waiting for it would
 * only slow others down. A pager then reports a single freeable page, which the
 * kernel asks for only when it has found nothing else and would kill next.
 *
 * On Linux 6.1 all shrinkers run under one lock, so we may sleep only for a
 * moment. If that is too short, our request stays with the pager for the next
 * call, and reclaim goes on waiting outside that lock. proxy.c says how.
 */
#include <linux/cpuset.h>
#include <linux/oom.h>
#include <linux/random.h>
#include <linux/wait_bit.h>

#include "compat.h"
#include "pager/internal.h"

/* Reclaim waits this long for a worker. A slower write is a stall. */
#define RECLAIM_TIMEOUT (HZ / 4)
/* For this long into a stall, other programs wait instead of seeing a kill. */
#define STALL_TIMEOUT (2 * HZ)
/* A pager reports this many pages if it should be asked only before a kill. */
#define LAST_RESORT 1
#define MAX_REQUEST (4L * NM_BATCH)
#define MAX_LOCKED_SLEEP (HZ / 200 + 1)

/*
 * The kernel calls a shrinker for a cgroup and a node only if it has an object
 * on their list_lru. A handle is that object, and a pager has one for each
 * node.
 */
struct nm_shrink_handle {
	struct list_head link;
	struct nm_pager *pager;
};

/* The state of one walk over the pagers of a cgroup and a node. */
struct scan_state {
	const struct shrink_control *control;
	bool down, stalled, full;
	/*
	 * The pagers' freeable pages are counted up in @total, and the pager
	 * that has page number @target is chosen.
	 */
	unsigned long total, target;
	struct nm_pager *chosen;
	long freeable; /* what the chosen pager could free */
	bool for_oom; /* The walk covers all cgroups, for the OOM killer. */
	unsigned long evictions; /* the sum over the pagers that it covers */
};

static struct shrinker *shrinker;
static struct list_lru handles;
/* The shrinker may be called before @handles, which needs it, is set up. */
static bool ready;
static struct kmem_cache *handle_cache;

/* Estimates what the pager could evict from a node, without its lock. */
static long evictable_pages(struct nm_pager *pager, int node)
{
	long pages = READ_ONCE(pager->frames.nr_writeback);
	unsigned int i;

	for (i = 0; i < NM_QUEUES; i++)
		pages += READ_ONCE(pager->frames.policy.length[i]);
	return min3(pages,
		    (long)(READ_ONCE(pager->frames.resident) - NM_MIN_WINDOW),
		    READ_ONCE(pager->nodes[node].frames));
}

/* For how long may this reclaim wait for a store that does not answer? */
static long stall_timeout(struct nm_pager *pager,
			  const struct shrink_control *control)
{
	if (current_is_kswapd() || (control->gfp_mask & __GFP_NORETRY))
		return 0;
	return STALL_TIMEOUT -
	       (pager->mm == current->mm ? 0 : nm_write_stall_time());
}

/*
 * With memory.min, the cgroup's owner has asked for a kill before reclaim. The
 * root cgroup has no such file, and its usage leaves out its own processes.
 */
static bool is_protected(struct nm_pager *pager)
{
	struct mem_cgroup *memcg = get_mem_cgroup_from_mm(pager->mm);
	unsigned long minimum = memcg ? READ_ONCE(memcg->memory.emin) : 0;
	bool protected = minimum &&
			 minimum >= page_counter_read(&memcg->memory);

	mem_cgroup_put(memcg);
	return protected;
}

/* Returns the pages ever evicted, less what the pool takes for them now. */
static long evictions(struct nm_pager *pager)
{
	return atomic_long_read(&pager->counters->value[NM_evictions]) -
	       nm_pool_pages(pager);
}

/* Returns what the pager reports to this reclaim. */
static long freeable_pages(struct nm_pager *pager,
			   const struct scan_state *scan)
{
	long pages = evictable_pages(pager, scan->control->nid);

	if (nm_oom_pending(pager))
		return pager->mm == current->mm ? 0 : LAST_RESORT;
	if (!scan->down && !scan->full &&
	    node_isset(scan->control->nid, pager->pool->nodes))
		pages = max(pages, 0L) + nm_pool_pages(pager);
	/* Frames can still be compressed while the store is down. */
	if (pages <= 0 || (scan->down && !nm_compresses(pager)) ||
	    (scan->for_oom && is_protected(pager)))
		return 0;
	if (scan->stalled)
		return stall_timeout(pager, scan->control) > 0 ? LAST_RESORT :
								 0;
	return pages;
}

static enum lru_status count_pager(COMPAT_LRU_WALK(item, context))
{
	struct nm_pager *pager =
		container_of(item, struct nm_shrink_handle, link)->pager;
	struct scan_state *scan = context;
	long pages = freeable_pages(pager, scan);

	/* This call is our only warning before a cgroup's OOM killer runs. */
	nm_oom_update_score(pager);
	scan->total += pages;
	scan->evictions += evictions(pager);
	if (!scan->chosen && scan->total > scan->target) {
		atomic_inc(&pager->refs);
		scan->chosen = pager;
		scan->freeable = pages;
	}
	return LRU_SKIP;
}

static struct scan_state walk_pagers(const struct shrink_control *control,
				     unsigned long target, bool for_oom)
{
	struct scan_state scan = { .control = control,
				   .target = target,
				   .for_oom = for_oom };
	struct storage_status store;
	unsigned long limit = ULONG_MAX;

	if (!smp_load_acquire(&ready)) /* pairs with nm_shrinker_init() */
		return scan;
	nm_store_status(&store);
	scan.down = store.state == STORAGE_DOWN;
	scan.full = !store.free;
	scan.stalled = store.state == STORAGE_RECONNECTING ||
		       nm_write_stall_time() >= RECLAIM_TIMEOUT;
	if (for_oom)
		list_lru_walk_node(&handles, control->nid, count_pager, &scan,
				   &limit);
	else
		list_lru_walk_one(&handles, control->nid, control->memcg,
				  count_pager, &scan, &limit);
	return scan;
}

static void put_pager(struct nm_pager *chosen)
{
	if (atomic_dec_and_test(&chosen->refs))
		wake_up_var(&chosen->refs);
}

static unsigned long total_freeable(struct shrink_control *control)
{
	unsigned long total = walk_pagers(control, ULONG_MAX, false).total;

	/* This leaves out our own threads, which would wait for themselves. */
	return control->gfp_mask & __GFP_IO ? total : 0;
}

static unsigned long count_objects(struct shrinker *self,
				   struct shrink_control *control)
{
	if (COMPAT_SHRINKERS_SHARE_A_LOCK)
		WRITE_ONCE(nm_shrinker_entered_at, jiffies);
	return total_freeable(control);
}

/*
 * Returns for how long we may sleep. Once a writer waits for 6.1's lock of all
 * shrinkers, no new reclaimer enters. Counting from the latest entry therefore
 * gets all of us out of that lock soon.
 */
static long sleep_limit(const struct scan_state *scan, unsigned long deadline)
{
	long limit = deadline - jiffies, left;

	if (COMPAT_SHRINKERS_SHARE_A_LOCK) {
		left = READ_ONCE(nm_shrinker_entered_at) + MAX_LOCKED_SLEEP -
		       jiffies;
		limit = scan->stalled ? 0 : min(limit, left);
	}
	return max(limit, 0L);
}

/* Was that sleep too short, and should reclaim wait some more? */
static bool is_cut_short(unsigned long deadline)
{
	return time_before(jiffies, deadline) && !fatal_signal_pending(current);
}

static bool is_served(struct nm_pager *pager, int node,
		      const struct nm_shrink_request *request)
{
	return !atomic_long_read(&pager->nodes[node].nr_to_reclaim) &&
	       READ_ONCE(pager->charge.next) == NM_RECHARGE_DONE &&
	       (evictions(pager) - request->evictions >= request->pages ||
		!nm_is_writing(pager));
}

/*
 * Asks the chosen pager's worker for @pages, and waits. Returns how many pages
 * it has freed, or -EINPROGRESS if the wait had to end early.
 */
static long request_reclaim(const struct scan_state *scan, long pages,
			    long timeout)
{
	struct nm_pager *pager = scan->chosen;
	int node = scan->control->nid;
	struct nm_node_state *state = &pager->nodes[node];
	struct nm_shrink_request request;

	request.pages = xchg(&state->unfinished.pages, 0);
	request.evictions = READ_ONCE(state->unfinished.evictions);
	request.deadline = READ_ONCE(state->unfinished.deadline);
	if (!request.pages || time_after_eq(jiffies, request.deadline)) {
		request = (struct nm_shrink_request){ pages, evictions(pager),
						      jiffies + timeout };
		if (atomic_long_read(&state->nr_to_reclaim) < MAX_REQUEST)
			atomic_long_add(pages, &state->nr_to_reclaim);
		nm_kick(pager);
	}
	if (wait_event_killable_timeout(nm_reclaim_wait,
					is_served(pager, node, &request),
					sleep_limit(scan, request.deadline)) >
		    0 ||
	    !is_cut_short(request.deadline))
		return clamp(evictions(pager) - request.evictions, 0L,
			     request.pages);

	WRITE_ONCE(state->unfinished.evictions, request.evictions);
	WRITE_ONCE(state->unfinished.deadline, request.deadline);
	xchg(&state->unfinished.pages, request.pages);
	return -EINPROGRESS;
}

/*
 * Frees pages of the chosen pager, and tells reclaim about them. Returns what
 * request_reclaim() does.
 */
static long shrink_pager(const struct scan_state *scan)
{
	const struct shrink_control *control = scan->control;
	long pages = min_t(long, control->nr_to_scan, scan->freeable);
	long timeout = RECLAIM_TIMEOUT, freed, proxies = 0;

	if (scan->stalled) {
		pages = NM_BATCH;
		timeout = max(stall_timeout(scan->chosen, control), 0L);
	}
	/* Any thread but kswapd may be reclaiming for a cgroup. */
	if (!current_is_kswapd())
		pages = min(pages, nm_proxy_budget(control, scan->freeable));
	if (!pages)
		return 0;
	freed = request_reclaim(scan, pages, timeout);
	if (freed <= 0)
		return freed;
	if (!current_is_kswapd())
		proxies = nm_proxy_add(control, freed, false);
	mm_account_reclaimed_pages(freed - proxies);
	return freed;
}

/* The chosen pager is dying. Returns 0 or -EINPROGRESS. */
static long wait_until_reaped(const struct scan_state *scan)
{
	unsigned long deadline = jiffies + RECLAIM_TIMEOUT;
	struct nm_pager *pager = scan->chosen;

	nm_kick(pager);
	if (wait_event_killable_timeout(nm_reclaim_wait,
					READ_ONCE(pager->oom.reaped),
					sleep_limit(scan, deadline)) > 0)
		return 0;
	return is_cut_short(deadline) ? -EINPROGRESS : 0;
}

/* Chooses a pager at random, in proportion to its freeable pages. */
static unsigned long scan_objects(struct shrinker *self,
				  struct shrink_control *control)
{
	unsigned long total = total_freeable(control);
	struct scan_state scan;
	long freed;

	if (!total)
		return SHRINK_STOP;
	scan = walk_pagers(control, get_random_long() % total, false);
	if (!scan.chosen)
		return SHRINK_STOP;
	freed = nm_oom_pending(scan.chosen) ? wait_until_reaped(&scan) :
					      shrink_pager(&scan);
	put_pager(scan.chosen);
	if (freed == -EINPROGRESS && !current_is_kswapd())
		nm_proxy_add(control, 1, true);
	return freed > 0 ? freed : SHRINK_STOP;
}

/*
 * Asks one pager on the node for pages, without waiting, and returns true if
 * one is freeing some. Adds the pagers' evictions to *@evicted.
 */
static bool request_from_node(int node, unsigned long *evicted)
{
	const struct shrink_control control = { .nid = node };
	struct scan_state scan = walk_pagers(&control, ULONG_MAX, true);
	struct nm_pager *pager;

	*evicted += scan.evictions;
	/* A few pages would only be fetched again, and so on for ever. */
	if (scan.total < (scan.stalled ? LAST_RESORT : NM_BATCH))
		return false;
	pager = walk_pagers(&control, get_random_long() % scan.total, true)
			.chosen;
	if (!pager)
		return true;
	if (!nm_is_writing(pager))
		atomic_long_cmpxchg(&pager->nodes[node].nr_to_reclaim, 0,
				    MAX_REQUEST);
	nm_kick(pager);
	put_pager(pager);
	return true;
}

/* Returns true if pagers have pages to free, and have lately freed some. */
static bool request_from_all_nodes(void)
{
	/* The kernel's oom_lock guards these. */
	static unsigned long last_evicted, moved_at;
	static bool waiting;
	unsigned long evicted = 0;
	bool requested = false;
	int node;

	for_each_node_state(node, N_NORMAL_MEMORY)
		if (node_isset(node, cpuset_current_mems_allowed))
			requested |= request_from_node(node, &evicted);
	if (!waiting || evicted != last_evicted)
		moved_at = jiffies;
	last_evicted = evicted;
	waiting = requested && time_before(jiffies, moved_at + STALL_TIMEOUT);
	return waiting;
}

/*
 * The kernel calls this before the machine's OOM killer chooses a victim, but
 * not before a cgroup's. The machine's reclaim knows nothing of our pages when
 * it decides to give up, so this calls the kill off while we are still freeing
 * memory. Every OOM kill needs the lock that our caller holds. So this sleeps
 * for one jiffy only, and the allocator calls again if that was not enough.
 */
static int oom_notify(struct notifier_block *block, unsigned long unused,
		      void *freed)
{
	if (nm_oom_prepare() || request_from_all_nodes()) {
		schedule_timeout_killable(1);
		++*(unsigned long *)freed;
	}
	return NOTIFY_OK;
}

static struct notifier_block notifier = { .notifier_call = oom_notify };

/*
 * Evicts some of the @pages that the shrinker wants from a node. Returns how
 * many count as done, which is all of them once a whole search finds nothing.
 */
static long reclaim_node(struct nm_pager *pager, int node, long pages)
{
	struct nm_node_state *state = &pager->nodes[node];
	long tried = nm_shrink_window(pager, node, pages);

	state->searched += NM_NODE_SEARCH;
	if (!tried && state->searched < pager->frames.resident)
		return 0;
	state->searched = 0;
	return tried ?: pages;
}

/*
 * The worker evicts a batch for the shrinker. Returns true if it should go on.
 */
bool nm_shrinker_reclaim(struct nm_pager *pager)
{
	atomic_long_t *nr_to_reclaim;
	long pages;
	int node;

	lockdep_assert_held(&pager->lock);
	for (node = 0; node < nr_node_ids; node++) {
		nr_to_reclaim = &pager->nodes[node].nr_to_reclaim;
		pages = atomic_long_read(nr_to_reclaim);
		if (!pages || pager->frames.nr_writeback >= NM_MAX_WRITEBACK)
			continue;
		/* Recharging frees the pages of a cgroup that we have left. */
		if (pager->charge.next == NM_RECHARGE_DONE)
			pages = reclaim_node(pager, node, pages);
		atomic_long_sub(pages, nr_to_reclaim);
		return true;
	}
	return false;
}

/* A list_lru tells an object's cgroup and node from where it was allocated. */
static struct nm_shrink_handle *new_handle(int node)
{
	const gfp_t gfp = GFP_KERNEL | __GFP_NOWARN;
	/* Only this call gives the cgroup its lists, and it takes no node. */
	void *first = kmem_cache_alloc_lru(handle_cache, &handles, gfp);

	if (!first)
		return NULL;
	kmem_cache_free(handle_cache, first);
	return kmem_cache_alloc_node(handle_cache, gfp | __GFP_THISNODE, node);
}

/* The caller needs no lock. */
bool nm_shrinker_is_registered(struct nm_pager *pager)
{
	int node;

	for_each_node_state(node, N_NORMAL_MEMORY)
		if (!READ_ONCE(pager->nodes[node].handle))
			return false;
	return true;
}

/* Lists the pager on each node, under the cgroup that is being charged. */
void nm_shrinker_register(struct nm_pager *pager)
{
	struct nm_shrink_handle *handle;
	int node;

	lockdep_assert_held(&pager->lock);
	for_each_node_state(node, N_NORMAL_MEMORY) {
		if (pager->freeing || pager->nodes[node].handle)
			continue;
		handle = new_handle(node);
		if (!handle)
			continue;
		INIT_LIST_HEAD(&handle->link);
		handle->pager = pager;
		list_lru_add_obj(&handles, &handle->link);
		WRITE_ONCE(pager->nodes[node].handle, handle);
	}
}

/* count_pager() runs under the list's lock, so no new walk finds the pager. */
void nm_shrinker_unregister(struct nm_pager *pager)
{
	struct nm_shrink_handle *handle;
	int node;

	lockdep_assert_held(&pager->lock);
	for (node = 0; node < nr_node_ids; node++) {
		handle = pager->nodes[node].handle;
		if (!handle)
			continue;
		list_lru_del_obj(&handles, &handle->link);
		kmem_cache_free(handle_cache, handle);
		WRITE_ONCE(pager->nodes[node].handle, NULL);
	}
}

/* Waits for the reclaimers that chose the pager before it was unregistered. */
void nm_shrinker_wait_idle(struct nm_pager *pager)
{
	wait_var_event(&pager->refs, !atomic_read(&pager->refs));
}

int nm_shrinker_init(void)
{
	handle_cache = kmem_cache_create("netmalloc_shrink",
					 sizeof(struct nm_shrink_handle), 8,
					 SLAB_ACCOUNT, NULL);
	if (!handle_cache)
		return -ENOMEM;
	shrinker = compat_shrinker_new(count_objects, scan_objects,
				       MAX_REQUEST);
	if (shrinker && !list_lru_init_memcg(&handles, shrinker)) {
		smp_store_release(&ready, true); /* pairs with walk_pagers() */
		register_oom_notifier(&notifier);
		return 0;
	}
	if (shrinker)
		shrinker_free(shrinker);
	kmem_cache_destroy(handle_cache);
	return -ENOMEM;
}

void nm_shrinker_exit(void)
{
	unregister_oom_notifier(&notifier);
	shrinker_free(shrinker);
	list_lru_destroy(&handles);
	kmem_cache_destroy(handle_cache);
}
