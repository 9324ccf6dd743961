/* SPDX-License-Identifier: GPL-2.0 */
/* What the OOM killer must know of a pager. None of it needs pager->lock. */
#ifndef NM_OOM_H
#define NM_OOM_H

#include <linux/types.h>

struct nm_pager;

struct nm_oom {
	struct list_head census;
	atomic_long_t burden; /* what we have added to the mm's swap entries */
	unsigned long dying_since;
	bool emptied; /* it is doomed, and its memory is free */
};

bool nm_oom_prepare(void);
void nm_oom_enrol(struct nm_pager *pager);
void nm_oom_withdraw(struct nm_pager *pager);
void nm_oom_show_burden(struct nm_pager *pager);
bool nm_oom_pending(struct nm_pager *pager);
void nm_oom_reap(struct nm_pager *pager);

#endif
