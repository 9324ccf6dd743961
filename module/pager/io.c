// SPDX-License-Identifier: GPL-2.0
/*
 * Reading and writing frames.
 *
 * An I/O request goes through these steps:
 *
 *   1. Frames are added to it under pager->lock, while it is on pager->plug.
 *   2. nm_unlock() submits it to the store.
 *   3. The store answers by calling end_io(), which must not sleep.
 *   4. Its pages are verified, without pager->lock.
 *   5. It is completed under pager->lock, which updates its frames.
 *
 * Whoever comes first does the last two steps: a thread that waits for the
 * request, or the pager's worker. A request finds its frames again by index, so
 * a frame can be freed at any time without waiting for the store.
 *
 * Compressing frames into the pool is a request too, so that it happens outside
 * the lock. It is answered in step 2. A page is read from the pool at once.
 *
 * A demand read is one that a thread is waiting for. The store calls it urgent.
 *
 * Demand reads are coalesced. Most of a fault's cost is TCP's work for the
 * request and the reply, whatever their size. So when more threads fault than
 * there are CPUs, a read is held back until the threads that were just answered
 * have faulted again and added their pages. The last of them sends it, or else
 * the worker does after half a round trip.
 */
#include "compat.h"
#include "internal.h"

/* After coalescing has done harm, it is skipped for so many reads. */
#define MIN_BACKOFF 32U
#define MAX_BACKOFF 4096U

static enum hrtimer_restart on_timer(struct hrtimer *timer)
{
	struct nm_pager *pager = container_of(timer, struct nm_pager,
					      coalesce.timer);

	WRITE_ONCE(pager->coalesce.overdue, true);
	nm_kick(pager);
	return HRTIMER_NORESTART;
}

void nm_coalesce_init(struct nm_pager *pager)
{
	hrtimer_setup(&pager->coalesce.timer, on_timer, CLOCK_MONOTONIC,
		      HRTIMER_MODE_REL);
}

/* Puts the read that was held back, if any, on the plug. */
static void coalesce_flush(struct nm_pager *pager)
{
	struct nm_coalesce *coalesce = &pager->coalesce;

	lockdep_assert_held(&pager->lock);
	if (!coalesce->open)
		return;
	hrtimer_try_to_cancel(&coalesce->timer);
	if (coalesce->open->transfer.request.count > 1)
		coalesce->backoff /= 2;
	coalesce->open->started_ns = ktime_get_ns();
	list_add(&coalesce->open->plug_link, &pager->plug);
	coalesce->open = NULL;
}

/* Coalescing has done harm. The more often it does, the longer it pauses. */
static void coalesce_back_off(struct nm_pager *pager)
{
	struct nm_coalesce *coalesce = &pager->coalesce;

	lockdep_assert_held(&pager->lock);
	coalesce->backoff = clamp(2 * coalesce->backoff, MIN_BACKOFF,
				  MAX_BACKOFF);
	coalesce->skip = coalesce->backoff;
	atomic_set(&coalesce->woken, 0);
}

/* A fault has added its page to @io. This holds @io back, or lets it go. */
static void coalesce_read(struct nm_pager *pager, struct nm_io *io)
{
	struct nm_coalesce *coalesce = &pager->coalesce;
	bool more = atomic_dec_if_positive(&coalesce->woken) > 0 &&
		    !coalesce->skip &&
		    pager->threads.active > num_online_cpus() &&
		    io->transfer.request.count < NM_MAX_URGENT;

	coalesce->skip -= !!coalesce->skip;
	if (!more) {
		coalesce_flush(pager);
	} else if (!coalesce->open) {
		list_del(&io->plug_link);
		coalesce->open = io;
		hrtimer_start(&coalesce->timer,
			      READ_ONCE(pager->io.poll_stats.round_trip_ns) / 2,
			      HRTIMER_MODE_REL);
	}
}

/* The worker sends a read that has been held back for too long. */
void nm_coalesce_expire(struct nm_pager *pager)
{
	struct nm_coalesce *coalesce = &pager->coalesce;

	if (!xchg(&coalesce->overdue, false))
		return;
	nm_lock(pager);
	if (coalesce->open && coalesce->open->transfer.request.count == 1)
		coalesce_back_off(pager);
	coalesce_flush(pager);
	nm_unlock(pager);
}

/*
 * The store calls this with its answer. A waiter may complete the request as
 * soon as it is woken. The pager stays valid here, since it is freed only an
 * RCU grace period after its last request was completed. The request stays
 * valid until complete_all() returns, since waiters take the completion's lock.
 */
static void end_io(struct nm_transfer *transfer)
{
	struct nm_io *io = container_of(transfer, struct nm_io, transfer);
	struct nm_pager *pager = io->pager;
	bool awaited = transfer->request.urgent;

	if (awaited) {
		atomic_add(transfer->request.count, &pager->coalesce.woken);
		io->answered_ns = ktime_get_ns();
		nm_poll_sample(&pager->io.poll_stats.round_trip_ns,
			       io->answered_ns - io->started_ns);
	}
	if (transfer->route == NM_TO_POOL)
		nm_poll_sample(&pager->compression.compress_ns,
			       (ktime_get_ns() - io->started_ns) /
				       transfer->request.count);
	rcu_read_lock();
	complete_all(&io->answered);
	if (!awaited)
		nm_kick(pager);
	rcu_read_unlock();
}

/* The caller slept until @io was answered. This measures its wake-up. */
void nm_io_sample_wake_up(struct nm_io *io)
{
	if (io->transfer.request.urgent)
		nm_poll_sample(&io->pager->io.poll_stats.wake_up_ns,
			       ktime_get_ns() - io->answered_ns);
}

static struct nm_io *alloc_io(struct nm_pager *pager, enum storage_op op,
			      enum nm_route route, bool urgent)
{
	struct nm_io *io = nm_transfer_new(sizeof(*io), op, urgent,
					   pager->charge.memcg, end_io);

	if (!io)
		return NULL;
	io->pager = pager;
	io->transfer.route = route;
	io->transfer.pool = pager->pool;
	io->started_ns = ktime_get_ns();
	init_completion(&io->answered);
	mutex_init(&io->lock);
	list_add_tail(&io->link, &pager->io.in_flight);
	list_add_tail(&io->plug_link, &pager->plug);
	nm_arm_tick(pager);
	return io;
}

/*
 * Returns a request that is not submitted yet and can take the slot, or NULL.
 */
static struct nm_io *find_plugged_io(struct nm_pager *pager, enum storage_op op,
				     enum nm_route route, bool urgent,
				     struct nm_slot *slot)
{
	struct nm_io *io = pager->coalesce.open;

	if (urgent) {
		if (io && !nm_transfer_has_room(&io->transfer, op, slot))
			coalesce_flush(pager);
		return pager->coalesce.open;
	}
	list_for_each_entry(io, &pager->plug, plug_link)
		if (!io->transfer.request.urgent &&
		    io->transfer.route == route &&
		    nm_transfer_has_room(&io->transfer, op, slot))
			return io;
	return NULL;
}

/* Adds a frozen frame to a read from frame->slot, or to a write to it. */
static int add_page(struct nm_pager *pager, struct nm_frame *frame,
		    enum storage_op op, enum nm_route route, bool urgent)
{
	struct nm_io *io =
		find_plugged_io(pager, op, route, urgent, frame->slot) ?:
			alloc_io(pager, op, route, urgent);

	lockdep_assert_held(&pager->lock);
	if (!io)
		return -ENOMEM;
	if (route == NM_TO_POOL && !frame->dirty &&
	    frame->epoch == io->transfer.epoch)
		__set_bit(io->transfer.request.count, &io->transfer.clean);
	nm_transfer_add(&io->transfer, frame->slot, frame->page,
			frame->lru.index);
	frame->io = io;
	frame->epoch = io->transfer.epoch;
	frame->state = op == STORAGE_LOAD ? NM_LOADING : NM_WRITEBACK;
	pager->frames.nr_writeback += op == STORAGE_SAVE;
	if (urgent)
		coalesce_read(pager, io);
	return 0;
}

/*
 * Fills @page if a pool has the slot's page, and sets *@epoch to a frame's. If
 * the pool's copy is damaged, the store's is read instead and checked in turn.
 */
static bool load_from_pool(struct nm_pager *pager, struct nm_slot *slot,
			   struct page *page, u32 *epoch)
{
	struct storage_status store;
	int error;

	if (!slot || !nm_pool_has(slot))
		return false;
	nm_store_status(&store);
	*epoch = store.epoch;
	error = nm_pool_load(pager->pool, slot, page, epoch);
	if (error == -EBADMSG)
		nm_count_machine(NM_errors_checksum, 1);
	else if (!error)
		nm_count(pager->counters, NM_pool_hits, 1);
	return !error;
}

/*
 * Gives a page that is not local a frame, and starts to read it if it is in the
 * store. This takes over @page, even if it fails.
 */
int nm_page_in(struct nm_pager *pager, pgoff_t index, struct page *page,
	       bool urgent)
{
	struct nm_slot *slot = xa_load(&pager->pages, index);
	u32 epoch = 0;
	bool pooled = load_from_pool(pager, slot, page, &epoch);
	struct nm_frame *frame = nm_frame_new(pager, index, page);

	if (!frame) {
		put_page(page);
		return -ENOMEM;
	}
	frame->epoch = epoch;
	frame->scanned = !urgent;
	if (slot)
		frame->target_queue =
			nm_replacer_page_in(&pager->frames.policy,
					    *nm_slot_eviction_time(slot),
					    !urgent);
	else
		frame->target_queue = urgent ? NM_FAULTED : NM_READAHEAD;
	if (nm_is_stored(slot))
		nm_split_note(pager, slot, pooled, !urgent);
	if (nm_is_stored(slot) && !pooled) {
		if (add_page(pager, frame, STORAGE_LOAD, NM_DIRECT, urgent)) {
			nm_frame_free(pager, frame, true);
			return -ENOMEM;
		}
		frame->prefetched = !urgent;
		return 0;
	}
	if (!pooled)
		nm_frame_fill(frame);
	else if (nm_frame_locked(pager, frame))
		nm_frame_unpool(frame, true);
	nm_frame_requeue(pager, frame);
	return 0;
}

/* Starts to write a frozen frame, after nm_alloc_slot() has given it a slot. */
int nm_page_out(struct nm_pager *pager, struct nm_frame *frame,
		enum nm_route route)
{
	return add_page(pager, frame, STORAGE_SAVE, route, false);
}

/* Starts to write a page that nm_pool_evict() has chosen. It has no frame. */
int nm_pooled_page_out(struct nm_pager *pager, struct nm_slot *slot)
{
	struct page *page = nm_page_reuse(pager) ?: nm_page_alloc(false);
	struct nm_io *io = NULL;

	if (page)
		io = find_plugged_io(pager, STORAGE_SAVE, NM_FROM_POOL, false, slot) ?:
			     alloc_io(pager, STORAGE_SAVE, NM_FROM_POOL, false);
	if (io) {
		nm_transfer_add(&io->transfer, slot, page, nm_slot_index(slot));
		pager->compression.nr_writeback++;
	}
	if (page)
		put_page(page);
	return io ? 0 : -ENOMEM;
}

/*
 * A frame's I/O has ended. The frame is freed if its read failed or its write
 * succeeded. Otherwise it stays, and is READY.
 */
static void end_frame_io(struct nm_pager *pager, struct nm_frame *frame,
			 bool good)
{
	bool to_pool = frame->io->transfer.route == NM_TO_POOL;
	bool leaving = frame->state == NM_WRITEBACK;

	frame->io = NULL;
	if (frame->state == NM_LOADING && !good) {
		nm_frame_free(pager, frame, true);
		return;
	}
	if (leaving && good) {
		nm_count(pager->counters, NM_evictions, 1);
		nm_frame_free(pager, frame, true);
		return;
	}

	pager->frames.nr_writeback -= leaving;
	frame->state = NM_READY;
	frame->dirty |= !good;
	frame->write_unacked = !good;
	if (to_pool && nm_frame_locked(pager, frame))
		nm_frame_unpool(frame, true);
	if (frame->lru.queue != NM_ISOLATED)
		return;
	if (!good && !to_pool) {
		nm_frame_move(pager, frame, NM_REFUSED);
		return;
	}
	nm_frame_requeue(pager, frame);
	/* The pool has rejected it, so it is evicted again, to the store. */
	if (leaving) {
		frame->incompressible = true;
		nm_replacer_put_back(&pager->frames.policy, &frame->lru);
	}
}

/*
 * Verifies the pages of a request that has been answered, and returns its
 * error. The caller has a reference to it.
 */
int nm_io_verify(struct nm_io *io)
{
	mutex_lock(&io->lock);
	if (!io->verified)
		io->good = nm_transfer_verify(&io->transfer);
	io->verified = true;
	mutex_unlock(&io->lock);
	return io->transfer.error;
}

static void count_io(struct nm_pager *pager, struct nm_io *io)
{
	struct storage_request *request = &io->transfer.request;
	struct nm_compression *compression = &pager->compression;
	bool load = request->op == STORAGE_LOAD;

	if (io->transfer.route == NM_TO_POOL) {
		compression->failures =
			io->good ? 0 :
				   min(compression->failures + request->count,
				       U16_MAX + 0U);
		return;
	}
	if (io->transfer.route == NM_FROM_POOL) {
		compression->nr_writeback -= request->count;
		compression->failed_writebacks += !io->good;
	}
	if (!io->good)
		return;
	nm_count(pager->counters, load ? NM_reads : NM_writes, 1);
	nm_count(pager->counters, load ? NM_pages_in : NM_pages_out,
		 hweight_long(io->good));
	if (!load) {
		pager->io.pages_saved += request->count;
		pager->io.local_bytes += request->local_bytes;
	}
}

/* Completes a request that has been verified, unless somebody else has. */
void nm_io_complete_locked(struct nm_io *io)
{
	struct storage_request *request = &io->transfer.request;
	struct nm_pager *pager = io->pager;
	/* A clean page can be dropped even if the pool has rejected it. */
	unsigned long good = io->good | io->transfer.clean;
	struct nm_frame *frame;
	u32 n;

	lockdep_assert_held(&pager->lock);
	if (list_empty(&io->link))
		return;
	nm_transfer_release_pages(&io->transfer);
	for (n = 0; n < request->count; n++) {
		frame = nm_frame_at(pager, io->transfer.indices[n]);
		if (frame && frame->io == io)
			end_frame_io(pager, frame, test_bit(n, &good));
	}
	count_io(pager, io);
	/* Only a read of one page shows which page caused the error. */
	if (request->urgent && io->transfer.error)
		coalesce_back_off(pager);
	list_del_init(&io->link);
	nm_io_put(io);
}

/* Verifies and completes a request. The caller keeps the pager alive. */
int nm_io_complete(struct nm_io *io)
{
	int error = nm_io_verify(io);

	nm_lock(io->pager);
	nm_io_complete_locked(io);
	nm_unlock(io->pager);
	if (io->transfer.request.op == STORAGE_SAVE)
		nm_wake_reclaimers();
	return error;
}

/* Waits killably for a request, completes it, and drops the reference to it. */
int nm_io_wait(struct nm_io *io)
{
	int error = nm_wait_for_answer(&io->answered, ktime_get_ns(), false) ?
			    -EINTR :
			    nm_io_complete(io);

	nm_io_put(io);
	return error;
}

/*
 * Returns a reference to the oldest write in flight, or NULL. One into the pool
 * comes first, because it ends at once even in an outage.
 */
struct nm_io *nm_oldest_write(struct nm_pager *pager)
{
	struct nm_io *io, *oldest = NULL;

	lockdep_assert_held(&pager->lock);
	list_for_each_entry(io, &pager->io.in_flight, link) {
		if (io->transfer.route == NM_TO_POOL)
			return nm_io_get(io);
		if (!oldest && io->transfer.request.op == STORAGE_SAVE)
			oldest = io;
	}
	return oldest ? nm_io_get(oldest) : NULL;
}

static struct nm_io *first_answered(struct nm_pager *pager)
{
	struct nm_io *io, *found = NULL;

	nm_lock(pager);
	list_for_each_entry(io, &pager->io.in_flight, link) {
		if (completion_done(&io->answered)) {
			found = nm_io_get(io);
			break;
		}
	}
	nm_unlock(pager);
	return found;
}

/* Completes every request that has been answered. */
void nm_io_complete_all(struct nm_pager *pager)
{
	struct nm_io *io;

	while ((io = first_answered(pager))) {
		nm_io_complete(io);
		nm_io_put(io);
	}
}
