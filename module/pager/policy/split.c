// SPDX-License-Identifier: GPL-2.0
/*
 * A larger window saves faults, and a larger pool saves trips to the store. The
 * pool starts with nearly all of the budget as its share, since it takes only
 * what it needs, and the window has the rest.
 *
 * Each possible move earns credit: the time that it would have saved one side,
 * less the time that it would have cost the other. We make a move once its
 * credit would pay for it. Moves of several steps compete too, by their credit
 * for each step, because a loop gains nothing until all of it fits.
 */
#include <linux/minmax.h>
#include <linux/string.h>

#include "split.h"

/* Returns the share that results from giving @side so many more steps, or 0. */
static unsigned int share_after(const struct nm_split *split,
				const struct nm_evidence *evidence,
				enum nm_side side, unsigned int steps)
{
	unsigned int used = min(split->share, evidence->pool_steps);

	if (side == NM_POOL)
		return split->share + steps <= NM_MOST_SHARE ?
			       split->share + steps :
			       0;
	return used >= NM_LEAST_SHARE + steps ? used - steps : 0;
}

void nm_split_step(struct nm_split *split, const struct nm_evidence *evidence)
{
	u64 gain_ns, loss_ns, *credit_ns, best_ns = evidence->step_cost_ns;
	unsigned int steps, share, best_share = 0;
	enum nm_side side;

	for (side = NM_WINDOW; side < NM_SIDES; side++) {
		gain_ns = 0;
		for (steps = 1; steps <= NM_STEPS; steps++) {
			credit_ns = &split->credit_ns[side][steps - 1];
			share = share_after(split, evidence, side, steps);
			gain_ns += evidence->saving_ns[side][steps - 1];
			/* A side's last steps are worth as much as its next. */
			loss_ns = steps * evidence->saving_ns[!side][0];

			*credit_ns += gain_ns;
			*credit_ns -= share ? min(*credit_ns, loss_ns) :
					      *credit_ns;
			if (*credit_ns / steps > best_ns) {
				best_ns = *credit_ns / steps;
				best_share = share;
			}
		}
	}
	if (!best_share)
		return;
	split->share = best_share;
	memset(split->credit_ns, 0, sizeof(split->credit_ns));
}
