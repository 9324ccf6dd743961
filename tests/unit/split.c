// SPDX-License-Identifier: MIT
/* The splitting policy: on any input, and on models of programs. */
#include <string.h>

#include "random.h"
#include "selftest.h"
#include "split.h"

#define TRIALS 50000
#define HIT_NS 5000.0
#define FAULTS 2000 /* in each period, for the models */

static uint64_t seed = 1;
static struct nm_split split = { .share = NM_MOST_SHARE };
static struct nm_evidence evidence;

static uint64_t any_scale(int bits)
{
	return below(&seed, 2ULL << below(&seed, bits));
}

/* The policy keeps its state from one trial to the next. */
static void make_up_evidence(bool for_window, bool for_pool)
{
	for (int step = 0; step < NM_STEPS; step++) {
		evidence.saving_ns[NM_WINDOW][step] = for_window *
						      any_scale(36);
		evidence.saving_ns[NM_POOL][step] = for_pool * any_scale(36);
	}
	evidence.step_cost_ns = any_scale(40);
	evidence.pool_steps = below(&seed, NM_STEPS + 4);
}

TEST(it_stays_within_its_bounds_and_reaches_them)
{
	unsigned int seen = 0;

	for (int i = 0; i < TRIALS; i++) {
		make_up_evidence(true, true);
		nm_split_step(&split, &evidence);
		ASSERT_LE(split.share, NM_MOST_SHARE);
		seen |= 1U << split.share;
	}
	EXPECT_EQ((2U << NM_MOST_SHARE) - (1U << NM_LEAST_SHARE), seen);
}

TEST(it_never_moves_against_the_evidence)
{
	for (int i = 0; i < TRIALS; i++) {
		unsigned int before = 1 + below(&seed, NM_MOST_SHARE);
		bool for_window = below(&seed, 2), for_pool = below(&seed, 2);

		split = (struct nm_split){ .share = before };
		make_up_evidence(for_window, for_pool);
		nm_split_step(&split, &evidence);
		ASSERT_TRUE(for_window || split.share >= before);
		ASSERT_TRUE(for_pool || split.share <= before);
	}
}

TEST(it_moves_when_the_gain_has_paid_for_it)
{
	for (unsigned int steps = 1; steps < NM_MOST_SHARE; steps++) {
		split = (struct nm_split){ .share = NM_MOST_SHARE };
		evidence = (struct nm_evidence){ .step_cost_ns = 1000,
						 .pool_steps = NM_STEPS };
		/* This is a loop that needs so many more steps of window. */
		evidence.saving_ns[NM_WINDOW][steps - 1] = 100;
		for (unsigned int period = 0; period < 10 * steps; period++)
			nm_split_step(&split, &evidence);
		ASSERT_EQ(NM_MOST_SHARE, split.share);
		nm_split_step(&split, &evidence);
		ASSERT_EQ(NM_MOST_SHARE - steps, split.share);
	}
}

/* A program with a hot set and a cold one. Sizes are in steps of the budget. */
struct model {
	double hot, cold, hot_share, ratio, miss_ns;
};

/* The share of all accesses that miss if the hottest @size steps are kept. */
static double beyond(const struct model *model, double size)
{
	if (size < model->hot)
		return 1 - model->hot_share * size / model->hot;
	if (size < model->hot + model->cold)
		return (1 - model->hot_share) *
		       (1 - (size - model->hot) / model->cold);
	return 0;
}

static double window_ns(const struct model *model, double share)
{
	return FAULTS * HIT_NS * beyond(model, NM_STEPS - share);
}

static double pool_ns(const struct model *model, double share)
{
	return FAULTS * model->miss_ns *
	       beyond(model, NM_STEPS - share + share * model->ratio);
}

static double cost_ns(const struct model *model, double share)
{
	return window_ns(model, share) + pool_ns(model, share);
}

static void observe(const struct model *model)
{
	evidence.pool_steps = split.share;
	evidence.step_cost_ns = (u64)(20 * model->ratio * model->miss_ns);
	for (int step = 0; step < NM_STEPS; step++) {
		double down = (double)split.share - step,
		       up = split.share + step;

		evidence.saving_ns[NM_WINDOW][step] =
			(u64)(window_ns(model, down) -
			      window_ns(model, down - 1));
		evidence.saving_ns[NM_POOL][step] =
			(u64)(pool_ns(model, up) - pool_ns(model, up + 1));
	}
}

/* It must also come back from the split that suited the previous model. */
TEST(it_stays_near_the_best_split_of_a_model)
{
	double excess = 0;

	for (int i = 0; i < 300; i++) {
		struct model model = { 1 + (double)below(&seed, 14),
				       20 + (double)below(&seed, 200),
				       0.5 + (double)below(&seed, 50) / 100,
				       2 + (double)below(&seed, 4),
				       HIT_NS *
					       (double)(2 << below(&seed, 6)) };
		double best_ns = cost_ns(&model, NM_LEAST_SHARE), total_ns = 0;

		for (int share = NM_LEAST_SHARE; share <= NM_MOST_SHARE;
		     share++)
			if (cost_ns(&model, share) < best_ns)
				best_ns = cost_ns(&model, share);
		for (int period = 0; period < 2000; period++) {
			observe(&model);
			nm_split_step(&split, &evidence);
			total_ns += cost_ns(&model, split.share);
		}
		/* It finds out that a move was wrong only by paying for it. */
		ASSERT_LT(total_ns / 2000, 2 * best_ns);
		excess += total_ns / 2000 / best_ns - 1;
	}
	EXPECT_LT((int)(100 * excess / 300), 5);
}

TEST_HARNESS_MAIN
