// SPDX-License-Identifier: MIT
/*
 * A program that just fits never waits, and with a few pages less it may do
 * little else. No size gives the wanted share of waiting, so the sizer meets
 * that goal on average. Elapsed time earns credit, and waiting spends it. The
 * window gives up only as many pages as the credit would pay to fetch again.
 */
#include "sizer.h"

/* Credit builds up, and a debt is remembered, for at most so many periods. */
#define MAX_CREDIT 20
#define MAX_DEBT 60
#define LEAST_WAIT_NS 20000
#define FIRST_WAIT_NS 200000

static __s64 clamp_s64(__s64 value, __s64 low, __s64 high)
{
	if (value < low)
		value = low;
	return value < high ? value : high;
}

/* The program may need some more pages before the next step. */
static __s64 with_margin(const struct nm_goal *goal, __s64 used)
{
	return used + used / 16 + (__s64)goal->least / 4 + 1;
}

/*
 * The window grows by at most a quarter of what is used. Pages arrive no faster
 * than that, so the size cannot run away.
 */
static __s64 grown(const struct nm_goal *goal, __s64 used, __s64 excess_ns,
		   __s64 elapsed_ns)
{
	__s64 thousandths = 1000 * excess_ns / elapsed_ns;

	return with_margin(goal, used) + used * thousandths / 4000;
}

static __s64 shrunk(const struct nm_sizer *sizer, const struct nm_goal *goal,
		    __s64 used)
{
	__s64 size = (__s64)sizer->size;
	__s64 unused = clamp_s64(size - with_margin(goal, used), 0, size);
	__s64 cost_ns = clamp_s64((__s64)sizer->wait_ns ?: FIRST_WAIT_NS,
				  LEAST_WAIT_NS, NM_SIZER_PERIOD_NS);
	__s64 affordable = (sizer->credit_ns + cost_ns - 1) / cost_ns;

	return size - (unused + 3) / 4 -
	       clamp_s64(affordable, 0, size / 16 + 1);
}

struct nm_sizer nm_sizer_step(struct nm_sizer sizer, const struct nm_goal *goal,
			      const struct nm_period *period)
{
	__s64 usual_ns = NM_SIZER_PERIOD_NS * goal->wait_ppm / NM_MILLION;
	__s64 elapsed_ns = clamp_s64((__s64)period->elapsed_ns, 1,
				     MAX_DEBT * NM_SIZER_PERIOD_NS);
	__s64 waited_ns = clamp_s64((__s64)period->waited_ns, 0, elapsed_ns);
	__s64 excess_ns = waited_ns - elapsed_ns * goal->wait_ppm / NM_MILLION;
	__s64 size = (__s64)sizer.size, used = (__s64)period->used;

	sizer.credit_ns = clamp_s64(sizer.credit_ns - excess_ns,
				    -MAX_DEBT * usual_ns,
				    MAX_CREDIT * usual_ns);
	if (period->waits)
		sizer.wait_ns = (sizer.wait_ns + waited_ns / period->waits) / 2;
	if (excess_ns <= 0)
		size = shrunk(&sizer, goal, used);
	else if (sizer.credit_ns < 0)
		size = clamp_s64(grown(goal, used, excess_ns, elapsed_ns), size,
				 (__s64)goal->most);
	sizer.size = clamp_s64(size, (__s64)goal->least, (__s64)goal->most);
	return sizer;
}
