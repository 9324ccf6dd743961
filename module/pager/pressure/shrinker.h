/* SPDX-License-Identifier: GPL-2.0 */
/* Gives pages back when a node or a cgroup is short of memory. */
#ifndef NM_SHRINKER_H
#define NM_SHRINKER_H

#include <linux/types.h>

struct nm_pager;

/* What the shrinker has asked a pager for. */
struct nm_shrink_request {
	long pages; /* 0 if there is no request */
	long evictions; /* the pager's count at that time */
	unsigned long deadline;
};

/* A pager's part in one NUMA node. */
struct nm_share {
	long frames;
	long searched; /* frames looked at since one of these was found */
	atomic_long_t owed; /* to the shrinker; needs no lock */
	struct nm_shrink_request unfinished; /* only a hint, so not guarded */
	struct nm_shrink_handle *handle;
};

int nm_shrinker_init(void);
void nm_shrinker_exit(void);
bool nm_shrinker_enrolled(struct nm_pager *pager);
void nm_shrinker_enrol(struct nm_pager *pager);
void nm_shrinker_withdraw(struct nm_pager *pager);
void nm_shrinker_outwait(struct nm_pager *pager);
bool nm_shrinker_pay(struct nm_pager *pager);

#endif
