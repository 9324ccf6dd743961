// SPDX-License-Identifier: GPL-2.0
/*
 * A transfer is one request to the store. Its user makes it, adds pages and
 * submits it. Once it is answered, the user verifies it, releases its pages and
 * puts it. The end of this file decides whether to spin for the answer.
 */
#include <linux/cpumask.h>
#include <linux/ktime.h>
#include <linux/memcontrol.h>
#include <linux/sched/mm.h>

#include "counters/counters.h"
#include "internal.h"
#include "params.h"

/* The machine's unfinished writes, and when they began or one last ended. */
static atomic_t writes;
static unsigned long writes_moved_at;

/* For how many jiffies have writes been waiting, with none of them answered? */
unsigned long nm_write_stall_time(void)
{
	unsigned long since = READ_ONCE(writes_moved_at);

	return atomic_read(&writes) ? jiffies - since : 0;
}

static void request_done(struct storage_request *request, int error)
{
	struct nm_transfer *transfer = container_of(request, struct nm_transfer,
						    request);

	if (transfer->bounced)
		nm_bounce_end(transfer);
	transfer->error = error;
	transfer->end_io(transfer);
}

/*
 * Allocates @size bytes that begin with a transfer, and whose rest is zeros for
 * the caller's use. An @urgent transfer, which a thread is waiting for, takes
 * at most NM_MAX_URGENT pages. Returns NULL if memory is short.
 *
 * The reserves may have no two free pages in a row, and a slab of large objects
 * can need those. So a transfer for a full batch is one page.
 */
void *nm_transfer_new(size_t size, enum storage_op op, bool urgent,
		      struct mem_cgroup *memcg, nm_end_io_fn *end_io)
{
	const gfp_t gfp = GFP_KERNEL_ACCOUNT | __GFP_NOWARN;
	u32 capacity = urgent ? NM_MAX_URGENT : STORAGE_MAX_PAGES;
	struct nm_transfer *transfer;
	struct storage_status status;

	transfer = urgent ? kmalloc(size + NM_TRANSFER_ARRAYS(capacity), gfp) :
			    (void *)__get_free_page(gfp);
	if (!transfer)
		return NULL;
	nm_store_status(&status);
	memset(transfer + 1, 0, size - sizeof(*transfer));
	*transfer = (struct nm_transfer){
		.request = { .op = op, .urgent = urgent, .done = request_done },
		.refs = REFCOUNT_INIT(1),
		.end_io = end_io,
		.capacity = capacity,
		.epoch = status.epoch,
		.slots = (void *)transfer + size,
	};
	transfer->request.addresses = (void *)(transfer->slots + capacity);
	transfer->request.pages = (void *)(transfer->slots + 2 * capacity);
	transfer->indices = (void *)(transfer->slots + 3 * capacity);
	if (op == STORAGE_SAVE && memcg) {
		css_get(&memcg->css);
		transfer->request.memcg = memcg;
	}
	return transfer;
}

/* All the pages of a request have one owner. */
bool nm_transfer_has_room(const struct nm_transfer *transfer,
			  enum storage_op op, struct nm_slot *slot)
{
	return transfer->request.op == op &&
	       transfer->request.pid == nm_slot_extent(slot)->owner->number &&
	       transfer->request.count < transfer->capacity;
}

/* The page must not change until nm_transfer_release_pages(). */
void nm_transfer_add(struct nm_transfer *transfer, struct nm_slot *slot,
		     struct page *page, pgoff_t index)
{
	u32 n = transfer->request.count++;

	transfer->request.pid = nm_slot_extent(slot)->owner->number;
	transfer->request.addresses[n] = nm_slot_index(slot) << PAGE_SHIFT;
	transfer->request.pages[n] = page;
	transfer->slots[n] = slot;
	transfer->indices[n] = index;
	get_page(page);
	if (!transfer->borrows_slots)
		nm_slot_get(slot);
}

static int load_from_pool(struct nm_transfer *transfer)
{
	int error = 0;
	u32 n;

	for (n = 0; n < transfer->request.count && !error; n++) {
		error = nm_pool_load(NULL, transfer->slots[n],
				     transfer->request.pages[n], NULL);
		cond_resched();
	}
	return error;
}

/* With server=local this stores all the pages or fails, as a backend does. */
static int store_in_pool(struct nm_transfer *transfer)
{
	struct storage_request *request = &transfer->request;
	struct mem_cgroup *old_memcg = set_active_memcg(request->memcg);
	void *buffer = (void *)__get_free_page(GFP_NOWAIT | __GFP_NOWARN);
	int size, error = 0;
	u32 n;

	for (n = 0; n < request->count && !error; n++) {
		size = buffer ? nm_pool_store(transfer, n, buffer) : -ENOMEM;
		if (size >= 0)
			request->local_bytes += size;
		else if (nm_store_is_local)
			error = size;
		else
			__set_bit(n, &transfer->rejected);
		cond_resched();
	}
	free_page((unsigned long)buffer);
	set_active_memcg(old_memcg);
	return error;
}

static bool is_write_to_backend(const struct nm_transfer *transfer)
{
	return transfer->request.op == STORAGE_SAVE &&
	       transfer->route != NM_TO_POOL;
}

/* Returns 0 if the transfer's pages are ready to be sent. */
static int prepare_pages(struct nm_transfer *transfer)
{
	int error = 0;
	u32 n;

	if (transfer->route == NM_FROM_POOL)
		error = load_from_pool(transfer);
	for (n = 0; n < transfer->request.count && !error; n++)
		nm_slot_set_checksum(transfer->slots[n],
				     transfer->request.pages[n]);
	return error;
}

/*
 * The caller has PF_MEMALLOC. A transfer that ends in a pool is answered before
 * this returns.
 */
void nm_transfer_submit(struct nm_transfer *transfer)
{
	struct storage_request *request = &transfer->request;
	bool saves = request->op == STORAGE_SAVE;
	int error;

	if (is_write_to_backend(transfer)) {
		if (atomic_inc_return(&writes) == 1)
			WRITE_ONCE(writes_moved_at, jiffies);
		nm_slots_set_present(transfer->slots, request->count);
	}
	if (nm_store_is_local || transfer->route == NM_TO_POOL) {
		request_done(request, saves ? store_in_pool(transfer) :
					      load_from_pool(transfer));
		return;
	}
	error = saves ? prepare_pages(transfer) : 0;
	if (error)
		request_done(request, error);
	else if (saves && nm_params.encrypt)
		nm_bounce_submit(transfer);
	else
		nm_store_submit(request);
}

/* Returns a bit for each page that was stored, or has come back as it was. */
unsigned long nm_transfer_verify(struct nm_transfer *transfer)
{
	struct storage_request *request = &transfer->request;
	unsigned int flags = memalloc_noreclaim_save();
	int error, failure = transfer->error;
	unsigned long good = 0;
	u32 n;

	for (n = 0; n < request->count && !failure; n++) {
		/* A pool verifies its pages itself. */
		error = request->op == STORAGE_SAVE || nm_store_is_local ?
				0 :
				nm_slot_verify(transfer->slots[n],
					       request->pages[n]);
		if (error)
			transfer->error = error;
		else
			__set_bit(n, &good);
	}
	memalloc_noreclaim_restore(flags);
	if (transfer->error)
		nm_store_failed(request, transfer->error);
	if (request->op == STORAGE_LOAD)
		trace_netmalloc_fetch(transfer->indices[0] << PAGE_SHIFT,
				      request->count, request->urgent,
				      transfer->error);
	return good & ~transfer->rejected;
}

/* Drops the transfer's pages and slots. Its indices stay valid. */
void nm_transfer_release_pages(struct nm_transfer *transfer)
{
	u32 n;

	for (n = 0; n < transfer->request.count; n++) {
		if (!transfer->bounced)
			put_page(transfer->request.pages[n]);
		if (transfer->route == NM_FROM_POOL)
			nm_pool_end_writeback(transfer->pool,
					      transfer->slots[n],
					      !transfer->error);
		if (!transfer->borrows_slots)
			nm_slot_put(transfer->slots[n]);
	}
	if (is_write_to_backend(transfer)) {
		WRITE_ONCE(writes_moved_at, jiffies);
		atomic_dec(&writes);
	}
}

void nm_transfer_put(struct nm_transfer *transfer)
{
	if (!refcount_dec_and_test(&transfer->refs))
		return;
	mem_cgroup_put(transfer->request.memcg);
	if (transfer->request.urgent)
		kfree(transfer);
	else
		free_page((unsigned long)transfer);
}

/*
 * Sleeping delays an answer by one wake-up. So spinning pays when a wake-up is
 * a fair share of the round trip, and nobody else wants the CPU. Both times
 * differ widely among machines, so we measure them.
 */

/* The longest round trip that is worth spinning for. */
#define MAX_WAKE_UPS 16
#define MAX_POLL_NS (2ULL * NSEC_PER_MSEC)

/* Adds a sample to an average, so that one slow sample changes it little. */
void nm_poll_sample(u64 *average, u64 sample_ns)
{
	u64 usual = READ_ONCE(*average);

	sample_ns = min(sample_ns, 2 * usual + NSEC_PER_USEC);
	WRITE_ONCE(*average, (7 * usual + sample_ns) / 8);
}

/*
 * Returns until when to spin, as a time of ktime_get_ns(), or 0 to sleep at
 * once. The caller is one of @waiters.
 */
u64 nm_poll_deadline(const struct nm_poll_stats *poll_stats,
		     unsigned int waiters)
{
	u64 usual = READ_ONCE(poll_stats->round_trip_ns);
	u64 most = MAX_WAKE_UPS * READ_ONCE(poll_stats->wake_up_ns);

	/* Receiving the replies takes a CPU too. */
	if (usual > min(most, MAX_POLL_NS) || waiters >= num_online_cpus())
		return 0;
	return ktime_get_ns() + min(2 * usual, MAX_POLL_NS);
}
