// SPDX-License-Identifier: GPL-2.0
/*
 * Writes of the swap disk.
 *
 * Reclaim does not wait for the writes that it starts. Once all of a cgroup's
 * pages were being written, it would find nothing to free, and would kill. So
 * we throttle a writer when too many pages are in flight, while it still has
 * some left to write.
 *
 * Kernel threads in reclaim do not wait until a stall ends, since the answers
 * may depend on them. A network driver that is short of buffers needs kswapd to
 * free the page cache, and virtio-net receives nothing until its worker has a
 * page.
 */
#include <linux/mm.h>
#include <linux/swap.h>
#include <linux/wait.h>

#include "internal.h"

/* A cgroup that has more pages to swap than this and one request is safe. */
#define MAX_WRITING 256
#define KSWAPD_TIMEOUT HZ
#define KTHREAD_TIMEOUT (HZ / 10)

struct write {
	struct nm_transfer transfer;
	struct work_struct complete_work;
	struct nm_segment segments[STORAGE_MAX_PAGES];
};

static_assert(sizeof(struct write) <= NM_MAX_TRANSFER);

static void send_queued(struct work_struct *work);

static DEFINE_SPINLOCK(queue_lock);
static struct bio_list queued;
static DECLARE_WORK(sender, send_queued);
static atomic_t writing; /* pages that were queued, and have not ended */
static DECLARE_WAIT_QUEUE_HEAD(throttle_wait);

static bool has_room(void)
{
	return atomic_read(&writing) < MAX_WRITING;
}

/* Returns for how long a writer waits during a stall. */
static long patience(void)
{
	if (current_is_kswapd())
		return KSWAPD_TIMEOUT;
	if ((current->flags & PF_KTHREAD) && current->reclaim_state)
		return KTHREAD_TIMEOUT;
	return MAX_SCHEDULE_TIMEOUT;
}

/* No signal could end the wait of a thread that is exiting already. */
void nm_writes_throttle(void)
{
	if (!(current->flags & PF_EXITING) &&
	    !wait_event_killable_timeout(throttle_wait, has_room(), patience()))
		nm_stall_relieve();
}

static void end_writes(unsigned int pages)
{
	if (atomic_sub_return(pages, &writing) < MAX_WRITING)
		wake_up_all(&throttle_wait);
}

/*
 * Leaves a page local by marking it dirty again. If we ended its write with an
 * error, the kernel would do the same, but would also log each such page for as
 * long as the store is full.
 */
static void keep_local(const struct nm_segment *segment)
{
	nm_table_free(segment->index);
	folio_mark_dirty(page_folio(segment->page));
	nm_count_machine(NM_swap_refused, 1);
}

/* Returns whether it has ended the write, and left its pages local. */
bool nm_writes_refuse(struct bio *bio)
{
	struct bvec_iter iter;
	struct nm_segment segment;
	struct bio_vec vec;

	if (has_room() || nm_write_stall_time() < patience() ||
	    !nm_stall_may_refuse())
		return false;
	bio_for_each_segment(vec, bio, iter) {
		segment = nm_segment_begin(bio, &vec, &iter);
		keep_local(&segment);
		bio_endio(bio);
	}
	bio_endio(bio);
	nm_stall_relieve();
	return true;
}

static void complete_write(struct work_struct *work)
{
	struct write *write = container_of(work, struct write, complete_work);
	bool good = nm_transfer_verify(&write->transfer);
	u32 n, count = write->transfer.request.count;

	for (n = 0; n < count; n++) {
		if (good)
			nm_count_swapped(write->segments[n].page, NM_pages_out);
		else
			keep_local(&write->segments[n]);
	}
	if (good)
		nm_count_swapped(NULL, NM_writes);
	nm_transfer_release_pages(&write->transfer);
	for (n = 0; n < count; n++)
		bio_endio(write->segments[n].bio);
	nm_transfer_put(&write->transfer);
	nm_stall_over();
	end_writes(count);
}

static void end_io(struct nm_transfer *transfer)
{
	struct write *write = container_of(transfer, struct write, transfer);

	INIT_WORK(&write->complete_work, complete_write);
	queue_work(nm_swap_workers, &write->complete_work);
}

/*
 * Adds a page to *@open, which it makes if need be. Returns false on failure.
 */
static bool add_page(struct write **open, const struct nm_segment *segment)
{
	struct nm_slot *slot;

	mutex_lock(&nm_swap_lock);
	nm_swap_ra_invalidate(segment->index);
	slot = nm_table_claim(segment->index);
	if (slot && !*open)
		*open = nm_transfer_new(sizeof(**open), STORAGE_SAVE, false,
					nm_swap_memcg, end_io);
	if (slot && *open) {
		(*open)->transfer.pool = nm_swap_pool;
		(*open)->transfer.request.failfast = true;
		(*open)->segments[(*open)->transfer.request.count] = *segment;
		nm_transfer_add(&(*open)->transfer, slot, segment->page,
				segment->index);
	}
	mutex_unlock(&nm_swap_lock);
	return slot && *open;
}

/* A huge page stays local unless all of it is stored. */
static bool take_room(u64 *left, struct folio *folio)
{
	if (folio_nr_pages(folio) > *left)
		return false;
	*left -= folio_nr_pages(folio);
	return true;
}

static void write_segment(struct write **open, struct nm_segment segment,
			  bool possible)
{
	if (!possible || !add_page(open, &segment)) {
		keep_local(&segment);
		bio_endio(segment.bio);
		end_writes(1);
	} else if ((*open)->transfer.request.count == STORAGE_MAX_PAGES) {
		nm_transfer_submit(&(*open)->transfer);
		*open = NULL;
	}
}

static void send_queued(struct work_struct *work)
{
	struct nm_alloc_scope scope = nm_alloc_scope_enter();
	/* A request that does not fit is refused whole, after a round trip. */
	u64 left = nm_room_in_store();
	struct write *open = NULL;
	struct bvec_iter iter;
	struct bio_list bios;
	struct bio_vec vec;
	bool fits = false;
	struct bio *bio;

	spin_lock(&queue_lock);
	bios = queued;
	bio_list_init(&queued);
	spin_unlock(&queue_lock);

	while ((bio = bio_list_pop(&bios))) {
		struct folio *folio = NULL;

		bio_for_each_segment(vec, bio, iter) {
			if (folio != page_folio(vec.bv_page)) {
				folio = page_folio(vec.bv_page);
				fits = take_room(&left, folio);
			}
			write_segment(&open, nm_segment_begin(bio, &vec, &iter),
				      fits);
		}
		bio_endio(bio);
		cond_resched();
	}
	if (open)
		nm_transfer_submit(&open->transfer);
	nm_alloc_scope_leave(scope);
}

/* Others wait for the pages that are counted, so this step is atomic. */
void nm_writes_send(struct bio_list *bios)
{
	unsigned int pages = 0;
	struct bio *bio;

	bio_list_for_each(bio, bios)
		pages += PFN_DOWN(bio->bi_iter.bi_size);
	spin_lock(&queue_lock);
	atomic_add(pages, &writing);
	bio_list_merge(&queued, bios);
	queue_work(nm_swap_workers, &sender);
	spin_unlock(&queue_lock);
}
