// SPDX-License-Identifier: GPL-2.0
/*
 * The window is the number of frames that a pager may have. It is the least of
 * the three limits in struct nm_window. It grows beyond those for the frames
 * that threads must hold, and for frames that cannot be evicted.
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

static unsigned long base_limit(struct nm_pager *pager)
{
	return min(nm_pager_window_now(pager), pager->window.ceiling);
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
 * Reclaim has taken @pages out of @evictable frames. This lowers the limit so
 * that the free room is what it was before, or a full reserve if that is less.
 * Background eviction then has no reason to send further pages after them.
 */
void nm_lower_ceiling(struct nm_pager *pager, long evictable, long pages)
{
	long limit = min_t(long, base_limit(pager),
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
		.used = nm_nr_evictable(pager) + nm_high_water(pager),
	};
	sizing->stepped_ns += period.elapsed_ns;
	sizing->sizer = nm_sizer_step(sizing->sizer, &goal, &period);
	WRITE_ONCE(pager->window.auto_size, sizing->sizer.size);
	return sizing->sizer.size > MIN_AUTO_WINDOW;
}
