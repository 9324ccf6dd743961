// SPDX-License-Identifier: GPL-2.0
/*
 * Reclaim does not wait for the writes that it starts. Once all of a cgroup's
 * pages were on their way, it would find nothing to free, and kill. So whoever
 * has filled the pipe waits here, while there is still something left to write.
 *
 * Only kswapd does not wait out a stall. The network driver may be short of
 * buffers for the answers, and then needs kswapd to free the page cache.
 */
#include <linux/mm.h>
#include <linux/swap.h>
#include <linux/wait.h>

#include "io.h"

/* A cgroup that has more pages to swap than this and one request is safe. */
#define MAX_WRITING 256
#define KSWAPD_PATIENCE HZ

struct write {
	struct nm_transfer transfer;
	struct work_struct landing;
	struct nm_part parts[STORAGE_MAX_PAGES];
};

static void send_queued(struct work_struct *work);

static DEFINE_SPINLOCK(queue_lock);
static struct bio_list queued;
static DECLARE_WORK(sender, send_queued);
static atomic_t writing; /* pages that were queued, and have not ended */
static DECLARE_WAIT_QUEUE_HEAD(room);

static bool has_room(void)
{
	return atomic_read(&writing) < MAX_WRITING;
}

/* No signal could end the wait of a thread that is exiting already. */
void nm_writes_throttle(void)
{
	if (current_is_kswapd())
		wait_event_timeout(room, has_room(), KSWAPD_PATIENCE);
	else if (!(current->flags & PF_EXITING))
		wait_event_killable(room, has_room());
}

static void ended(unsigned int pages)
{
	if (atomic_sub_return(pages, &writing) < MAX_WRITING)
		wake_up_all(&room);
}

/*
 * Given an error, the kernel would dirty the page so that it stays, and write
 * to its log, for as long as the store is full. This does only the first.
 */
static void keep_local(const struct nm_part *part)
{
	nm_table_free(part->index);
	folio_mark_dirty(page_folio(part->page));
	nm_count_machine(NM_swap_refused, 1);
}

/* Returns whether it has ended the write, and left its pages local. */
bool nm_writes_refuse(struct bio *bio)
{
	struct bvec_iter iter;
	struct nm_part part;
	struct bio_vec vec;

	if (!current_is_kswapd() || has_room() ||
	    nm_writes_waited() < KSWAPD_PATIENCE)
		return false;
	bio_for_each_segment(vec, bio, iter) {
		part = nm_part_begin(bio, &vec, &iter);
		keep_local(&part);
		bio_endio(bio);
	}
	bio_endio(bio);
	return true;
}

static void land(struct work_struct *work)
{
	struct write *write = container_of(work, struct write, landing);
	bool good = nm_transfer_check(&write->transfer);
	u32 n, count = write->transfer.request.count;

	for (n = 0; n < count; n++) {
		if (good)
			nm_count_swapped(write->parts[n].page, NM_pages_out);
		else
			keep_local(&write->parts[n]);
	}
	if (good)
		nm_count_swapped(NULL, NM_writes);
	nm_transfer_empty(&write->transfer);
	for (n = 0; n < count; n++)
		bio_endio(write->parts[n].bio);
	nm_transfer_put(&write->transfer);
	ended(count);
}

static void on_answer(struct nm_transfer *transfer)
{
	struct write *write = container_of(transfer, struct write, transfer);

	INIT_WORK(&write->landing, land);
	queue_work(nm_swap_workers, &write->landing);
}

/* Adds a page to *@open, which it makes if need be. False if it cannot go. */
static bool board(struct write **open, const struct nm_part *part)
{
	struct nm_slot *slot;

	mutex_lock(&nm_swap_lock);
	nm_ahead_forget(part->index);
	slot = nm_table_claim(part->index);
	if (slot && !*open)
		*open = nm_transfer_new(sizeof(**open), STORAGE_SAVE, false,
					nm_swap_payer, on_answer);
	if (slot && *open) {
		(*open)->parts[(*open)->transfer.request.count] = *part;
		nm_transfer_add(&(*open)->transfer, slot, part->page,
				part->index);
	}
	mutex_unlock(&nm_swap_lock);
	return slot && *open;
}

/* A request that does not fit is refused whole, after a round trip. */
static u64 room_in_store(void)
{
	struct storage_status store;

	nm_store_status(&store);
	return store.state == STORAGE_DOWN ? 0 : store.free;
}

/* A huge page stays local unless all of it is stored. */
static bool take_room(u64 *left, struct folio *folio)
{
	if (folio_nr_pages(folio) > *left)
		return false;
	*left -= folio_nr_pages(folio);
	return true;
}

static void write_part(struct write **open, struct nm_part part, bool possible)
{
	if (!possible || !board(open, &part)) {
		keep_local(&part);
		bio_endio(part.bio);
		ended(1);
	} else if ((*open)->transfer.request.count == STORAGE_MAX_PAGES) {
		nm_transfer_submit(&(*open)->transfer);
		*open = NULL;
	}
}

static void send_queued(struct work_struct *work)
{
	struct nm_scope scope = nm_scope_enter();
	u64 left = room_in_store();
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
			write_part(&open, nm_part_begin(bio, &vec, &iter),
				   fits);
		}
		bio_endio(bio);
		cond_resched();
	}
	if (open)
		nm_transfer_submit(&open->transfer);
	nm_scope_leave(scope);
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
