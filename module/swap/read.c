// SPDX-License-Identifier: GPL-2.0
/*
 * Reads of the swap disk.
 *
 * The store's answer comes in a context that cannot verify it. The thread that
 * asked has nothing better to do, so it waits briefly and completes the read
 * itself, which saves waking a worker. A late answer is left to a worker.
 *
 * A read fails only if the store says that the page is gone, or keeps returning
 * a wrong one. After any other error it is sent again, and outage.c says why.
 */
#include <linux/workqueue.h> /* psi.h needs it */
#include <linux/psi.h>
#include <linux/sched/stat.h>

#include "internal.h"

/* A thread waits here only so long, as it holds its address space's lock. */
#define READ_TIMEOUT (HZ / 100 + 1)
#define RESEND_DELAY (HZ / 2)

struct read {
	struct nm_transfer transfer;
	struct nm_wait wait;
	struct work_struct complete_work;
	struct delayed_work resend_work;
	struct completion answered;
	/*
	 * The answer or the waiter's time-out clears this. If the answer is
	 * first, the waiter completes the read, and otherwise a worker does.
	 */
	int has_waiter;
	unsigned int attempts; /* earlier reads of this page by itself */
	u64 started_ns, answered_ns;
	/* The transfer has the rest of each segment. */
	unsigned long marked_workingset;
	struct bio *bios[];
};

static_assert(sizeof(struct read) + STORAGE_MAX_PAGES * sizeof(struct bio *) <=
	      NM_MAX_TRANSFER);

static struct nm_poll_stats poll_stats;
static atomic_t nr_waiters;

static void complete_read(struct work_struct *work);

static void end_io(struct nm_transfer *transfer)
{
	struct read *read = container_of(transfer, struct read, transfer);

	read->answered_ns = ktime_get_ns();
	if (transfer->request.urgent)
		nm_poll_sample(&poll_stats.round_trip_ns,
			       read->answered_ns - read->started_ns);
	if (xchg(&read->has_waiter, false))
		complete(&read->answered);
	else
		queue_work(nm_swap_workers, &read->complete_work);
}

static void resend(struct work_struct *work)
{
	struct read *read = container_of(work, struct read, resend_work.work);
	struct nm_alloc_scope scope = nm_alloc_scope_enter();

	read->started_ns = ktime_get_ns();
	nm_transfer_submit(&read->transfer);
	nm_alloc_scope_leave(scope);
}

/* A read that fails is SIGBUS, so this waits until there is memory. */
static struct read *new_read(bool single)
{
	struct read *read;

	while (!(read = nm_transfer_new(struct_size(read, bios,
						    single ? 1 :
							     STORAGE_MAX_PAGES),
					STORAGE_LOAD, single, NULL, end_io)))
		schedule_timeout_idle(1);
	read->transfer.borrows_slots = true;
	read->transfer.request.failfast = true;
	INIT_WORK(&read->complete_work, complete_read);
	INIT_DELAYED_WORK(&read->resend_work, resend);
	init_completion(&read->answered);
	read->started_ns = ktime_get_ns();
	return read;
}

static struct nm_segment segment_of(const struct read *read, u32 n)
{
	return (struct nm_segment){ read->bios[n],
				    read->transfer.request.pages[n],
				    read->transfer.indices[n],
				    test_bit(n, &read->marked_workingset) };
}

/* Call this before the segment ends. See account_stall(). */
static void restore_workingset(const struct nm_segment *segment)
{
	if (segment->marked_workingset)
		folio_clear_workingset(page_folio(segment->page));
}

static void fail(const struct nm_segment *segment, int error)
{
	pr_err_ratelimited("swap: a page cannot be read: %s (%pe)\n",
			   nm_store_strerror(error), ERR_PTR(error));
	nm_count_swapped(segment->page, NM_failed_faults);
	nm_note_unreadable(segment->page);
	restore_workingset(segment);
	bio_io_error(segment->bio);
}

/* Each page would otherwise wait for its own attempt to connect. */
static bool is_given_up(void)
{
	struct storage_status store;

	if (likely(!nm_is_forced()))
		return false;
	nm_store_status(&store);
	return store.overdue;
}

/* Adds a page to *@open, which it makes if need be, or else fails it. */
static void add_page(struct read **open, const struct nm_segment *segment,
		     bool single)
{
	struct nm_slot *slot = nm_table_find(segment->index);
	u32 n;

	if (!slot || is_given_up()) {
		fail(segment, slot ? -ETIMEDOUT : -ENOENT);
		return;
	}
	if (!*open)
		*open = new_read(single);
	n = (*open)->transfer.request.count;
	(*open)->bios[n] = segment->bio;
	__assign_bit(n, &(*open)->marked_workingset,
		     segment->marked_workingset);
	nm_transfer_add(&(*open)->transfer, slot, segment->page,
			segment->index);
}

/*
 * The thread will wait for these pages in the kernel, on their locks. The
 * kernel counts such a wait as a memory stall only if the page has
 * PG_workingset when the wait begins, and it offers no other way. Reclaim takes
 * that flag for a sign of a hot page, so we clear it again when the read ends.
 *
 * The kernel promises none of this, and
 * test_waits_are_memory_stalls_and_major_faults would fail if it changed.
 */
static void account_stall(struct read *read)
{
	struct folio *folio;
	u32 n;

	for (n = 0; n < read->transfer.request.count; n++) {
		folio = page_folio(read->transfer.request.pages[n]);
		if (!folio_test_workingset(folio))
			__set_bit(n, &read->marked_workingset);
		folio_set_workingset(folio);
	}
}

/*
 * Submits a read. With @has_waiter it returns the read, and the caller must
 * pass that to wait_for_read(). Otherwise it returns NULL.
 */
static struct read *submit(struct read *read, bool has_waiter)
{
	if (!read)
		return NULL;
	read->has_waiter = has_waiter;
	if (!has_waiter)
		account_stall(read);
	nm_wait_begin(&read->wait, read->transfer.request.count);
	nm_transfer_submit(&read->transfer);
	return has_waiter ? read : NULL;
}

/* Reads a page by itself, since a batch may have failed because of another. */
static void try_again(const struct read *failed,
		      const struct nm_segment *segment)
{
	bool single = failed->transfer.request.urgent;
	unsigned int attempts = failed->attempts + single;
	int error = failed->transfer.error;
	struct read *read = NULL;

	if (error == -ENOMEM) {
		schedule_timeout_idle(1);
		attempts = failed->attempts;
	} else if (single &&
		   (error != -EBADMSG || attempts == NM_MAX_ATTEMPTS)) {
		fail(segment, error);
		return;
	}
	add_page(&read, segment, true);
	if (read)
		read->attempts = attempts;
	submit(read, false);
}

/* Might the store still have the pages, although it has not sent them? */
static bool is_outage(int error)
{
	return error && error != -ENOENT && error != -EBADMSG;
}

static void complete_read(struct work_struct *work)
{
	struct read *read = container_of(work, struct read, complete_work);
	bool waits = is_outage(read->transfer.error) && !nm_is_forced();
	unsigned long good = nm_transfer_verify(&read->transfer);
	struct nm_alloc_scope scope;
	struct nm_segment segment;
	u32 n;

	if (waits) {
		account_stall(read);
		queue_delayed_work(nm_swap_workers, &read->resend_work,
				   RESEND_DELAY);
		return;
	}
	nm_wait_end(&read->wait);
	nm_transfer_release_pages(&read->transfer);
	if (good)
		nm_count_swapped(NULL, NM_reads);
	for (n = 0; n < read->transfer.request.count; n++) {
		segment = segment_of(read, n);
		if (!test_bit(n, &good)) {
			scope = nm_alloc_scope_enter();
			try_again(read, &segment);
			nm_alloc_scope_leave(scope);
			continue;
		}
		nm_count_swapped(segment.page, NM_pages_in);
		restore_workingset(&segment);
		bio_endio(segment.bio);
	}
	nm_transfer_put(&read->transfer);
}

/* Spins or sleeps for the answer, and completes the read unless it is late. */
static void wait_for_read(struct read *read)
{
	u64 deadline = nm_poll_deadline(&poll_stats,
					atomic_inc_return(&nr_waiters));
	bool sleeps, late;

	while (!READ_ONCE(read->answered.done) && single_task_running() &&
	       !need_resched() && ktime_get_ns() < deadline)
		cpu_relax();
	sleeps = !READ_ONCE(read->answered.done);
	late = !wait_for_completion_timeout(&read->answered, READ_TIMEOUT);
	if (late)
		account_stall(read);
	atomic_dec(&nr_waiters);
	if (late && xchg(&read->has_waiter, false))
		return;
	if (late)
		wait_for_completion(&read->answered);
	if (sleeps)
		nm_poll_sample(&poll_stats.wake_up_ns,
			       ktime_get_ns() - read->answered_ns);
	complete_read(&read->complete_work);
}

void nm_reads_send(struct bio_list *bios, bool may_wait)
{
	bool single = bios->head == bios->tail &&
		      bios->head->bi_iter.bi_size == PAGE_SIZE;
	struct nm_alloc_scope scope = nm_alloc_scope_enter();
	struct read *open = NULL;
	unsigned int missed = 0;
	struct bvec_iter iter;
	struct nm_segment segment;
	struct bio_vec vec;
	pgoff_t first = 0;
	unsigned long pflags;
	struct bio *bio;

	psi_memstall_enter(&pflags);
	while ((bio = bio_list_pop(bios))) {
		bio_for_each_segment(vec, bio, iter) {
			segment = nm_segment_begin(bio, &vec, &iter);
			if (nm_swap_ra_take(&segment, may_wait))
				continue;
			if (!missed++)
				first = segment.index;
			if (open &&
			    open->transfer.request.count == STORAGE_MAX_PAGES)
				open = submit(open, false);
			add_page(&open, &segment, single);
		}
		bio_endio(bio);
	}
	open = submit(open, may_wait);
	if (missed)
		nm_swap_ra_missed(first, missed);
	nm_alloc_scope_leave(scope);
	if (open)
		wait_for_read(open);
	psi_memstall_leave(&pflags);
}
