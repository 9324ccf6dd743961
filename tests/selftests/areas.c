// SPDX-License-Identifier: MIT
/* Areas and regions, as a program sees them. */
#include "far.h"
#include "selftest.h"

TEST(regions_split_and_merge)
{
	char *a = netmalloc(1000), *b = netmalloc(1000), *c = netmalloc(1000);

	ASSERT_EQ(a + 1008, b);
	ASSERT_EQ(b + 1008, c);
	ASSERT_EQ(0, netfree(a));
	ASSERT_EQ(0, netfree(b));
	ASSERT_EQ(a, netmalloc(2016));
	ASSERT_EQ(1U, stats().areas);
}

TEST(an_area_grows_in_place_and_goes_when_empty)
{
	char *regions[200];

	for (size_t i = 0; i < ARRAY_SIZE(regions); i++)
		regions[i] = netmalloc(50000);
	/* The first may have landed in a gap between libraries. */
	ASSERT_LE(stats().areas, 3U);
	for (size_t i = 0; i < ARRAY_SIZE(regions); i++) {
		ASSERT_TRUE(is_mapped(regions[i]));
		ASSERT_EQ(0, netfree(regions[i]));
	}
	ASSERT_EQ(0U, stats().areas);
	for (size_t i = 0; i < ARRAY_SIZE(regions); i++)
		ASSERT_FALSE(is_mapped(regions[i]));
}

TEST(allocating_and_freeing_move_no_pages)
{
	char *a = far_filled(1000, 1), *b = far_filled(50 * PAGE, 2);
	struct netmalloc_stats before;

	b[0] = 1;
	before = stats();
	ASSERT_EQ(0, netfree(netmalloc(1000)));
	ASSERT_EQ(0, netfree(b));
	ASSERT_EQ(before.pages_in, stats().pages_in);
	ASSERT_EQ(before.pages_out, stats().pages_out);
	ASSERT_EQ(1U, stats().stored);
	ASSERT_TRUE(eventually(machine_counter("store_pages") == 1));
	ASSERT_TRUE(keeps(a, 1000, 1));
}

TEST(a_page_goes_with_its_last_region)
{
	char *a = netmalloc(2048), *b = netmalloc(2048), *other = netmalloc(64);

	fill(a, 2048, 1);
	fill(b, 2048, 2);
	evict(a, PAGE);
	netfree(a);
	ASSERT_TRUE(keeps(b, 2048, 2));
	netfree(b);
	ASSERT_EQ(0U, stats().stored + stats().resident);
	netfree(other);
}

static void *churn(void *number)
{
	uint64_t seed = (uintptr_t)number << 32, sizes[8] = { 0 };
	char *slots[8] = { 0 };

	for (int round = 0; round < 150; round++) {
		uint64_t i = below(&seed, 8),
			 mark = (uintptr_t)number * 8 + i + 1;

		if (!holds(slots[i], sizes[i], mark) || netfree(slots[i]))
			return "wrong";
		sizes[i] = 8 * below(&seed, 1200);
		slots[i] = netmalloc(below(&seed, 10) ? sizes[i] : MIB);
		fill(slots[i], sizes[i], mark);
	}
	for (int i = 0; i < 8; i++)
		netfree(slots[i]);
	return NULL;
}

TEST(threads_allocate_side_by_side)
{
	ASSERT_EQ(0, run_threads(6, churn));
	ASSERT_EQ(0U, stats().areas + stats().stored + stats().resident);
}

TEST_HARNESS_MAIN
