// SPDX-License-Identifier: MIT
/* Under "netmalloc run", programs that lean on glibc find what they expect. */
#include <dlfcn.h>
#include <gnu/lib-names.h>
#include <malloc.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "far.h"
#include "selftest.h"

#define SIZE (128 * PAGE)

static char *filled(size_t size, uint64_t seed)
{
	char *memory = aligned_alloc(PAGE, size);

	must(memory);
	fill(memory, size, seed);
	return memory;
}

static long page_faults(void)
{
	struct rusage usage;

	getrusage(RUSAGE_THREAD, &usage);
	return usage.ru_minflt + usage.ru_majflt;
}

/* Neither other traffic nor an order to evict unmaps it. */
static bool stays(char *memory, size_t size, uint64_t seed)
{
	char *other = filled(SIZE, 9);
	bool right = holds(memory, size, seed) && holds(other, SIZE, 9);
	long before;

	evict(memory, size);
	before = page_faults();
	right &= holds(memory, size, seed) && page_faults() == before;
	free(other);
	return right;
}

static bool leaves(char *memory, size_t size)
{
	__u64 before;

	evict(memory, size);
	before = stats().pages_in;
	for (size_t at = 0; at < size; at += PAGE)
		(void)*(volatile char *)(memory + at);
	return stats().pages_in >= before + size / PAGE;
}

TEST(locked_memory_stays_until_it_is_unlocked)
{
	for (int way = 0; way < 4; way++) {
		char *secret = filled(SIZE, 1);

		ASSERT_EQ(0, way == 0 ? mlock(secret + 1, SIZE - 2) :
			     way == 1 ? mlock2(secret, SIZE, 0) :
			     way == 2 ? mlock2(secret, SIZE, MLOCK_ONFAULT) :
					syscall(SYS_mlock, secret, SIZE));
		ASSERT_TRUE(stays(secret, SIZE, 1));
		ASSERT_FAILS(madvise(secret, PAGE, MADV_DONTNEED), -1, EINVAL);
		ASSERT_EQ(0, munlock(secret + PAGE, SIZE - PAGE));
		ASSERT_TRUE(eventually(stats().resident <= stats().window + 1));
		ASSERT_TRUE(stays(secret, PAGE, 1));
		ASSERT_TRUE(leaves(secret + PAGE, SIZE - PAGE));
		ASSERT_EQ(0, munlockall());
		ASSERT_TRUE(leaves(secret, PAGE));
	}
}

TEST(mlockall_covers_the_present_and_the_future)
{
	char *old = filled(SIZE, 1), *later;
	__u64 sent;

	ASSERT_FAILS(mlockall(0), -1, EINVAL);
	ASSERT_EQ(0, mlockall(MCL_CURRENT | MCL_ONFAULT));
	ASSERT_TRUE(stays(old, SIZE, 1));
	ASSERT_TRUE(leaves(filled(8 * MIB, 2) + 7 * MIB, SIZE));
	ASSERT_EQ(0, mlockall(MCL_FUTURE));
	usleep(300000);
	sent = stats().pages_out;
	later = filled(16 * MIB, 2);
	ASSERT_TRUE(stays(later, 16 * MIB, 2));
	ASSERT_EQ(sent, stats().pages_out);
	ASSERT_EQ(0, munlockall());
	ASSERT_TRUE(leaves(later, SIZE));
}

TEST(locking_obeys_the_limit)
{
	char *memory = filled(3 * SIZE, 1);

	ASSERT_EQ(0, setrlimit(RLIMIT_MEMLOCK,
			       &(struct rlimit){ 2 * SIZE, 2 * SIZE }));
	ASSERT_EQ(0, setuid(1001));
	for (int again = 0; again < 3; again++)
		ASSERT_EQ(0, mlock(memory, SIZE) || mlock(memory + SIZE, SIZE));
	ASSERT_FAILS(mlock(memory + 2 * SIZE, PAGE), -1, ENOMEM);
	ASSERT_TRUE(leaves(memory + 2 * SIZE, SIZE));
	free(memory);
	ASSERT_EQ(0, mlock(filled(2 * SIZE, 2), 2 * SIZE));
}

TEST(a_lock_follows_a_large_object_that_grows)
{
	char *secret = filled(SIZE, 1);

	ASSERT_EQ(0, mlock(secret, SIZE));
	ASSERT_NE(NULL, filled(SIZE, 2));
	secret = realloc(secret, 4 * SIZE);
	ASSERT_TRUE(holds(secret, SIZE, 1));
	fill(secret, 4 * SIZE, 3);
	ASSERT_TRUE(stays(secret, 4 * SIZE, 3));
}

TEST(dontneed_zeroes_and_free_succeeds)
{
	char *memory = filled(SIZE, 1), *shared = far_filled(SIZE, 2);

	ASSERT_FAILS(madvise(memory + 1, PAGE, MADV_DONTNEED), -1, EINVAL);
	ASSERT_EQ(0, madvise(memory, PAGE + 1, MADV_DONTNEED));
	ASSERT_EQ(0, syscall(SYS_madvise, memory + 2 * PAGE, PAGE,
			     MADV_DONTNEED_LOCKED));
	ASSERT_EQ(0, mprotect(memory + 3 * PAGE, PAGE, PROT_READ));
	ASSERT_EQ(0, madvise(memory + 3 * PAGE, PAGE, MADV_DONTNEED));
	ASSERT_TRUE(holds(memory, 4 * PAGE, 0));
	ASSERT_TRUE(holds_from(memory, 4 * PAGE, SIZE, 1));
	ASSERT_EQ(0, madvise(memory + 4 * PAGE, PAGE, MADV_FREE));
	fill(memory + 4 * PAGE, PAGE, 3);
	ASSERT_TRUE(keeps(memory + 4 * PAGE, PAGE, 3));
	/* What netmalloc() itself has returned keeps its contents. */
	ASSERT_EQ(0, madvise(shared, SIZE, MADV_DONTNEED));
	ASSERT_TRUE(holds(shared, SIZE, 2));
}

static bool is_wiped_in_a_child(char *memory)
{
	fill(memory, SIZE, 1);
	return !outcome(in_child(holds(memory, SIZE, 0)));
}

TEST(advice_about_forks)
{
	char *memory = filled(2 * SIZE, 1), *second = memory + SIZE;

	ASSERT_EQ(0, madvise(memory, SIZE, MADV_WIPEONFORK));
	ASSERT_EQ(0, madvise(second, SIZE, MADV_DONTFORK));
	ASSERT_TRUE(is_wiped_in_a_child(memory));
	ASSERT_EQ(0, outcome(in_child(!is_mapped(second) &&
				      is_wiped_in_a_child(memory))));
	ASSERT_EQ(0, madvise(memory, PAGE, MADV_KEEPONFORK));
	ASSERT_EQ(0, madvise(second, PAGE, MADV_DOFORK));
	ASSERT_EQ(0, outcome(in_child(holds(memory, PAGE, 1) &&
				      holds(memory + PAGE, PAGE, 0) &&
				      is_mapped(second) &&
				      !is_mapped(second + PAGE))));
	/* The advice ends with the object. */
	free(memory);
	ASSERT_EQ(memory, filled(2 * SIZE, 3));
	ASSERT_EQ(0, outcome(in_child(holds(memory, 2 * SIZE, 3))));
}

static bool is_dumped(const char *address)
{
	FILE *maps = fopen("/proc/self/smaps", "r");
	char line[512], *rest;
	bool inside = false;

	while (fgets(line, sizeof(line), maps)) {
		uintptr_t start = strtoul(line, &rest, 16);

		if (*rest == '-')
			inside = start <= (uintptr_t)address &&
				 (uintptr_t)address <
					 strtoul(rest + 1, NULL, 16);
		else if (inside && !strncmp(line, "VmFlags:", 8))
			break;
	}
	fclose(maps);
	return !strstr(line, " dd");
}

TEST(advice_about_dumps_and_paging)
{
	char *memory = filled(SIZE, 1);
	__u64 fetched;

	ASSERT_EQ(0, madvise(memory, SIZE, MADV_DONTDUMP));
	ASSERT_EQ(0, madvise(memory + PAGE, PAGE, MADV_DODUMP));
	ASSERT_TRUE(is_dumped(memory + PAGE));
	ASSERT_FALSE(is_dumped(memory) || is_dumped(memory + 2 * PAGE));
	fill(memory, PAGE, 2);
	ASSERT_EQ(0, madvise(memory, PAGE, MADV_PAGEOUT));
	fetched = stats().pages_in;
	ASSERT_TRUE(holds(memory, PAGE, 2));
	ASSERT_GT(stats().pages_in, fetched);
}

static void *swap_with_glibc(void *unused)
{
	void *(*theirs)(size_t) = dlsym(dlopen(LIBC_SO, RTLD_NOW), "malloc");

	for (size_t size = 8; size < 4 * MIB; size *= 8) {
		char *memory = theirs(size);

		fill(memory, size, 1);
		must(malloc_usable_size(memory) >= size);
		memory = realloc(memory, 3 * size);
		must(holds(memory, size, 1));
		free(memory);
	}
	return NULL;
}

TEST(pointers_from_glibcs_own_malloc_and_from_jemallocs)
{
	void *(*mallocx)(size_t, int) = dlsym(RTLD_DEFAULT, "mallocx");
	const int own_arena = 1 << 20 | 1 << 8; /* arena 0, and no cache */

	swap_with_glibc(NULL);
	ASSERT_EQ(0, run_threads(2, swap_with_glibc));
	for (size_t size = 8; size < 64 * MIB; size *= 8) {
		char *memory = mallocx(size, own_arena);

		ASSERT_EQ(size, malloc_usable_size(memory));
		free(memory);
	}
}

/* Each way keeps an obstacle behind the object, so that it has to move. */
static __u64 traffic_of_growing(char *(*grow)(char *, size_t), char *memory,
				size_t step)
{
	struct netmalloc_stats before, after;

	fill(memory, SIZE, 1);
	evict(memory, SIZE);
	before = stats();
	for (size_t size = SIZE; size < 64 * SIZE;) {
		size += step ?: size;
		must(malloc(SIZE) && (memory = grow(memory, size)));
	}
	after = stats();
	must(holds(memory = grow(memory, SIZE), SIZE, 1));
	return after.pages_in + after.pages_out + after.faults -
	       (before.pages_in + before.pages_out + before.faults);
}

static char *by_realloc(char *memory, size_t size)
{
	return reallocarray(memory, size, 1);
}

static char *by_netrealloc(char *memory, size_t size)
{
	return netrealloc(memory, size);
}

TEST(a_large_object_grows_without_its_data_moving)
{
	ASSERT_LT(traffic_of_growing(by_realloc, malloc(SIZE), 0), 16U);
	ASSERT_LT(traffic_of_growing(by_realloc, calloc(SIZE, 1), 999999), 16U);
	ASSERT_LT(traffic_of_growing(by_netrealloc, netmalloc(SIZE), 0), 16U);
	ASSERT_LT(traffic_of_growing(by_netrealloc, netmalloc(SIZE), 999999),
		  16U);
}

static size_t in_use(void)
{
	struct mallinfo2 info = mallinfo2();

	must(info.arena == info.uordblks + info.fordblks);
	return info.uordblks + info.hblkhd;
}

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

TEST(the_heap_tells_its_size)
{
	static char text[4096];
	FILE *report = fmemopen(text, sizeof(text), "w"), *errors = stderr;
	size_t before = in_use();
	char *large = malloc(10 * MIB), *small = malloc(1024), *found;

	ASSERT_EQ(before + 10 * MIB + 1024, in_use());
	ASSERT_EQ((int)in_use(), mallinfo().uordblks);
	ASSERT_EQ(0, malloc_info(0, report));
	stderr = report;
	malloc_stats();
	stderr = errors;
	fclose(report);
	ASSERT_NE(NULL, (found = strstr(text, "\"current\" size=\"")));
	ASSERT_EQ(10, strtol(found + 16, NULL, 10) / MIB);
	ASSERT_NE(NULL, (found = strstr(text, "in use bytes     =")));
	ASSERT_EQ(10, strtol(found + 18, NULL, 10) / MIB);
	free(large);
	free(small);
	ASSERT_LE(in_use(), before);
	malloc_trim(0);
	ASSERT_EQ(0, malloc_trim(0));
}

TEST(sized_frees_come_to_us)
{
	void (*sdallocx)(void *, size_t, int) = dlsym(RTLD_DEFAULT, "sdallocx");
	void (*sized)(void *, size_t) = dlsym(RTLD_DEFAULT, "free_sized");
	void (*aligned)(void *, size_t, size_t) = dlsym(RTLD_DEFAULT,
							"free_aligned_sized");
	size_t before = in_use();

	for (size_t size = 1; size < MIB; size *= 3) {
		sdallocx(calloc(size, 1), size, 0);
		ASSERT_EQ(before, in_use());
		ASSERT_TRUE(sized && aligned);
		sized(malloc(size), size);
		aligned(aligned_alloc(64, size), 64, size);
	}
	ASSERT_EQ(before, in_use());
}

TEST_HARNESS_MAIN
