// SPDX-License-Identifier: MIT
/* The sizing policy: on any input, and on a model of a program. */
#include <stdbool.h>

#include "random.h"
#include "selftest.h"
#include "sizer.h"

#define PERIOD NM_SIZER_PERIOD_NS
#define TRIALS 200000

static uint64_t seed = 1;
static struct nm_goal goal;
static struct nm_sizer sizer;
static struct nm_period period;

static uint64_t any_scale(int bits)
{
	return below(&seed, 2ULL << below(&seed, bits));
}

/* The sizer keeps its memories from one trial to the next. */
static void make_up_a_step(void)
{
	goal.wait_ppm = 1 + below(&seed, NM_MILLION - 1);
	goal.least = 1 + any_scale(12);
	goal.most = goal.least + any_scale(40);
	sizer.size = goal.least + below(&seed, goal.most - goal.least + 1);
	period = (struct nm_period){ any_scale(44), any_scale(44),
				     any_scale(20), any_scale(40) };
}

TEST(it_stays_within_its_bounds)
{
	for (int i = 0; i < TRIALS; i++) {
		make_up_a_step();
		sizer = nm_sizer_step(sizer, &goal, &period);
		ASSERT_TRUE(goal.least <= sizer.size &&
			    sizer.size <= goal.most);
	}
}

TEST(it_never_moves_the_wrong_way)
{
	for (int i = 0; i < TRIALS; i++) {
		uint64_t before, allowed = PERIOD;

		make_up_a_step();
		allowed = allowed * goal.wait_ppm / NM_MILLION;
		period.elapsed_ns = PERIOD;
		period.waited_ns %= PERIOD;
		before = sizer.size;
		sizer = nm_sizer_step(sizer, &goal, &period);
		ASSERT_TRUE(period.waited_ns > allowed ? sizer.size >= before :
							 sizer.size <= before);
	}
}

/* It reads a hot set at random. Cold pages leave the window first. */
struct program {
	double hot, local_hot, local_cold, wait_ns;
};

#define READ_NS 1000.0

static void run_a_period(struct program *self)
{
	double size = (double)sizer.size, waits = 0;

	for (int slice = 0; slice < 100; slice++) {
		double misses = 1 - self->local_hot / self->hot;
		double fetched = misses * PERIOD / 100 /
				 (READ_NS + misses * self->wait_ns);

		if (fetched > self->hot - self->local_hot)
			fetched = self->hot - self->local_hot;
		waits += fetched;
		self->local_hot += fetched;
		if (self->local_hot > size)
			self->local_hot = size;
		if (self->local_cold > size - self->local_hot)
			self->local_cold = size - self->local_hot;
	}
	period = (struct nm_period){
		PERIOD, (uint64_t)(waits * self->wait_ns), (uint64_t)waits,
		(uint64_t)(self->local_hot + self->local_cold)
	};
	sizer = nm_sizer_step(sizer, &goal, &period);
}

/* After two minutes it is judged for one more. */
static bool settles(struct program *self)
{
	double sizes = 0, waited_ns = 0, share;

	for (int i = -1200; i < 600; i++) {
		run_a_period(self);
		sizes += i < 0 ? 0 : (double)sizer.size / 600 / self->hot;
		waited_ns += i < 0 ? 0 : (double)period.waited_ns;
	}
	share = waited_ns / 600 / PERIOD * NM_MILLION / goal.wait_ppm;
	printf("# %.0f hot pages, %.0f ns, goal %u: size %.2f, share %.2f\n",
	       self->hot, self->wait_ns, goal.wait_ppm, sizes, share);
	return sizes > 0.9 && sizes < 1.5 && share > 0.5 && share < 2;
}

TEST(it_finds_a_hot_set_and_follows_it)
{
	for (int i = 0; i < 100; i++) {
		double hot = 2000 + (double)below(&seed, 10000);
		struct program self = { hot, hot, 4 * hot,
					30000 + (double)below(&seed, 500000) };

		goal = (struct nm_goal){ 20000 + below(&seed, 180000), 256,
					 1 << 20 };
		sizer = (struct nm_sizer){ .size = goal.most };
		EXPECT_TRUE(settles(&self));
		self.local_cold += self.local_hot;
		self.local_hot = 0;
		EXPECT_TRUE(settles(&self));
	}
}

TEST_HARNESS_MAIN
