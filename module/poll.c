// SPDX-License-Identifier: GPL-2.0
/*
 * Whether a fault spins for its page or sleeps. Sleeping delays it by a
 * wake-up, so spinning pays when that is a fair share of the round trip and
 * nobody else wants the CPU. Both times differ widely among machines, and are
 * measured.
 */
#include <linux/sched/stat.h>

#include "pager_internal.h"

/* The longest round trip that is worth spinning for. */
#define MAX_WAKE_UPS 16
#define MAX_POLL_NS (2ULL * NSEC_PER_MSEC)

/* One slow sample should not pass for a slow machine. */
static void average_in(u64 *average, u64 sample)
{
	u64 usual = READ_ONCE(*average);

	sample = min(sample, 2 * usual + NSEC_PER_USEC);
	WRITE_ONCE(*average, (7 * usual + sample) / 8);
}

/* An urgent transfer has its answer, and is about to be completed. */
void nm_transfer_time_reply(struct nm_transfer *transfer)
{
	transfer->answered_ns = ktime_get_ns();
	average_in(&transfer->pager->round_trip_ns,
		   transfer->answered_ns - transfer->started_ns);
}

/* The caller has slept until the transfer was answered. */
void nm_transfer_woken(struct nm_transfer *transfer)
{
	if (transfer->request.urgent)
		average_in(&transfer->pager->wake_up_ns,
			   ktime_get_ns() - transfer->answered_ns);
}

/* Waits for the answer, for as long as that is better than sleeping. */
void nm_transfer_poll(struct nm_transfer *transfer)
{
	struct nm_pager *pager = transfer->pager;
	u64 usual = READ_ONCE(pager->round_trip_ns);
	u64 most = MAX_WAKE_UPS * READ_ONCE(pager->wake_up_ns);
	u64 deadline = ktime_get_ns() + min(2 * usual, MAX_POLL_NS);

	/* Receiving the replies takes a CPU too. */
	if (usual > min(most, MAX_POLL_NS) ||
	    READ_ONCE(pager->busy_threads) >= num_online_cpus())
		return;
	while (!READ_ONCE(transfer->answered.done) && single_task_running() &&
	       !need_resched() && !mmap_lock_is_contended(pager->mm) &&
	       ktime_get_ns() < deadline)
		cpu_relax();
}
