// SPDX-License-Identifier: MIT
/* The prefetch policy on made-up traces, with an unbounded window. */
#include "prefetch.h"
#include "random.h"
#include "selftest.h"

#define PAGES (1L << 20)

static struct nm_prefetcher state;
static bool local[PAGES], mapped[PAGES];
static long faults, misses, fetched;

static bool exists(long page)
{
	return page > 0 && page < PAGES;
}

static void touch(long page)
{
	struct nm_plan plan;
	bool was_local = local[page];

	if (mapped[page])
		return;
	faults++;
	misses += !was_local;
	local[page] = mapped[page] = true;
	if (!nm_prefetch_plan(&state, page, was_local, false, 512, &plan))
		return;
	for (long i = 1; i <= plan.map && exists(page + i * plan.stride); i++)
		mapped[page + i * plan.stride] |= local[page + i * plan.stride];
	for (long i = 0; i < plan.count && exists(plan.first + i * plan.stride);
	     i++) {
		fetched += !local[plan.first + i * plan.stride];
		local[plan.first + i * plan.stride] = true;
	}
	nm_prefetch_issued(&plan, plan.count);
}

TEST(any_constant_stride_is_found)
{
	static const long strides[] = { 1, -1, 2, -5, 17, -200 };

	for (int s = 0; s < 6; s++) {
		memset(local, 0, sizeof(local));
		memset(mapped, 0, sizeof(mapped));
		misses = 0;
		for (long i = 0; i < 2000; i++)
			touch(PAGES / 2 + i * strides[s]);
		EXPECT_LE(misses, 4);
	}
}

TEST(laps_that_start_side_by_side_keep_their_stride)
{
	for (long lap = 0; lap < 4; lap++) {
		memset(local, 0, sizeof(local));
		memset(mapped, 0, sizeof(mapped));
		for (long i = 0; i < 2000; i++)
			touch(1 + lap + 5 * i);
	}
	EXPECT_LE(fetched, 4 * (2000 + 2 * NM_MAX_DEPTH));
}

TEST(interleaved_streams_and_noise)
{
	uint64_t seed = 1;

	for (long i = 0; i < 4000; i++) {
		touch(1000 + i);
		touch(90000 - 3 * i);
		if (i % 2)
			touch(200000 + (long)below(&seed, 800000));
	}
	EXPECT_LE(misses, 2000 + 10);
}

static void read_side_by_side(long columns, long unevenness)
{
	memset(local, 0, sizeof(local));
	memset(mapped, 0, sizeof(mapped));
	faults = misses = fetched = 0;
	for (long row = 0; row < 2000; row++)
		for (long i = 0; i < columns; i++)
			touch(1 + 6000 * i + unevenness * i * i + row);
}

TEST(many_columns_side_by_side_are_read_ahead)
{
	for (long columns = 2; columns <= 64; columns++) {
		for (long unevenness = 0; unevenness <= 7; unevenness += 7) {
			read_side_by_side(columns, unevenness);
			EXPECT_LE(misses, 10 * columns);
			EXPECT_LE(faults, (100 + 8 * columns) * columns);
			EXPECT_LE(fetched, (2000 + 2 * NM_MAX_DEPTH) * columns);
		}
	}
}

TEST(random_access_fetches_little)
{
	uint64_t seed = 2;

	/* The streams that these leave behind must not adopt stray faults. */
	for (long i = 0; i < 4000; i++)
		touch(1 + i % 4 * 900 + i / 8);
	misses = fetched = 0;
	for (long i = 0; i < 100000; i++) {
		long page = 1 + (long)below(&seed, 4096);

		local[page] = mapped[page] = false;
		touch(page);
		if (i % 64 == 0)
			memset(local, 0, 8192);
	}
	EXPECT_LT(fetched, misses / 100);
}

TEST_HARNESS_MAIN
