// SPDX-License-Identifier: GPL-2.0
/*
 * Slots, and trimming: removing pages that nobody holds from the backend.
 *
 * Putting a slot allocates nothing and waits for nothing. It marks the extent,
 * and a worker trims it later. The worker submits a removal under the family's
 * lock, and a writer marks its slots as present under that lock before it
 * submits. So the backend sees the two in the order in which they were meant.
 */
#include <linux/idr.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/workqueue.h>

#include "counters/counters.h"
#include "internal.h"

#define NEEDS_TRIM XA_MARK_0
#define TRIM_DELAY (HZ / 100)
#define MAX_REMOVALS 256
/* Pagers wait for a family's lock, so we trim only so many extents under it. */
#define TRIM_BATCH (STORAGE_MAX_REMOVE / NM_SLOTS)

enum outcome {
	TRIMMED,
	MORE,
	BLOCKED
};

struct removal {
	struct storage_request request;
	unsigned long address;
	unsigned int pages; /* how many in its range the store may have */
};

static void trim(struct work_struct *work);

size_t nm_slot_size __read_mostly;
static struct kmem_cache *extent_cache;
static DEFINE_XARRAY_ALLOC1(numbers);
static u32 next_number;

static DEFINE_SPINLOCK(trim_lock);
static LIST_HEAD(trim_list);
static struct workqueue_struct *trim_wq;
static DECLARE_DELAYED_WORK(trim_work, trim);
static atomic_t removals;

/* The owner belongs to the family of @pool. */
struct nm_owner *nm_owner_new(struct nm_pool *pool)
{
	struct nm_owner *owner = kzalloc(sizeof(*owner), GFP_KERNEL_ACCOUNT);

	if (!owner)
		return NULL;
	if (xa_alloc_cyclic(&numbers, &owner->number, owner, xa_limit_31b,
			    &next_number, GFP_KERNEL) < 0) {
		kfree(owner);
		return NULL;
	}
	INIT_LIST_HEAD(&owner->trim_link);
	owner->family = pool->family;
	refcount_inc(&owner->family->refs);
	xa_init_flags(&owner->objects, XA_FLAGS_ACCOUNT);
	xa_init_flags(&owner->extents, XA_FLAGS_ACCOUNT);
	return owner;
}

static void queue_trim(struct nm_owner *owner)
{
	spin_lock(&trim_lock);
	if (list_empty(&owner->trim_link))
		list_add_tail(&owner->trim_link, &trim_list);
	spin_unlock(&trim_lock);
	queue_delayed_work(trim_wq, &trim_work, TRIM_DELAY);
}

void nm_owner_retire(struct nm_owner *owner)
{
	mutex_lock(&owner->family->lock);
	owner->retired = true;
	queue_trim(owner);
	nm_family_unlock(owner->family);
}

static void mark_for_trim(struct nm_extent *extent)
{
	struct nm_owner *owner = extent->owner;

	lockdep_assert_held(&owner->family->lock);
	if (xa_get_mark(&owner->extents, extent->first / NM_SLOTS, NEEDS_TRIM))
		return;
	xa_set_mark(&owner->extents, extent->first / NM_SLOTS, NEEDS_TRIM);
	queue_trim(owner);
}

static struct nm_extent *find_or_add(struct nm_owner *owner, pgoff_t index)
{
	struct nm_extent *extent = xa_load(&owner->extents, index / NM_SLOTS);

	if (extent)
		return extent;
	extent = kmem_cache_zalloc(extent_cache, GFP_KERNEL | __GFP_NOWARN);
	if (!extent)
		return NULL;
	extent->owner = owner;
	extent->first = round_down(index, NM_SLOTS);
	if (xa_insert(&owner->extents, index / NM_SLOTS, extent,
		      GFP_KERNEL | __GFP_NOWARN)) {
		kmem_cache_free(extent_cache, extent);
		return NULL;
	}
	return extent;
}

/* @fill is the word that the page consists of, or NULL if it is to be sent. */
static void prepare_write(struct nm_extent *extent, struct nm_slot *slot,
			  const u64 *fill)
{
	lockdep_assert_held(&extent->owner->family->lock);
	slot->filled = !!fill;
	__assign_bit(slot->number, &extent->wanted, !fill);
	if (!fill)
		return;
	slot->integrity.sum = *fill;
	if (test_bit(slot->number, &extent->present))
		mark_for_trim(extent);
}

/* The slots, which have one owner, are about to be written to the backend. */
void nm_slots_set_present(struct nm_slot **slots, unsigned int count)
{
	struct nm_owner *owner = nm_slot_extent(slots[0])->owner;
	unsigned int n, added = 0;

	mutex_lock(&owner->family->lock);
	for (n = 0; n < count; n++)
		added += !__test_and_set_bit(
			slots[n]->number, &nm_slot_extent(slots[n])->present);
	nm_count_machine(NM_store_pages, added);
	owner->wrote = true;
	nm_family_unlock(owner->family);
}

/*
 * Takes a free slot, in order to write it. The caller has not retired @owner,
 * or holds another slot of the same extent. Fails with -EBUSY or -ENOMEM.
 */
struct nm_slot *nm_slot_claim(struct nm_owner *owner, pgoff_t index,
			      const u64 *fill)
{
	unsigned int number = index % NM_SLOTS;
	struct nm_extent *extent;
	struct nm_slot *slot;

	mutex_lock(&owner->family->lock);
	extent = find_or_add(owner, index);
	if (!extent || __test_and_set_bit(number, &extent->held)) {
		nm_family_unlock(owner->family);
		return ERR_PTR(extent ? -EBUSY : -ENOMEM);
	}
	slot = (void *)extent->slots + number * nm_slot_size;
	slot->number = number;
	slot->holders = 1;
	prepare_write(extent, slot, fill);
	nm_family_unlock(owner->family);
	return slot;
}

/* Prepares to overwrite the caller's slot. Fails if others hold it too. */
bool nm_slot_try_reuse(struct nm_slot *slot, const u64 *fill)
{
	struct nm_extent *extent = nm_slot_extent(slot);
	bool alone;

	mutex_lock(&extent->owner->family->lock);
	alone = slot->holders == 1;
	if (alone) {
		nm_pool_invalidate(slot);
		prepare_write(extent, slot, fill);
	}
	nm_family_unlock(extent->owner->family);
	return alone;
}

/* Returns whether any holder is left. */
static bool add_holders(struct nm_slot *slot, int count)
{
	lockdep_assert_held(&nm_slot_extent(slot)->owner->family->lock);
	slot->holders += count;
	return slot->holders;
}

/* The caller holds the slot already. */
void nm_slot_get(struct nm_slot *slot)
{
	struct nm_owner *owner = nm_slot_extent(slot)->owner;

	mutex_lock(&owner->family->lock);
	add_holders(slot, 1);
	nm_family_unlock(owner->family);
}

void nm_slot_put(struct nm_slot *slot)
{
	struct nm_extent *extent = nm_slot_extent(slot);
	struct nm_owner *owner = extent->owner;

	mutex_lock(&owner->family->lock);
	if (!add_holders(slot, -1)) {
		nm_pool_invalidate(slot);
		__clear_bit(slot->number, &extent->held);
		__clear_bit(slot->number, &extent->wanted);
		mark_for_trim(extent);
	}
	nm_family_unlock(owner->family);
}

static void removal_done(struct storage_request *request, int error)
{
	struct removal *removal = container_of(request, struct removal,
					       request);

	nm_count_machine(NM_store_pages, -(long)removal->pages);
	kfree(removal);
	atomic_dec(&removals);
}

/*
 * Returns NULL if the caller should try later, so that a stall piles none up.
 */
static struct removal *new_removal(struct nm_owner *owner, enum storage_op op,
				   pgoff_t index)
{
	struct removal *removal;

	if (atomic_read(&removals) >= MAX_REMOVALS)
		return NULL;
	removal = kzalloc(sizeof(*removal), GFP_NOWAIT | __GFP_NOWARN);
	if (!removal)
		return NULL;
	atomic_inc(&removals);
	removal->address = index << PAGE_SHIFT;
	removal->request.op = op;
	removal->request.pid = owner->number;
	removal->request.addresses = &removal->address;
	removal->request.done = removal_done;
	return removal;
}

static void send_run(struct removal **run)
{
	if (*run)
		nm_store_submit(&(*run)->request);
	*run = NULL;
}

/*
 * Adds the extent's unwanted pages to @run, sending it whenever it ends. A run
 * bridges the pages that the store lacks, so a thin extent is still one run.
 */
static bool trim_extent(struct nm_extent *extent, struct removal **run)
{
	unsigned long present = extent->present;
	unsigned int number;
	pgoff_t index;

	for_each_set_bit(number, &present, NM_SLOTS) {
		index = extent->first + number;
		if (test_bit(number, &extent->wanted)) {
			send_run(run);
			continue;
		}
		if (!*run)
			*run = new_removal(extent->owner, STORAGE_REMOVE,
					   index);
		if (!*run)
			return false;
		(*run)->request.count = index - PFN_DOWN((*run)->address) + 1;
		(*run)->pages++;
		__clear_bit(number, &extent->present);
	}
	return true;
}

/* A batch of neighbouring extents is at most STORAGE_MAX_REMOVE pages long. */
static enum outcome trim_extents(struct nm_owner *owner)
{
	unsigned int budget = TRIM_BATCH;
	unsigned long chunk, next = 0;
	struct removal *run = NULL;
	struct nm_extent *extent;

	lockdep_assert_held(&owner->family->lock);
	xa_for_each_marked(&owner->extents, chunk, extent, NEEDS_TRIM) {
		if (!budget--)
			break;
		if (chunk != next)
			send_run(&run);
		next = chunk + 1;
		if (!trim_extent(extent, &run))
			return BLOCKED;
		xa_clear_mark(&owner->extents, chunk, NEEDS_TRIM);
		if (!extent->held)
			kmem_cache_free(extent_cache,
					xa_erase(&owner->extents, chunk));
	}
	send_run(&run);
	return extent ? MORE : TRIMMED;
}

/* Unless this returns TRIMMED, it has put the owner on the list again. */
static enum outcome trim_owner(struct nm_owner *owner)
{
	struct removal *drop = NULL;
	enum outcome outcome;
	bool finished;

	mutex_lock(&owner->family->lock);
	spin_lock(&trim_lock);
	list_del_init(&owner->trim_link);
	spin_unlock(&trim_lock);

	outcome = trim_extents(owner);
	finished = owner->retired && xa_empty(&owner->extents);
	if (finished && owner->wrote) {
		drop = new_removal(owner, STORAGE_DROP, 0);
		outcome = drop ? TRIMMED : BLOCKED;
		send_run(&drop);
	}
	if (outcome != TRIMMED)
		queue_trim(owner);
	nm_family_unlock(owner->family);

	if (outcome == TRIMMED && finished) {
		xa_erase(&numbers, owner->number);
		nm_family_put(owner->family);
		kfree(owner);
	}
	return outcome;
}

/* Trimming frees memory, so it may use the reserves. */
static void trim(struct work_struct *work)
{
	unsigned int flags = memalloc_noreclaim_save();
	struct nm_owner *owner;

	do {
		cond_resched();
		spin_lock(&trim_lock);
		owner = list_first_entry_or_null(&trim_list, struct nm_owner,
						 trim_link);
		spin_unlock(&trim_lock);
	} while (owner && trim_owner(owner) != BLOCKED);
	memalloc_noreclaim_restore(flags);
}

/* Trims now the slots that have been put. */
void nm_extents_flush(void)
{
	flush_delayed_work(&trim_work);
}

int nm_extents_init(void)
{
	nm_slot_size = offsetof(struct nm_slot, integrity) +
		       nm_integrity_size();
	extent_cache = kmem_cache_create("netmalloc_extent",
					 sizeof(struct nm_extent) +
						 NM_SLOTS * nm_slot_size,
					 8, SLAB_ACCOUNT, NULL);
	if (!extent_cache)
		return -ENOMEM;
	trim_wq = alloc_ordered_workqueue("netmalloc-trim", WQ_MEM_RECLAIM);
	if (trim_wq)
		return 0;
	kmem_cache_destroy(extent_cache);
	return -ENOMEM;
}

/* Every owner is retired and the store detached, so removals end at once. */
void nm_extents_exit(void)
{
	while (!xa_empty(&numbers))
		nm_extents_flush();
	cancel_delayed_work_sync(&trim_work);
	destroy_workqueue(trim_wq);
	kmem_cache_destroy(extent_cache);
}
