// SPDX-License-Identifier: MIT
/* netmalloc_advise(). */
#include "far.h"
#include "selftest.h"

#define SIZE (200 * PAGE)

TEST(bad_advice_is_einval)
{
	char *memory = netmalloc(SIZE);

	ASSERT_FAILS(netmalloc_advise(memory, SIZE, 7), -1, EINVAL);
	ASSERT_FAILS(netmalloc_advise(memory, SIZE, -1), -1, EINVAL);
	ASSERT_FAILS(netmalloc_advise(&memory, 8, NETMALLOC_EVICT), -1, EINVAL);
	ASSERT_FAILS(netmalloc_advise(memory, SIZE + 1, NETMALLOC_DISCARD), -1,
		     EINVAL);
	ASSERT_FAILS(netmalloc_advise(memory, -1, NETMALLOC_DISCARD), -1,
		     EINVAL);
	ASSERT_EQ(0, netmalloc_advise(memory, 0, NETMALLOC_DISCARD));
}

TEST(evict_leaves_nothing_local)
{
	far_filled(SIZE, 1);
	ASSERT_EQ(0U, stats().resident);
	ASSERT_EQ(200U, stats().stored);
}

TEST(willneed_fetches_without_a_fault)
{
	char *memory = far_filled(SIZE, 1);

	netmalloc_set_window(1000);
	ASSERT_EQ(0, netmalloc_advise(memory, SIZE, NETMALLOC_WILLNEED));
	ASSERT_TRUE(eventually(stats().pages_in == 200));
	ASSERT_TRUE(holds(memory, SIZE, 1));
	ASSERT_EQ(200U, stats().pages_in);
}

TEST(discard_takes_only_whole_pages)
{
	char *memory = far_filled(SIZE, 1);

	ASSERT_EQ(0,
		  netmalloc_advise(memory + 8, SIZE - 16, NETMALLOC_DISCARD));
	ASSERT_EQ(2U, stats().stored);
	ASSERT_TRUE(holds(memory, PAGE, 1));
	ASSERT_TRUE(holds_from(memory, PAGE, SIZE - PAGE, 0));
	ASSERT_TRUE(holds_from(memory, SIZE - PAGE, SIZE, 1));
}

#define RACE_SIZE (500 * PAGE)
#define RACE_ROUNDS 60

static volatile char *contested;
static volatile int mapped_round, unmapped_round;

static bool discard_in_turns(void)
{
	bool stale = false;

	for (int round = 1; round <= RACE_ROUNDS; round++) {
		contested[0] = 1;
		/* Dirty entries would be flushed from the TLB without delay. */
		must(!madvise((char *)contested, PAGE, MADV_DONTNEED));
		for (long i = RACE_SIZE - PAGE; i >= 0; i -= PAGE)
			(void)contested[i];
		mapped_round = round;
		for (int i = 0; i < round * round * 20; i++)
			(void)contested[0];
		must(!netmalloc_advise((char *)contested, PAGE,
				       NETMALLOC_DISCARD));
		stale |= contested[0];
		while (unmapped_round != round)
			;
	}
	return stale;
}

static void *race(void *number)
{
	if (number)
		return discard_in_turns() ? number : NULL;
	for (int round = 1; round <= RACE_ROUNDS; round++) {
		while (mapped_round != round)
			;
		must(!madvise((char *)contested, RACE_SIZE, MADV_DONTNEED));
		unmapped_round = round;
	}
	return NULL;
}

TEST(discard_takes_a_page_that_another_thread_is_unmapping)
{
	netmalloc_set_window(1000);
	contested = netmalloc(RACE_SIZE);
	ASSERT_EQ(0, run_threads(2, race));
}

TEST(kept_pages_stay_until_released)
{
	char *kept = far_filled(SIZE, 1), *other = far_filled(3 * SIZE, 2);
	__u64 before;

	ASSERT_FAILS(netmalloc_advise(kept, SIZE, NETMALLOC_KEEP), -1, ENOMEM);
	netmalloc_set_window(250);
	ASSERT_EQ(0, netmalloc_advise(kept, SIZE, NETMALLOC_KEEP));
	ASSERT_TRUE(holds(other, 3 * SIZE, 2) && holds(other, 3 * SIZE, 2));
	evict(other, 3 * SIZE);
	before = stats().pages_in;
	ASSERT_TRUE(holds(kept, SIZE, 1));
	ASSERT_EQ(before, stats().pages_in);
	ASSERT_LE(stats().peak_resident, 250U);

	ASSERT_EQ(0, netmalloc_advise(kept, SIZE, NETMALLOC_NORMAL));
	netmalloc_set_window(10);
	ASSERT_TRUE(eventually(stats().resident <= 10));
}

TEST(pages_that_were_never_touched_can_be_kept)
{
	char *other = far_filled(3 * SIZE, 2), *kept = netmalloc(SIZE);

	netmalloc_set_window(250);
	ASSERT_TRUE(holds(other, 3 * SIZE, 2));
	ASSERT_EQ(0, netmalloc_advise(kept, SIZE, NETMALLOC_KEEP));
	evict(other, 3 * SIZE);
	ASSERT_EQ(SIZE / PAGE, stats().resident);
	ASSERT_LE(stats().peak_resident, 250U);
	ASSERT_TRUE(holds(kept, SIZE, 0));
}

TEST(sequential_and_random_steer_the_read_ahead)
{
	char *memory = far_filled(SIZE, 1);

	netmalloc_set_window(1000);
	ASSERT_EQ(0, netmalloc_advise(memory, SIZE, NETMALLOC_RANDOM));
	ASSERT_EQ(0, outcome(in_child(holds(memory, SIZE, 1) &&
				      !stats().prefetched)));
	ASSERT_TRUE(holds(memory, SIZE, 1));
	ASSERT_EQ(0U, stats().prefetched);

	evict(memory, SIZE);
	ASSERT_EQ(0, netmalloc_advise(memory, SIZE, NETMALLOC_SEQUENTIAL));
	ASSERT_TRUE(holds(memory, 8, 1));
	ASSERT_GE(stats().prefetched, 64U);
}

#define LARGE (128 * MIB)

static char *large, *small;
static volatile bool discarded;

/* Thread 1 wants a whole fault to fall between the first page and the last. */
static void *discard_or_fault(void *number)
{
	const __u64 most = LARGE / PAGE - 100;
	bool between = false;

	if (!number) {
		usleep(100000);
		must(!netmalloc_advise(large, LARGE, NETMALLOC_DISCARD));
		discarded = true;
		return NULL;
	}
	while (!discarded && !between) {
		between = stats().resident < most;
		must(!madvise(small, PAGE, MADV_DONTNEED));
		between &= holds(small, 8, 0) && stats().resident > 100;
	}
	return between ? NULL : "held up";
}

/* It goes on until that has happened, or fails at the time-out. */
TEST(faults_go_on_during_a_large_discard)
{
	large = netmalloc(LARGE);
	small = netmalloc(PAGE);
	netmalloc_set_window(2 * LARGE / PAGE);
	do {
		ASSERT_EQ(0, madvise(large, LARGE, MADV_POPULATE_READ));
		discarded = false;
	} while (run_threads(2, discard_or_fault));
}

TEST_HARNESS_MAIN
