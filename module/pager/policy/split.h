/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The splitting policy: how much of a budget may the compressed pool take from
 * the window? Plain C with no locking, which also builds in user space.
 *
 * The budget is divided into NM_STEPS equal steps.
 */
#ifndef NM_SPLIT_H
#define NM_SPLIT_H

#include <linux/types.h>

#define NM_STEPS 16
#define NM_LEAST_SHARE 1
#define NM_MOST_SHARE 14

enum nm_side {
	NM_WINDOW,
	NM_POOL,
	NM_SIDES
};

/* What happened since the last decision. */
struct nm_evidence {
	/* The time that a side's first, second, ... further step would save. */
	u64 saving_ns[NM_SIDES][NM_STEPS];
	u64 step_cost_ns; /* the time that it takes to move one step */
	unsigned int pool_steps; /* how many steps the pool takes now */
};

/* The policy's state. It starts with NM_MOST_SHARE and no credit. */
struct nm_split {
	unsigned int share; /* how many steps the pool may take */
	/* What giving a side one, two, ... more steps would have gained. */
	u64 credit_ns[NM_SIDES][NM_STEPS];
};

void nm_split_step(struct nm_split *split, const struct nm_evidence *evidence);

#endif
