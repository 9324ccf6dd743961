/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The record of what the store holds.
 *
 * An owner is a number under which pages are stored. An extent describes 64
 * consecutive pages of one owner, a slot each. A slot is held by the address
 * spaces whose page it is, several after a fork, and by transfers in flight.
 * It is written only by a sole holder; anyone else must move to a new owner.
 * So a slot never has two writes in flight, nor a write and a read.
 */
#ifndef NM_EXTENT_H
#define NM_EXTENT_H

#include <linux/mutex.h>
#include <linux/xarray.h>

#include "seal.h"

#define NM_SLOTS BITS_PER_LONG

struct nm_owner {
	u32 number;
	struct rcu_head rcu;
	struct list_head untidy; /* guarded by sweep_lock */
	struct mutex lock; /* guards the rest, and its extents' bookkeeping */
	struct xarray extents; /* by page number / NM_SLOTS */
	bool retired; /* no address space will write to it again */
	bool wrote;
};

struct nm_extent {
	struct nm_owner *owner;
	unsigned long held; /* slots that have holders */
	unsigned long present; /* slots that the store may have a page for */
	unsigned long filled; /* slots that are one word, kept in seal->sum */
	u32 holders[NM_SLOTS];
	u16 evicted_at[NM_SLOTS]; /* a hint for the policy; not guarded */
	u64 seals[]; /* a holder may read its slot's without the lock */
};

static inline struct nm_seal *nm_slot_seal(struct nm_extent *extent,
					   pgoff_t index)
{
	return (void *)extent->seals + index % NM_SLOTS * nm_seal_size();
}

static inline bool nm_slot_filled(const struct nm_extent *extent, pgoff_t index)
{
	return test_bit(index % NM_SLOTS, &extent->filled);
}

int nm_extents_init(void);
void nm_extents_exit(void);

struct nm_owner *nm_owner_new(void);
void nm_owner_retire(struct nm_owner *owner);

struct nm_extent *nm_slot_claim(struct nm_owner *owner, pgoff_t index,
				struct nm_extent *held, const u64 *fill);
void nm_slot_get(struct nm_extent *extent, pgoff_t index);
void nm_slot_put(struct nm_extent *extent, pgoff_t index);

#endif
