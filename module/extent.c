// SPDX-License-Identifier: GPL-2.0
/*
 * Letting go of a slot allocates nothing and waits for nothing: it marks the
 * extent, and a sweeper tells the store later. The sweeper submits a removal
 * under the owner's lock, and a writer claims its slot under that lock before
 * it submits, so the store sees the two in the order in which they were meant.
 */
#include <linux/idr.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/workqueue.h>

#include "counters.h"
#include "extent.h"
#include "store.h"

#define UNTIDY XA_MARK_0
#define SWEEP_DELAY (HZ / 100)
#define MAX_REMOVALS 256

struct removal {
	struct storage_request request;
	unsigned long address;
};

static void sweep(struct work_struct *work);

static struct kmem_cache *extent_cache;
static DEFINE_XARRAY_ALLOC1(numbers);
static u32 next_number;

static DEFINE_SPINLOCK(sweep_lock);
static LIST_HEAD(untidy_owners);
static DECLARE_DELAYED_WORK(sweeper, sweep);
static atomic_t removals;

struct nm_owner *nm_owner_new(void)
{
	struct nm_owner *owner = kzalloc(sizeof(*owner), GFP_KERNEL_ACCOUNT);

	if (!owner)
		return NULL;
	if (xa_alloc_cyclic(&numbers, &owner->number, owner, xa_limit_31b,
			    &next_number, GFP_KERNEL) < 0) {
		kfree(owner);
		return NULL;
	}
	INIT_LIST_HEAD(&owner->untidy);
	mutex_init(&owner->lock);
	xa_init_flags(&owner->extents, XA_FLAGS_ACCOUNT);
	return owner;
}

static void sweep_soon(struct nm_owner *owner)
{
	spin_lock(&sweep_lock);
	if (list_empty(&owner->untidy))
		list_add_tail(&owner->untidy, &untidy_owners);
	spin_unlock(&sweep_lock);
	queue_delayed_work(system_unbound_wq, &sweeper, SWEEP_DELAY);
}

/*
 * The sweeper frees an owner right after it finds it finished, under its lock.
 * A mutex may still be touched by the previous unlocker then, so that unlock is
 * made an RCU read section and the sweeper waits it out.
 */
static void unlock_owner(struct nm_owner *owner)
{
	rcu_read_lock();
	mutex_unlock(&owner->lock);
	rcu_read_unlock();
}

void nm_owner_retire(struct nm_owner *owner)
{
	mutex_lock(&owner->lock);
	owner->retired = true;
	sweep_soon(owner);
	unlock_owner(owner);
}

static void mark_untidy(struct nm_extent *extent, pgoff_t index)
{
	struct nm_owner *owner = extent->owner;

	lockdep_assert_held(&owner->lock);
	if (xa_get_mark(&owner->extents, index / NM_SLOTS, UNTIDY))
		return;
	xa_set_mark(&owner->extents, index / NM_SLOTS, UNTIDY);
	sweep_soon(owner);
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
	if (xa_insert(&owner->extents, index / NM_SLOTS, extent,
		      GFP_KERNEL | __GFP_NOWARN)) {
		kmem_cache_free(extent_cache, extent);
		return NULL;
	}
	return extent;
}

/**
 * nm_slot_claim() - become a slot's sole holder, in order to write it
 * @owner: the address space's current owner
 * @index: the page's number
 * @held: the extent in which the caller holds this page's slot now, or NULL
 * @fill: the word that the page consists of, or NULL if it goes to the store
 *
 * Return: the extent, with a new hold unless it is @held; -EBUSY if the slot
 * has another holder; or -ENOMEM.
 */
struct nm_extent *nm_slot_claim(struct nm_owner *owner, pgoff_t index,
				struct nm_extent *held, const u64 *fill)
{
	unsigned int slot = index % NM_SLOTS;
	struct nm_extent *extent;

	mutex_lock(&owner->lock);
	extent = find_or_add(owner, index);
	if (!extent || extent->holders[slot] != (extent == held)) {
		unlock_owner(owner);
		return ERR_PTR(extent ? -EBUSY : -ENOMEM);
	}
	extent->holders[slot] = 1;
	__set_bit(slot, &extent->held);
	assign_bit(slot, &extent->filled, fill);
	if (fill) {
		nm_slot_seal(extent, index)->sum = *fill;
		if (test_bit(slot, &extent->present))
			mark_untidy(extent, index);
	} else if (!__test_and_set_bit(slot, &extent->present)) {
		nm_count_machine(NM_store_pages, 1);
		owner->wrote = true;
	}
	unlock_owner(owner);
	return extent;
}

/* The caller holds the slot already. */
void nm_slot_get(struct nm_extent *extent, pgoff_t index)
{
	mutex_lock(&extent->owner->lock);
	extent->holders[index % NM_SLOTS]++;
	unlock_owner(extent->owner);
}

void nm_slot_put(struct nm_extent *extent, pgoff_t index)
{
	struct nm_owner *owner = extent->owner;

	mutex_lock(&owner->lock);
	if (!--extent->holders[index % NM_SLOTS]) {
		__clear_bit(index % NM_SLOTS, &extent->held);
		mark_untidy(extent, index);
	}
	unlock_owner(owner);
}

static void removal_done(struct storage_request *request, int error)
{
	if (request->op == STORAGE_REMOVE)
		nm_count_machine(NM_store_pages, -(long)request->count);
	kfree(container_of(request, struct removal, request));
	atomic_dec(&removals);
}

/* NULL means later: a stalled store must not make these pile up. */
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

/* Adds the extent's unwanted pages to @run, sending it whenever it ends. */
static bool sweep_extent(struct nm_extent *extent, pgoff_t base,
			 struct removal **run)
{
	unsigned long unwanted = extent->present &
				 (~extent->held | extent->filled);
	unsigned int slot;

	for_each_set_bit(slot, &unwanted, NM_SLOTS) {
		if (*run &&
		    ((*run)->request.count == STORAGE_MAX_REMOVE ||
		     PFN_DOWN((*run)->address) + (*run)->request.count !=
			     base + slot))
			send_run(run);
		if (!*run)
			*run = new_removal(extent->owner, STORAGE_REMOVE,
					   base + slot);
		if (!*run)
			return false;
		(*run)->request.count++;
		__clear_bit(slot, &extent->present);
	}
	return true;
}

static bool sweep_extents(struct nm_owner *owner)
{
	struct removal *run = NULL;
	struct nm_extent *extent;
	unsigned long chunk;

	lockdep_assert_held(&owner->lock);
	xa_for_each_marked(&owner->extents, chunk, extent, UNTIDY) {
		if (!sweep_extent(extent, chunk * NM_SLOTS, &run))
			return false;
		xa_clear_mark(&owner->extents, chunk, UNTIDY);
		if (!extent->held)
			kmem_cache_free(extent_cache,
					xa_erase(&owner->extents, chunk));
		cond_resched();
	}
	send_run(&run);
	return true;
}

/* Returns false if work is left; the owner is then on the list again. */
static bool sweep_owner(struct nm_owner *owner)
{
	struct removal *drop = NULL;
	bool tidy, finished;

	mutex_lock(&owner->lock);
	spin_lock(&sweep_lock);
	list_del_init(&owner->untidy);
	spin_unlock(&sweep_lock);

	tidy = sweep_extents(owner);
	finished = tidy && owner->retired && xa_empty(&owner->extents);
	if (finished && owner->wrote) {
		drop = new_removal(owner, STORAGE_DROP, 0);
		tidy = drop;
		send_run(&drop);
	}
	if (!tidy)
		sweep_soon(owner);
	mutex_unlock(&owner->lock);

	if (tidy && finished) {
		xa_erase(&numbers, owner->number);
		kfree_rcu(owner, rcu);
	}
	return tidy;
}

static void sweep(struct work_struct *work)
{
	unsigned int flags = memalloc_noio_save();
	struct nm_owner *owner;

	do {
		spin_lock(&sweep_lock);
		owner = list_first_entry_or_null(&untidy_owners,
						 struct nm_owner, untidy);
		spin_unlock(&sweep_lock);
	} while (owner && sweep_owner(owner));
	memalloc_noio_restore(flags);
}

int nm_extents_init(void)
{
	extent_cache = kmem_cache_create("netmalloc_extent",
					 sizeof(struct nm_extent) +
						 NM_SLOTS * nm_seal_size(),
					 8, SLAB_ACCOUNT, NULL);
	return extent_cache ? 0 : -ENOMEM;
}

/* Every owner is retired and the store detached, so removals end at once. */
void nm_extents_exit(void)
{
	while (!xa_empty(&numbers))
		flush_delayed_work(&sweeper);
	cancel_delayed_work_sync(&sweeper);
	kmem_cache_destroy(extent_cache);
}
