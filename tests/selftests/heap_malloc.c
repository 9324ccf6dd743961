// SPDX-License-Identifier: MIT
/* libnetmalloc-heap, preloaded by "netmalloc run". */
#include <linux/seccomp.h>
#include <malloc.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "far.h"
#include "selftest.h"

static bool is_far(void *ptr)
{
	return ptr && !netmalloc_advise(ptr, 1, NETMALLOC_EVICT);
}

static char *early;

static void allocate_early(void)
{
	early = malloc(104);
	fill(early, 104, 1);
}

/* This runs before any constructor, even libc's. */
static void (*hook)(void)
	__attribute__((section(".preinit_array"), used)) = allocate_early;

TEST(allocation_before_the_constructor)
{
	ASSERT_TRUE(is_far(early));
	ASSERT_TRUE(holds(early, 104, 1));
	ASSERT_LE(netmalloc_get_window(), 64);
	free(early);
}

TEST(the_whole_family_is_far)
{
	void *aligned = NULL;
	int error = posix_memalign(&aligned, 64, 1);
	void *all[] = { malloc(1),	  calloc(1, 1),
			realloc(NULL, 1), reallocarray(NULL, 1, 1),
			memalign(64, 1),  aligned_alloc(64, 64),
			valloc(1),	  pvalloc(1),
			strdup("libc"),	  malloc(9 * MIB),
			aligned };

	ASSERT_EQ(0, error);
	for (size_t i = 0; i < ARRAY_SIZE(all); i++) {
		ASSERT_TRUE(is_far(all[i]));
		ASSERT_EQ(0U, (uintptr_t)all[i] % 16);
		free(all[i]);
	}
}

TEST(edges_are_those_of_glibc)
{
	char *a = malloc(0), *b = malloc(0), *kept = malloc(104); /* NOLINT */
	void *untouched = &a;

	ASSERT_TRUE(a && b && a != b && !(((uintptr_t)a | (uintptr_t)b) % 16));
	ASSERT_EQ(NULL, realloc(a, 0));
	ASSERT_FAILS(malloc(-1), NULL, ENOMEM);
	ASSERT_FAILS(malloc(1UL << 46), NULL, ENOMEM);
	ASSERT_FAILS(calloc(1UL << 32, 1UL << 32), NULL, ENOMEM);
	ASSERT_FAILS(reallocarray(NULL, 1UL << 32, 1UL << 32), NULL, ENOMEM);
	ASSERT_FAILS(pvalloc(-1), NULL, ENOMEM);
	ASSERT_FAILS(memalign(-1, 1), NULL, EINVAL);
	ASSERT_FAILS(memalign(1UL << 63, 1), NULL, ENOMEM);
	ASSERT_EQ(0U, (uintptr_t)memalign(3000, 1) % 4096);
	ASSERT_EQ(0U, (uintptr_t)aligned_alloc(32 * MIB, 1) % (32 * MIB));
	ASSERT_EQ(EINVAL, posix_memalign(&untouched, 4, 1));
	ASSERT_EQ(EINVAL, posix_memalign(&untouched, 48, 1));
	ASSERT_EQ(ENOMEM, posix_memalign(&untouched, 64, -1));
	ASSERT_EQ((void *)&a, untouched);
	ASSERT_EQ(0U, malloc_usable_size(NULL));
	ASSERT_GE(malloc_usable_size(pvalloc(1)), 4096U);

	fill(kept, 104, 1);
	ASSERT_FAILS(realloc(kept, 1UL << 46), NULL, ENOMEM);
	ASSERT_TRUE(holds(realloc(kept, MIB), 104, 1));
	errno = EDOM;
	free(malloc(16 * MIB));
	free(NULL);
	ASSERT_EQ(EDOM, errno);
}

static void small_churn(void)
{
	void *objects[16];

	for (int round = 0; round < 2000; round++) {
		for (int i = 0; i < 16; i++)
			objects[i] = malloc(8 + 40 * i);
		for (int i = 0; i < 16; i++)
			free(objects[i]);
	}
}

static bool churn_in_strict_mode(void)
{
	small_churn();
	must(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT));
	small_churn();
	return syscall(SYS_exit, 0);
}

TEST(small_allocations_make_no_system_call)
{
	ASSERT_EQ(0, outcome(in_child(churn_in_strict_mode())));
}

TEST(malloc_and_free_fetch_nothing_and_freed_memory_leaves)
{
	static char *objects[3000];
	__u64 fetched;

	for (size_t i = 0; i < ARRAY_SIZE(objects); i++)
		fill(objects[i] = malloc(2048), 2048, 1);
	ASSERT_GT(stats().stored, 1400U);
	fetched = stats().pages_in;
	for (size_t i = 0; i < ARRAY_SIZE(objects); i++)
		free(objects[i]);
	for (size_t i = 0; i < ARRAY_SIZE(objects); i++)
		free(malloc(i));
	ASSERT_EQ(fetched, stats().pages_in);
	ASSERT_LT(stats().stored, 150U);

	fill(objects[0] = malloc(2 * MIB), 2 * MIB, 1);
	free(objects[0]);
	ASSERT_TRUE(eventually(machine_counter("store_pages") < 150));
}

TEST(calloc_is_zero_and_a_large_one_touches_nothing)
{
	__u64 faults;

	for (size_t size = 8; size < 2 * MIB; size = size * 3 + 8) {
		char *memory = malloc(size);

		fill(memory, size, 1);
		free(memory);
		faults = stats().faults;
		memory = calloc(size, 1);
		ASSERT_TRUE(size < 16 * PAGE || faults == stats().faults);
		ASSERT_TRUE(holds(memory, size, 0));
		free(memory);
	}
	faults = stats().faults;
	ASSERT_NE(NULL, calloc(256, MIB));
	ASSERT_EQ(faults, stats().faults);
}

static volatile bool stop;

static bool use_heap(uint64_t seed)
{
	size_t size = 8 << seed % 14;
	char *memory = malloc(size);
	bool right;

	fill(memory, size, seed);
	right = is_far(memory) && holds(memory, size, seed);
	free(memory);
	return right;
}

static void *allocate_or_fork(void *number)
{
	bool right = true;

	for (uint64_t seed = 1; number && !stop && right; seed++)
		right = use_heap(seed);
	for (int i = 1; !number && i <= 14 && right; i++)
		right = !outcome(in_child(use_heap(i)));
	stop = true;
	return right ? NULL : "wrong";
}

TEST(fork_while_other_threads_allocate)
{
	ASSERT_EQ(0, run_threads(4, allocate_or_fork));
}

TEST(closing_every_descriptor)
{
	ASSERT_EQ(0,
		  outcome(in_child(!close_range(0, ~0U, 0) && use_heap(13) &&
				   is_far(malloc(100 * MIB)) && dup(0) == -1 &&
				   memfd_create("first", 0) == 0)));
}

TEST_HARNESS_MAIN
