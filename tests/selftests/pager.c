// SPDX-License-Identifier: MIT
/* The window, and what crosses the network. */
#include <fcntl.h>
#include <sys/ioctl.h>

#include "far.h"
#include "selftest.h"

TEST(the_window_bounds_what_is_local)
{
	long size = 300 * PAGE;
	char *memory = netmalloc(size);

	fill(memory, size, 1);
	ASSERT_TRUE(holds(memory, size, 1));
	ASSERT_LE(stats().peak_resident, stats().window);
	ASSERT_GE(stats().stored, 300 - stats().window);
}

TEST(a_third_page_evicts_the_older)
{
	volatile char *memory = netmalloc(3 * PAGE);
	unsigned char local[3];

	netmalloc_set_window(2);
	for (int i = 0; i < 3; i++)
		memory[i * PAGE] = 1;
	ASSERT_EQ(1U, stats().pages_out);
	local[0] = memory[PAGE] + memory[2 * PAGE];
	ASSERT_EQ(0U, stats().pages_in);
	ASSERT_EQ(3, local[0] + memory[0]);
	ASSERT_EQ(1U, stats().pages_in);
}

TEST(only_dirty_pages_are_written)
{
	char *memory = far_filled(200 * PAGE, 1);

	ASSERT_EQ(200U, stats().pages_out);
	ASSERT_TRUE(keeps(memory, 200 * PAGE, 1));
	memory[7 * PAGE] ^= 1;
	evict(memory, 200 * PAGE);
	ASSERT_EQ(201U, stats().pages_out);
}

TEST(pages_never_written_cost_no_traffic)
{
	char *memory = netmalloc(500 * PAGE);

	ASSERT_TRUE(keeps(memory, 500 * PAGE, 0));
	ASSERT_EQ(0U, stats().pages_in + stats().pages_out + stats().stored);
}

TEST(a_page_of_one_word_is_recorded_and_not_sent)
{
	uint64_t *words = (void *)far_filled(100 * PAGE, 1);

	for (int i = 0; i < 100 * 512; i++)
		words[i] = 0x0102030405060708UL * (i / 512);
	evict(words, 100 * PAGE);
	ASSERT_EQ(100U, stats().pages_out);
	ASSERT_EQ(100U, stats().filled);
	ASSERT_TRUE(eventually(machine_counter("store_pages") == 0));
	for (int i = 0; i < 100 * 512; i++)
		ASSERT_EQ(0x0102030405060708UL * (i / 512), words[i]);
}

TEST(a_page_that_differs_in_any_one_word_is_sent)
{
	uint64_t *words = netmalloc(512 * PAGE);

	for (long page = 0; page < 512; page++)
		words[page * 512 + page] = 1;
	evict(words, 512 * PAGE);
	ASSERT_EQ(512U, stats().pages_out);
	for (long page = 0; page < 512; page++)
		ASSERT_EQ(1U, words[page * 512 + page]);
}

TEST(a_large_window_works_in_batches)
{
	long pages = 4096;
	char *memory = netmalloc(pages * PAGE);
	struct netmalloc_stats now;

	netmalloc_set_window(1024);
	fill(memory, pages * PAGE, 1);
	ASSERT_TRUE(holds(memory, pages * PAGE, 1));
	now = stats();
	ASSERT_GT(now.pages_out, 8 * now.writes);
	ASSERT_GT(now.pages_in, 8 * now.reads);
	ASSERT_LT(now.faults, 2U * pages / 8);
	ASSERT_LE(now.peak_resident, 1024U);
}

TEST(a_smaller_window_takes_effect_in_the_background)
{
	char *memory = netmalloc(500 * PAGE);

	netmalloc_set_window(1000);
	fill(memory, 500 * PAGE, 1);
	ASSERT_EQ(0U, stats().pages_out);
	netmalloc_set_window(10);
	ASSERT_TRUE(eventually(stats().resident <= 10));
	ASSERT_TRUE(holds(memory, 500 * PAGE, 1));
}

static char *shared;

/* One instruction that needs four pages. */
static void *straddle(void *number)
{
	char *base = shared + (long)number * 8 * PAGE;

	for (uint64_t value = 1; value <= 4; value++) {
		char *from = base + PAGE - 3, *to = base + 5 * PAGE - 5;
		uint64_t copy;

		memcpy(from, &(uint64_t){ mix(value) }, 8);
		evict(base, 8 * PAGE);
		asm volatile("movsq" : "+S"(from), "+D"(to)::"memory");
		memcpy(&copy, to - 8, 8);
		if (copy != mix(value))
			return "wrong";
	}
	return NULL;
}

TEST(one_instruction_gets_all_its_pages)
{
	shared = netmalloc(8 * PAGE);
	ASSERT_EQ(NULL, straddle(0));
	ASSERT_TRUE(eventually(stats().resident <= stats().window));
}

TEST(so_do_those_of_64_threads)
{
	shared = netmalloc(64 * 8 * PAGE);
	ASSERT_EQ(0, run_threads(64, straddle));
	ASSERT_TRUE(eventually(stats().resident <= stats().window));
}

#define COUNTERS 512
#define ROUNDS 12

static void *count_up(void *number)
{
	uint64_t seed = (uintptr_t)number << 32;

	for (int i = 0; i < ROUNDS; i++)
		__atomic_add_fetch((long *)(shared +
					    below(&seed, COUNTERS) * PAGE),
				   1, __ATOMIC_RELAXED);
	return NULL;
}

TEST(the_counters_of_128_threads_are_exact)
{
	static long expected[COUNTERS];

	shared = netmalloc(COUNTERS * PAGE);
	ASSERT_EQ(0, run_threads(128, count_up));
	for (uint64_t thread = 0; thread < 128; thread++)
		for (uint64_t i = 0, seed = thread << 32; i < ROUNDS; i++)
			expected[below(&seed, COUNTERS)]++;
	evict(shared, COUNTERS * PAGE);
	for (int i = 0; i < COUNTERS; i++)
		ASSERT_EQ(expected[i], *(long *)(shared + i * PAGE));
}

static char *thrashed;
static volatile bool thrashing = true;

/* Newer kernels free a page table as soon as MADV_DONTNEED has emptied it. */
static void *read_or_unmap(void *number)
{
	bool right = true;

	while (number && thrashing)
		must(!madvise(thrashed, 4 * MIB, MADV_DONTNEED) &&
		     !usleep(200));
	for (int round = 0; !number && round < 2; round++)
		right &= holds(thrashed, 4 * MIB, 1);
	thrashing = false;
	return right ? NULL : "wrong";
}

TEST(eviction_races_with_the_freeing_of_page_tables)
{
	netmalloc_set_window(256);
	fill(thrashed = netmalloc_aligned(2 * MIB, 4 * MIB), 4 * MIB, 1);
	ASSERT_EQ(0, run_threads(2, read_or_unmap));
}

static int size_itself(__u64 millionths)
{
	int device = open(NETMALLOC_DEVICE, O_RDWR);
	int error = ioctl(device, NETMALLOC_IOC_AUTO_WINDOW, &millionths);

	error = error ? errno : 0;
	close(device);
	return error;
}

TEST(an_idle_window_shrinks_by_itself_until_it_is_set)
{
	char *memory;

	ASSERT_EQ(0, netmalloc_set_window(400));
	memory = netmalloc(400 * PAGE);
	fill(memory, 400 * PAGE, 1);
	ASSERT_EQ(EINVAL, size_itself(1000000));
	ASSERT_EQ(0, size_itself(500000));
	ASSERT_EQ(0, outcome(in_child(holds(memory, PAGE, 1) &&
				      eventually(stats().window == 256))));
	ASSERT_TRUE(
		eventually(stats().window == 256 && stats().resident <= 256));
	ASSERT_EQ(0, netmalloc_set_window(400));
	usleep(300000);
	ASSERT_EQ(400, stats().window);
	ASSERT_TRUE(holds(memory, 400 * PAGE, 1));
}

TEST_HARNESS_MAIN
