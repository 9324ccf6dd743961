// SPDX-License-Identifier: GPL-2.0
/*
 * A transfer is made, has pages added, and is submitted. Once it is answered it
 * is checked, emptied and put.
 */
#include <linux/memcontrol.h>
#include <linux/sched/mm.h>

#include "backend.h"
#include "counters/counters.h"
#include "extent.h"
#include "seal.h"

/* The machine's unfinished writes, and when they began or one last ended. */
static atomic_t writes;
static unsigned long writes_moved_at;

/* For how many jiffies have writes been waiting, with none of them answered? */
unsigned long nm_writes_waited(void)
{
	unsigned long since = READ_ONCE(writes_moved_at);

	return atomic_read(&writes) ? jiffies - since : 0;
}

static void answered(struct storage_request *request, int error)
{
	struct nm_transfer *transfer = container_of(request, struct nm_transfer,
						    request);

	transfer->error = error;
	transfer->on_answer(transfer);
}

/*
 * Returns @size bytes, which begin with a transfer and go on with zeros for the
 * caller's use, or NULL. An @urgent one takes NM_MAX_URGENT pages.
 */
void *nm_transfer_new(size_t size, enum storage_op op, bool urgent,
		      struct mem_cgroup *memcg, nm_answered_fn *on_answer)
{
	u32 capacity = urgent ? NM_MAX_URGENT : STORAGE_MAX_PAGES;
	struct nm_transfer *transfer;
	struct storage_status status;

	transfer = kmalloc(size + 4 * capacity * sizeof(void *),
			   GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
	if (!transfer)
		return NULL;
	nm_store_status(&status);
	memset(transfer + 1, 0, size - sizeof(*transfer));
	*transfer = (struct nm_transfer){
		.request = { .op = op, .urgent = urgent, .done = answered },
		.refs = REFCOUNT_INIT(1),
		.on_answer = on_answer,
		.capacity = capacity,
		.epoch = status.epoch,
		.slots = (void *)transfer + size,
	};
	transfer->request.addresses = (void *)(transfer->slots + capacity);
	transfer->request.pages = (void *)(transfer->slots + 2 * capacity);
	transfer->labels = (void *)(transfer->slots + 3 * capacity);
	if (op == STORAGE_SAVE && atomic_inc_return(&writes) == 1)
		WRITE_ONCE(writes_moved_at, jiffies);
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

/* The page must not change until the transfer is emptied. */
void nm_transfer_add(struct nm_transfer *transfer, struct nm_slot *slot,
		     struct page *page, pgoff_t label)
{
	u32 n = transfer->request.count++;

	transfer->request.pid = nm_slot_extent(slot)->owner->number;
	transfer->request.addresses[n] = nm_slot_index(slot) << PAGE_SHIFT;
	transfer->request.pages[n] = page;
	transfer->slots[n] = slot;
	transfer->labels[n] = label;
	get_page(page);
	if (!transfer->borrows_slots)
		nm_slot_get(slot);
}

static int seal_pages(struct nm_transfer *transfer)
{
	struct page *sealed, **pages = transfer->request.pages;
	u32 n;

	for (n = 0; n < transfer->request.count; n++) {
		sealed = nm_seal(&transfer->slots[n]->seal, pages[n],
				 nm_slot_index(transfer->slots[n]));
		if (!sealed)
			return -ENOMEM;
		put_page(pages[n]);
		pages[n] = sealed;
	}
	return 0;
}

/* Runs with PF_MEMALLOC. */
void nm_transfer_submit(struct nm_transfer *transfer)
{
	if (transfer->request.op == STORAGE_SAVE && seal_pages(transfer))
		answered(&transfer->request, -ENOMEM);
	else
		nm_store_submit(&transfer->request);
}

/* Returns a bit for each page that was stored, or has come back as it was. */
unsigned long nm_transfer_check(struct nm_transfer *transfer)
{
	struct storage_request *request = &transfer->request;
	unsigned int flags = memalloc_noreclaim_save();
	int error, failure = transfer->error;
	unsigned long good = 0;
	struct nm_slot *slot;
	u32 n;

	for (n = 0; n < request->count && !failure; n++) {
		slot = transfer->slots[n];
		error = request->op == STORAGE_SAVE ?
				0 :
				nm_unseal(&slot->seal, request->pages[n],
					  nm_slot_index(slot));
		if (error)
			transfer->error = error;
		else
			__set_bit(n, &good);
	}
	memalloc_noreclaim_restore(flags);
	if (transfer->error)
		nm_store_failed(request, transfer->error);
	if (request->op == STORAGE_LOAD)
		trace_netmalloc_fetch(transfer->labels[0] << PAGE_SHIFT,
				      request->count, request->urgent,
				      transfer->error);
	return good;
}

/* Lets go of its pages and slots. The labels stay. */
void nm_transfer_empty(struct nm_transfer *transfer)
{
	u32 n;

	for (n = 0; n < transfer->request.count; n++) {
		put_page(transfer->request.pages[n]);
		if (!transfer->borrows_slots)
			nm_slot_put(transfer->slots[n]);
	}
	if (transfer->request.op == STORAGE_SAVE) {
		WRITE_ONCE(writes_moved_at, jiffies);
		atomic_dec(&writes);
	}
}

void nm_transfer_put(struct nm_transfer *transfer)
{
	if (!refcount_dec_and_test(&transfer->refs))
		return;
	mem_cgroup_put(transfer->request.memcg);
	kfree(transfer);
}
