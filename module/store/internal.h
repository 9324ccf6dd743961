/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of this folder share. store.h lists them. */
#ifndef NM_STORE_INTERNAL_H
#define NM_STORE_INTERNAL_H

#include <linux/mutex.h>
#include <linux/xarray.h>

#include "store.h"

/* extent.c */

struct nm_owner {
	u32 number;
	struct rcu_head rcu;
	struct list_head trim_link; /* guarded by trim_lock */
	struct mutex lock; /* guards the rest, and its extents' bookkeeping */
	struct xarray extents; /* by page number / NM_SLOTS */
	bool retired; /* It gets no more extents. */
	bool wrote;
};

int nm_extents_init(void);
void nm_extents_exit(void);

/* integrity.c */
int nm_integrity_init(bool encrypt);
void nm_integrity_exit(void);
size_t nm_integrity_size(void);

struct page *nm_integrity_generate(struct nm_integrity *integrity,
				   struct page *page, pgoff_t index);
int nm_integrity_verify(const struct nm_integrity *integrity, struct page *page,
			pgoff_t index);

/* local.c and backend.c */

extern const struct storage_ops nm_storage_local;

int nm_store_attach(const struct storage_ops *ops, const char *param);
void nm_store_detach(void);

void nm_store_submit(struct storage_request *request);
void nm_store_perform(const struct storage_ops *ops,
		      struct storage_request *request);

#endif
