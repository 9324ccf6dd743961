/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of this folder share. store.h lists them. */
#ifndef NM_STORE_INTERNAL_H
#define NM_STORE_INTERNAL_H

#include <linux/mutex.h>
#include <linux/xarray.h>

#include "store.h"

struct nm_family {
	refcount_t refs; /* one for each pool and owner */
	struct rcu_head rcu;
	struct mutex lock; /* guards its pools, owners, extents and slots */
	struct list_head pools; /* those that can inherit, oldest first */
};

struct nm_owner {
	u32 number;
	struct nm_family *family;
	struct list_head trim_link; /* guarded by trim_lock */
	struct xarray extents; /* by page number / NM_SLOTS */
	struct xarray objects; /* by page number; see pool.c */
	bool retired; /* It gets no more extents. */
	bool wrote;
};

static inline struct nm_family *nm_slot_family(struct nm_slot *slot)
{
	return nm_slot_extent(slot)->owner->family;
}

/*
 * Whoever takes the lock next may free the family, while we are still touching
 * its mutex. So unlocking is an RCU read section, and the family is freed after
 * a grace period.
 */
static inline void nm_family_unlock(struct nm_family *family)
{
	rcu_read_lock();
	mutex_unlock(&family->lock);
	rcu_read_unlock();
}

static inline void nm_family_put(struct nm_family *family)
{
	if (refcount_dec_and_test(&family->refs))
		kfree_rcu(family, rcu);
}

/* extent.c */
int nm_extents_init(void);
void nm_extents_exit(void);
void nm_slots_set_present(struct nm_slot **slots, unsigned int count);

/* pool.c */
extern const struct storage_ops nm_storage_local;

int nm_pools_init(void);
void nm_pools_exit(void);
int nm_pool_store(struct nm_transfer *transfer, unsigned int n, void *buffer);
void nm_pool_invalidate(struct nm_slot *slot);

/* sizeclass.c */
void *nm_class_push(struct nm_size_class *class, size_t size);
void *nm_class_last(struct nm_size_class *class, size_t size);
void nm_class_pop(struct nm_size_class *class, size_t size);
void nm_object_read(void *object, size_t offset, void *buffer, size_t size);
void nm_object_write(void *object, size_t offset, const void *buffer,
		     size_t size);
void nm_object_copy(void *to, void *from, size_t size);

/* integrity.c */
int nm_integrity_init(bool encrypt);
void nm_integrity_exit(void);
size_t nm_integrity_size(void);
void nm_slot_set_checksum(struct nm_slot *slot, struct page *page);
int nm_slot_encrypt(struct nm_slot *slot, struct page *page, struct page *out);
int nm_slot_verify(struct nm_slot *slot, struct page *page);

/* bounce.c */
int nm_bounce_init(void);
void nm_bounce_exit(void);
void nm_bounce_submit(struct nm_transfer *transfer);
void nm_bounce_end(struct nm_transfer *transfer);

/* wait.c */
int nm_signals_init(void);
void nm_signals_exit(void);

/* backend.c */
int nm_store_attach(const struct storage_ops *ops, const char *param);
void nm_store_detach(void);
void nm_store_submit(struct storage_request *request);

#endif
