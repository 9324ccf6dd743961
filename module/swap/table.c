// SPDX-License-Identifier: GPL-2.0
/*
 * The store's slot for each page of the disk.
 *
 * The kernel tells us of a freed page under a spinlock, where we cannot put a
 * slot. So we only mark the entry, and a worker puts the slot later. A write
 * takes the mark off again.
 */
#include <linux/memcontrol.h>
#include <linux/sched/mm.h>
#include <linux/xarray.h>

#include "internal.h"

#define FREED XA_MARK_0
/* Long enough for neighbours to be removed from the store together. */
#define TRIM_DELAY (HZ / 4)
#define TRIM_BATCH 256

static void trim(struct work_struct *work);

DEFINE_MUTEX(nm_swap_lock);
struct workqueue_struct *nm_swap_workers;
struct mem_cgroup *nm_swap_memcg;
struct nm_pool *nm_swap_pool;

static DEFINE_XARRAY_FLAGS(slots, XA_FLAGS_LOCK_IRQ);
static DECLARE_DELAYED_WORK(trim_work, trim);
static struct nm_owner *owner;
static struct nm_counters pool_counters;

struct nm_alloc_scope nm_alloc_scope_enter(void)
{
	return (struct nm_alloc_scope){ memalloc_noreclaim_save(),
					set_active_memcg(nm_swap_memcg) };
}

void nm_alloc_scope_leave(struct nm_alloc_scope scope)
{
	set_active_memcg(scope.old_memcg);
	memalloc_noreclaim_restore(scope.flags);
}

/* Returns how many more pages the store would take now. */
u64 nm_room_in_store(void)
{
	struct storage_status store;

	nm_store_status(&store);
	return store.overdue ? 0 : store.free;
}

/*
 * Returns NULL if the page is not in the store. The slot stays for as long as
 * the caller holds nm_swap_lock, or the kernel is reading that page.
 */
struct nm_slot *nm_table_find(pgoff_t index)
{
	return xa_get_mark(&slots, index, FREED) ? NULL :
						   xa_load(&slots, index);
}

/* Returns the slot to write, or NULL if memory is short or it is being read. */
struct nm_slot *nm_table_claim(pgoff_t index)
{
	struct nm_slot *slot = xa_load(&slots, index);

	lockdep_assert_held(&nm_swap_lock);
	if (slot) {
		xa_lock_irq(&slots);
		__xa_clear_mark(&slots, index, FREED);
		xa_unlock_irq(&slots);
		return nm_slot_try_reuse(slot, NULL) ? slot : NULL;
	}
	slot = nm_slot_claim(owner, index, NULL);
	if (IS_ERR(slot))
		return NULL;
	if (xa_insert_irq(&slots, index, slot, GFP_NOIO | __GFP_NOWARN)) {
		nm_slot_put(slot);
		return NULL;
	}
	nm_count_machine(NM_swap_stored, 1);
	return slot;
}

/* Marks a page as freed. This works in any context. */
void nm_table_free(pgoff_t index)
{
	unsigned long flags;

	xa_lock_irqsave(&slots, flags);
	__xa_set_mark(&slots, index, FREED);
	xa_unlock_irqrestore(&slots, flags);
	queue_delayed_work(nm_swap_workers, &trim_work, TRIM_DELAY);
}

/* Puts up to a batch of slots, from *@index on, and returns how many. */
static long put_some_slots(unsigned long *index, xa_mark_t mark)
{
	long count = 0;

	lockdep_assert_held(&nm_swap_lock);
	for (; count < TRIM_BATCH && xa_find(&slots, index, ULONG_MAX, mark);
	     count++)
		nm_slot_put(xa_erase_irq(&slots, *index));
	return count;
}

/* Puts all the slots that have @mark. */
static void put_slots(xa_mark_t mark)
{
	unsigned long index = 0;
	long count;

	do {
		mutex_lock(&nm_swap_lock);
		count = put_some_slots(&index, mark);
		mutex_unlock(&nm_swap_lock);
		nm_count_machine(NM_swap_stored, -count);
		cond_resched();
	} while (count == TRIM_BATCH);
}

static void trim(struct work_struct *work)
{
	put_slots(FREED);
}

/* The top cgroup is never freed, and not every kernel exports it. */
static struct mem_cgroup *top_cgroup(void)
{
	struct mem_cgroup *ours = get_mem_cgroup_from_mm(current->mm);
	struct mem_cgroup *top = ours;

	while (top && parent_mem_cgroup(top))
		top = parent_mem_cgroup(top);
	mem_cgroup_put(ours);
	return top;
}

int nm_table_open(void)
{
	nm_swap_memcg = top_cgroup();
	nm_swap_workers = alloc_workqueue(
		"netmalloc-swap", WQ_UNBOUND | WQ_MEM_RECLAIM | WQ_HIGHPRI, 0);
	if (!nm_swap_workers)
		return -ENOMEM;
	nm_swap_pool = nm_pool_new(&pool_counters, NULL);
	owner = nm_swap_pool ? nm_owner_new(nm_swap_pool) : NULL;
	if (owner)
		return 0;
	if (nm_swap_pool)
		nm_pool_free(nm_swap_pool);
	destroy_workqueue(nm_swap_workers);
	return -ENOMEM;
}

/* No transfer is in flight. */
void nm_table_close(void)
{
	cancel_delayed_work_sync(&trim_work);
	destroy_workqueue(nm_swap_workers);
	put_slots(XA_PRESENT);
	nm_owner_retire(owner);
	nm_pool_free(nm_swap_pool);
}
