// SPDX-License-Identifier: GPL-2.0
/*
 * A pager's budget is the least of the three limits in struct nm_window. Its
 * compressed pool takes what it needs of that, up to a share that
 * policy/split.c chooses. The rest is the window, which is the number of frames
 * that the pager may have. The window grows beyond that for the frames that
 * threads must hold, and for frames that cannot be evicted.
 *
 * Background eviction keeps some of the window free, between a low and a high
 * watermark. That free room is the reserve.
 *
 * Callers hold pager->lock, except where noted.
 */
#include <linux/sizes.h>

#include "internal.h"

/* A smaller window has no reserve, so each fault evicts for itself. */
#define BATCHING_WINDOW 16
#define MIN_RESERVE (NM_BATCH / 2L)
#define MAX_RESERVE (3L * NM_BATCH)
/* Automatic sizing stops here, as a smaller window would save little. */
#define MIN_AUTO_WINDOW (SZ_1M / PAGE_SIZE)
/* In a smaller budget, a pool's partly filled pages would outweigh its gain. */
#define MIN_POOL_BUDGET (SZ_1M / PAGE_SIZE)
/* Until enough reads have been timed, one costs as much as so many hits. */
#define ENOUGH_WAITS 128
#define ASSUMED_MISS 16
/* So many pages that are read ahead cost about as much as one round trip. */
#define READ_AHEAD_GAIN 4

/* Returns the size that the program or the module's parameter has set. */
unsigned long nm_pager_window(const struct nm_pager *pager)
{
	return READ_ONCE(pager->window.size) ?:
					       READ_ONCE(nm_params.local_pages);
}

/* Returns that size, or less with automatic sizing. Neither needs the lock. */
unsigned long nm_pager_window_now(const struct nm_pager *pager)
{
	return min(nm_pager_window(pager), READ_ONCE(pager->window.auto_size));
}

/* This and the next three functions need no lock either. */
unsigned long nm_budget(const struct nm_pager *pager)
{
	return min(nm_pager_window_now(pager),
		   READ_ONCE(pager->window.ceiling));
}

/* May evicted pages enter the pool? With server=local it is the store. */
bool nm_compresses(const struct nm_pager *pager)
{
	enum nm_compress setting = READ_ONCE(pager->compression.setting);

	if (setting == NM_COMPRESS_DEFAULT)
		setting = READ_ONCE(nm_params.compress);
	return setting == NM_COMPRESS_ON && !nm_store_is_local &&
	       nm_pager_window(pager) >= MIN_POOL_BUDGET;
}

/* Returns how much of the budget the pool takes now. */
long nm_pool_pages(const struct nm_pager *pager)
{
	return nm_store_is_local ? 0 : READ_ONCE(pager->pool->pages);
}

/* Returns how much it may take. */
long nm_pool_limit(const struct nm_pager *pager)
{
	long budget = nm_budget(pager) -
		      READ_ONCE(pager->frames.length[NM_KEPT]);

	if (!nm_compresses(pager) || budget < (long)MIN_POOL_BUDGET)
		return 0;
	return budget * READ_ONCE(pager->compression.split.share) / NM_STEPS;
}

/* A pool that is above its limit does not take all of the window. */
static unsigned long base_limit(struct nm_pager *pager)
{
	long budget = nm_budget(pager);
	long least = budget * (NM_STEPS - NM_MOST_SHARE) / NM_STEPS;

	return max3(budget - nm_pool_pages(pager) -
			    (long)pager->compression.nr_writeback,
		    least, (long)NM_MIN_WINDOW);
}

/* What it costs to get a page from the pool, and often to put it back. */
static u64 hit_ns(const struct nm_pager *pager)
{
	return READ_ONCE(pager->compression.load_ns) +
	       READ_ONCE(pager->compression.compress_ns) / 2;
}

/* What it costs beyond that to get a page from the store. */
static u64 miss_ns(const struct nm_pager *pager)
{
	if (atomic_long_read(&pager->counters->value[NM_waits]) < ENOUGH_WAITS)
		return ASSUMED_MISS * hit_ns(pager);
	return READ_ONCE(pager->io.poll_stats.round_trip_ns);
}

static void note_saving(struct nm_pager *pager, enum nm_side side,
			long distance, u64 saving_ns)
{
	long step = distance * NM_STEPS / (long)nm_budget(pager);

	if (distance >= 0 && step < NM_STEPS)
		pager->compression.evidence.saving_ns[side][step] += saving_ns;
}

/*
 * The slot's page is being read, for a fault or ahead of one. This notes how
 * much larger the window or the pool would have had to be in order to keep it.
 */
void nm_split_note(struct nm_pager *pager, struct nm_slot *slot, bool pool_hit,
		   bool read_ahead)
{
	u64 extra_ns;

	if (!nm_pool_pages(pager))
		return;
	extra_ns = pool_hit ? 0 : miss_ns(pager);
	if (read_ahead)
		extra_ns /= READ_AHEAD_GAIN;
	note_saving(pager, NM_WINDOW,
		    nm_replacer_distance(&pager->frames.policy,
					 *nm_slot_eviction_time(slot)),
		    hit_ns(pager) + extra_ns);
	if (!pool_hit)
		note_saving(pager, NM_POOL, nm_pool_distance(pager->pool, slot),
			    extra_ns);
}

/* Each tick shows the splitting policy what was noted since the last one. */
void nm_split_tick(struct nm_pager *pager)
{
	struct nm_compression *compression = &pager->compression;
	long pages = nm_pool_pages(pager),
	     count = READ_ONCE(pager->pool->count);
	long step = nm_budget(pager) / NM_STEPS + 1;

	lockdep_assert_held(&pager->lock);
	if (!pages)
		return;
	compression->evidence.pool_steps = DIV_ROUND_UP(pages, step);
	/* Pages move in batches, and not all of them are needed again. */
	compression->evidence.step_cost_ns =
		min(step, pages) * (count / pages + 1) * miss_ns(pager) / 2;
	nm_split_step(&compression->split, &compression->evidence);
	memset(&compression->evidence, 0, sizeof(compression->evidence));
	trace_netmalloc_pool(pages, count, nm_pool_limit(pager));
}

/* These frames do not count against the limit. */
static unsigned long nr_unevictable(struct nm_pager *pager)
{
	return pager->frames.length[NM_LOCKED] +
	       pager->frames.length[NM_PINNED] +
	       pager->frames.length[NM_REFUSED];
}

/* Returns how many more frames fit, which is negative if there are too many. */
long nm_nr_free(struct nm_pager *pager)
{
	lockdep_assert_held(&pager->lock);
	pager->frames.policy.window = base_limit(pager);
	pager->frames.policy.pool = nm_budget(pager) -
				    pager->frames.policy.window;
	return max(pager->frames.policy.window,
		   pager->threads.min_resident +
			   pager->frames.length[NM_KEPT]) +
	       nr_unevictable(pager) - pager->frames.resident;
}

/* Returns how many will fit once the writes in flight have ended. */
long nm_nr_free_soon(struct nm_pager *pager)
{
	return nm_nr_free(pager) + pager->frames.nr_writeback;
}

/* Returns how many frames could be evicted, and are not being written yet. */
long nm_nr_evictable(struct nm_pager *pager)
{
	return pager->frames.resident - pager->frames.nr_writeback -
	       nr_unevictable(pager);
}

/*
 * The reserve holds no pages, so a large one causes misses. Read-ahead needs a
 * large reserve and raises it. Single faults need little, and lower it.
 */
void nm_adjust_reserve(struct nm_pager *pager, long change)
{
	lockdep_assert_held(&pager->lock);
	pager->window.extra_reserve =
		clamp(pager->window.extra_reserve + change, 0L,
		      MAX_RESERVE - MIN_RESERVE);
}

/* Background eviction starts when the room falls below this. */
static long low_water(struct nm_pager *pager)
{
	long limit = base_limit(pager);

	if (limit < BATCHING_WINDOW)
		return 0;
	if (pager->window.ceiling != NM_MAX_WINDOW)
		limit /= 2;
	return min(limit / 8, MIN_RESERVE + pager->window.extra_reserve);
}

/* Background eviction stops when this much room is free. */
long nm_high_water(struct nm_pager *pager)
{
	long low = low_water(pager);

	return low + min_t(long, low, NM_BATCH);
}

bool nm_below_low_water(struct nm_pager *pager)
{
	return nm_nr_free_soon(pager) < low_water(pager) &&
	       pager->frames.nr_writeback < NM_MAX_WRITEBACK;
}

bool nm_needs_eviction(struct nm_pager *pager)
{
	return nm_below_low_water(pager) ||
	       nm_replacer_needs_ageing(&pager->frames.policy);
}

/*
 * Reclaim takes @pages out of the @evictable ones that frames and pool have.
 * This lowers the budget so that the free room is what it was before, or a full
 * reserve if that is less.
 * Background eviction then has no reason to send further pages after them.
 */
void nm_lower_ceiling(struct nm_pager *pager, long evictable, long pages)
{
	long limit = min_t(long, nm_budget(pager),
			   evictable + nm_high_water(pager));

	pager->window.ceiling = max_t(long, limit - pages, NM_MIN_WINDOW);
	nm_count(pager->counters, NM_shrunk, pages);
	nm_arm_tick(pager);
}

/* Each tick lets a window that reclaim has shrunk grow a little. */
void nm_raise_ceiling(struct nm_pager *pager)
{
	pager->window.ceiling += pager->window.ceiling / 32 + NM_BATCH;
	if (pager->window.ceiling >= nm_pager_window(pager))
		pager->window.ceiling = NM_MAX_WINDOW;
}

/*
 * Turns automatic sizing on, or off if @wait_ppm is 0. It starts from the
 * window's full size.
 */
void nm_sizing_set(struct nm_pager *pager, u32 wait_ppm)
{
	struct nm_sizing *sizing = &pager->sizing;

	WRITE_ONCE(sizing->wait_ppm, wait_ppm);
	sizing->sizer = (struct nm_sizer){ .size = nm_pager_window(pager) };
	sizing->stepped_ns = ktime_get_ns();
	WRITE_ONCE(pager->window.auto_size, NM_MAX_WINDOW);
	if (wait_ppm)
		nm_arm_tick(pager);
}

/*
 * A fault has waited since @start_ns. Time during which several threads waited
 * is counted once. The caller needs no lock.
 */
void nm_sizing_waited(struct nm_pager *pager, u64 start_ns)
{
	struct nm_sizing *sizing = &pager->sizing;
	u64 now;

	if (!READ_ONCE(sizing->wait_ppm))
		return;
	now = ktime_get_ns();
	start_ns = max_t(u64, start_ns,
			 atomic64_xchg(&sizing->counted_ns, now));
	if (now > start_ns)
		atomic64_add(now - start_ns, &sizing->waited_ns);
	atomic64_inc(&sizing->waits);
}

/* Each tick lets the sizer choose a size. Returns true if it needs another. */
bool nm_sizing_step(struct nm_pager *pager)
{
	struct nm_sizing *sizing = &pager->sizing;
	struct nm_goal goal = { sizing->wait_ppm, MIN_AUTO_WINDOW,
				nm_pager_window(pager) };
	struct nm_period period;

	lockdep_assert_held(&pager->lock);
	if (!sizing->wait_ppm)
		return false;
	period = (struct nm_period){
		.elapsed_ns = ktime_get_ns() - sizing->stepped_ns,
		.waited_ns = atomic64_xchg(&sizing->waited_ns, 0),
		.waits = atomic64_xchg(&sizing->waits, 0),
		.used = nm_nr_evictable(pager) + nm_pool_pages(pager) +
			nm_high_water(pager),
	};
	sizing->stepped_ns += period.elapsed_ns;
	sizing->sizer = nm_sizer_step(sizing->sizer, &goal, &period);
	WRITE_ONCE(pager->window.auto_size, sizing->sizer.size);
	return sizing->sizer.size > MIN_AUTO_WINDOW;
}
