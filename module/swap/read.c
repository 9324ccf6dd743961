// SPDX-License-Identifier: GPL-2.0
/*
 * An answer comes in a context that cannot check it. The thread that asked has
 * nothing better to do, so it waits briefly and checks the pages itself, which
 * saves waking a worker. A late answer is left to a worker.
 *
 * A read fails only if the store says that the page is gone, or keeps returning
 * a wrong one. After any other error it is sent again: outage.c says why.
 */
#include <linux/workqueue.h> /* psi.h needs it */
#include <linux/psi.h>
#include <linux/sched/stat.h>

#include "io.h"

/* Meanwhile the thread holds the lock of its address space. */
#define PATIENCE (HZ / 100 + 1)
#define RESEND_DELAY (HZ / 2)

struct read {
	struct nm_transfer transfer;
	struct nm_wait wait;
	struct work_struct landing;
	struct delayed_work resending;
	struct completion answered;
	int attended; /* the first to clear this decides who lands it */
	unsigned int attempts; /* before this one, for a page by itself */
	u64 started_ns, answered_ns;
	struct nm_part parts[];
};

static struct nm_pace pace;
static atomic_t attending;

static void land(struct work_struct *work);

static void on_answer(struct nm_transfer *transfer)
{
	struct read *read = container_of(transfer, struct read, transfer);

	read->answered_ns = ktime_get_ns();
	if (transfer->request.urgent)
		nm_pace_sample(&pace.round_trip_ns,
			       read->answered_ns - read->started_ns);
	if (xchg(&read->attended, false))
		complete(&read->answered);
	else
		queue_work(nm_swap_workers, &read->landing);
}

static void resend(struct work_struct *work)
{
	struct read *read = container_of(work, struct read, resending.work);
	struct nm_scope scope = nm_scope_enter();

	read->started_ns = ktime_get_ns();
	nm_transfer_submit(&read->transfer);
	nm_scope_leave(scope);
}

/* A read that fails is SIGBUS, so this waits until there is memory. */
static struct read *new_read(bool alone)
{
	struct read *read;

	while (!(read = nm_transfer_new(struct_size(read, parts,
						    alone ? 1 :
							    STORAGE_MAX_PAGES),
					STORAGE_LOAD, alone, NULL, on_answer)))
		schedule_timeout_idle(1);
	read->transfer.borrows_slots = true;
	INIT_WORK(&read->landing, land);
	INIT_DELAYED_WORK(&read->resending, resend);
	init_completion(&read->answered);
	read->started_ns = ktime_get_ns();
	return read;
}

static void fail(const struct nm_part *part, int error)
{
	pr_err_ratelimited("swap: a page cannot be read: %s (%pe)\n",
			   nm_store_why(error), ERR_PTR(error));
	nm_count_swapped(part->page, NM_failed_faults);
	nm_note_unreadable(part->page);
	bio_io_error(part->bio);
}

/* Each page would otherwise wait for its own attempt to connect. */
static bool is_given_up(void)
{
	struct storage_status store;

	if (likely(!nm_is_forced()))
		return false;
	nm_store_status(&store);
	return store.state == STORAGE_DOWN;
}

/* Adds a page to *@open, which it makes if need be, or else fails it. */
static void board(struct read **open, const struct nm_part *part, bool alone)
{
	struct nm_slot *slot = nm_table_find(part->index);

	if (!slot || is_given_up()) {
		fail(part, slot ? -ETIMEDOUT : -ENOENT);
		return;
	}
	if (!*open)
		*open = new_read(alone);
	(*open)->parts[(*open)->transfer.request.count] = *part;
	nm_transfer_add(&(*open)->transfer, slot, part->page, part->index);
}

/* It counts a wait for a page as a memory stall only if the page has this. */
static void leave_wait_to_kernel(struct read *read)
{
	u32 n;

	for (n = 0; n < read->transfer.request.count; n++)
		folio_set_workingset(page_folio(read->parts[n].page));
}

/* Returns it if it is @attended: the caller must then attend() to it. */
static struct read *submit(struct read *read, bool attended)
{
	if (!read)
		return NULL;
	read->attended = attended;
	if (!attended)
		leave_wait_to_kernel(read);
	nm_wait_begin(&read->wait, read->transfer.request.count);
	nm_transfer_submit(&read->transfer);
	return attended ? read : NULL;
}

/* A batch may have failed for the sake of another of its pages. */
static void try_again(const struct read *failed, const struct nm_part *part)
{
	bool alone = failed->transfer.request.urgent;
	unsigned int attempts = failed->attempts + alone;
	int error = failed->transfer.error;
	struct read *read = NULL;

	if (error == -ENOMEM) {
		schedule_timeout_idle(1);
		attempts = failed->attempts;
	} else if (alone &&
		   (error != -EBADMSG || attempts == NM_MAX_ATTEMPTS)) {
		fail(part, error);
		return;
	}
	board(&read, part, true);
	if (read)
		read->attempts = attempts;
	submit(read, false);
}

/* Might the store still have the pages, although it has not sent them? */
static bool is_outage(int error)
{
	return error && error != -ENOENT && error != -EBADMSG;
}

static void land(struct work_struct *work)
{
	struct read *read = container_of(work, struct read, landing);
	bool waits = is_outage(read->transfer.error) && !nm_is_forced();
	unsigned long good = nm_transfer_check(&read->transfer);
	struct nm_scope scope;
	u32 n;

	if (waits) {
		leave_wait_to_kernel(read);
		queue_delayed_work(nm_swap_workers, &read->resending,
				   RESEND_DELAY);
		return;
	}
	nm_wait_end(&read->wait);
	nm_transfer_empty(&read->transfer);
	if (good)
		nm_count_swapped(NULL, NM_reads);
	for (n = 0; n < read->transfer.request.count; n++) {
		if (!test_bit(n, &good)) {
			scope = nm_scope_enter();
			try_again(read, &read->parts[n]);
			nm_scope_leave(scope);
			continue;
		}
		nm_count_swapped(read->parts[n].page, NM_pages_in);
		bio_endio(read->parts[n].bio);
	}
	nm_transfer_put(&read->transfer);
}

static void attend(struct read *read)
{
	u64 deadline = nm_pace_spin_until(&pace, atomic_inc_return(&attending));
	bool sleeps, late;

	while (!READ_ONCE(read->answered.done) && single_task_running() &&
	       !need_resched() && ktime_get_ns() < deadline)
		cpu_relax();
	sleeps = !READ_ONCE(read->answered.done);
	late = !wait_for_completion_timeout(&read->answered, PATIENCE);
	if (late)
		leave_wait_to_kernel(read);
	atomic_dec(&attending);
	if (late && xchg(&read->attended, false))
		return;
	if (late)
		wait_for_completion(&read->answered);
	if (sleeps)
		nm_pace_sample(&pace.wake_up_ns,
			       ktime_get_ns() - read->answered_ns);
	land(&read->landing);
}

void nm_reads_send(struct bio_list *bios, bool may_wait)
{
	bool alone = bios->head == bios->tail &&
		     bios->head->bi_iter.bi_size == PAGE_SIZE;
	struct nm_scope scope = nm_scope_enter();
	struct read *open = NULL;
	unsigned int missed = 0;
	struct bvec_iter iter;
	struct nm_part part;
	struct bio_vec vec;
	pgoff_t first = 0;
	unsigned long outer;
	struct bio *bio;

	psi_memstall_enter(&outer);
	while ((bio = bio_list_pop(bios))) {
		bio_for_each_segment(vec, bio, iter) {
			part = nm_part_begin(bio, &vec, &iter);
			if (nm_ahead_take(&part, may_wait))
				continue;
			if (!missed++)
				first = part.index;
			if (open &&
			    open->transfer.request.count == STORAGE_MAX_PAGES)
				open = submit(open, false);
			board(&open, &part, alone);
		}
		bio_endio(bio);
	}
	open = submit(open, may_wait);
	if (missed)
		nm_ahead_missed(first, missed);
	nm_scope_leave(scope);
	if (open)
		attend(open);
	psi_memstall_leave(&outer);
}
