// SPDX-License-Identifier: MIT
/* What a program may do to its own mapping. Pages start out in the store. */
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "far.h"
#include "selftest.h"

#define SIZE (128 * PAGE)
#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS)

TEST(protection_changes)
{
	char *memory = far_filled(SIZE, 1);

	ASSERT_EQ(0, mprotect(memory + 8 * PAGE, 8 * PAGE, PROT_READ));
	ASSERT_EQ(0, mprotect(memory + 32 * PAGE, PAGE, PROT_NONE));
	ASSERT_TRUE(holds(memory, 32 * PAGE, 1));
	ASSERT_EQ(-SIGSEGV, outcome(in_child(memory[9 * PAGE] = 1)));
	ASSERT_EQ(-SIGSEGV, outcome(in_child(holds(memory, SIZE, 1))));
	ASSERT_EQ(0, mprotect(memory, SIZE, PROT_READ | PROT_WRITE));
	ASSERT_TRUE(holds(memory, SIZE, 1));
	/* A page that was written stays dirty when it is made read-only. */
	fill(memory, SIZE, 2);
	ASSERT_EQ(0, mprotect(memory, SIZE, PROT_NONE));
	evict(memory, SIZE);
	ASSERT_EQ(0, mprotect(memory, SIZE, PROT_READ));
	ASSERT_TRUE(keeps(memory, SIZE, 2));
	ASSERT_EQ(0, netfree(memory));
}

TEST(partial_munmap)
{
	char *memory = far_filled(4 * SIZE, 1), *other;

	ASSERT_EQ(0, munmap(memory + SIZE, 2 * SIZE));
	ASSERT_EQ(256U, stats().stored);
	ASSERT_TRUE(keeps(memory, SIZE, 1));
	ASSERT_TRUE(holds_from(memory, 3 * SIZE, 4 * SIZE, 1));
	/* The kernel would offer the gap. */
	other = far_filled(SIZE, 2);
	ASSERT_EQ(0, netfree(memory));
	ASSERT_FALSE(is_mapped(memory) || is_mapped(memory + 3 * SIZE));
	ASSERT_TRUE(keeps(other, SIZE, 2));
}

TEST(an_unmapped_gap_is_never_handed_out)
{
	char *first = far_filled(PAGE, 1);

	ASSERT_EQ(0, munmap(first + PAGE, 8 * PAGE));
	for (int i = 0; i < 20; i++)
		ASSERT_TRUE(keeps(far_filled(PAGE, 2), PAGE, 2));
	ASSERT_TRUE(keeps(first, PAGE, 1));
}

TEST(map_fixed_over_it)
{
	char *memory = far_filled(SIZE, 1), *middle = memory + 8 * PAGE;

	ASSERT_EQ(middle, mmap(middle, PAGE, PROT_READ | PROT_WRITE,
			       ANONYMOUS | MAP_FIXED, -1, 0));
	ASSERT_TRUE(holds(middle, PAGE, 0));
	fill(middle, PAGE, 2);
	ASSERT_TRUE(keeps(memory, 8 * PAGE, 1));
	ASSERT_TRUE(holds_from(memory, 9 * PAGE, SIZE, 1));
	ASSERT_EQ(0, netfree(memory));
	ASSERT_TRUE(holds(middle, PAGE, 2));
}

TEST(mremap_shrinks_but_neither_grows_nor_moves)
{
	char *memory = far_filled(SIZE, 1);
	char *target = mmap(NULL, SIZE, PROT_NONE, ANONYMOUS, -1, 0);

	fill(memory, SIZE, 2);
	ASSERT_FAILS(mremap(memory, SIZE, 2 * SIZE, MREMAP_MAYMOVE), MAP_FAILED,
		     EFAULT);
	ASSERT_FAILS(mremap(memory, SIZE, SIZE, MREMAP_MAYMOVE | MREMAP_FIXED,
			    target),
		     MAP_FAILED, EINVAL);
	ASSERT_EQ(MAP_FAILED, mremap(memory, 0, SIZE, MREMAP_MAYMOVE));
	ASSERT_TRUE(keeps(memory, SIZE, 2));
	ASSERT_EQ(memory, mremap(memory, SIZE, SIZE / 2, 0));
	ASSERT_TRUE(keeps(memory, SIZE / 2, 2));
}

TEST(the_kernels_advice)
{
	static const int harmless[] = { MADV_DONTNEED,	     MADV_WILLNEED,
					MADV_RANDOM,	     MADV_SEQUENTIAL,
					MADV_COLD,	     MADV_PAGEOUT,
					MADV_POPULATE_WRITE, MADV_DONTDUMP };
	char *memory = far_filled(SIZE, 1);

	for (size_t i = 0; i < ARRAY_SIZE(harmless); i++) {
		fill(memory, SIZE, i + 1);
		ASSERT_EQ(0, madvise(memory, SIZE, harmless[i]));
		ASSERT_TRUE(keeps(memory, SIZE, i + 1));
	}
	ASSERT_FAILS(madvise(memory, SIZE, MADV_FREE), -1, EINVAL);
	ASSERT_FAILS(madvise(memory, SIZE, MADV_WIPEONFORK), -1, EINVAL);
	ASSERT_EQ(0, madvise(memory, SIZE - PAGE, MADV_REMOVE));
	ASSERT_TRUE(keeps(memory, SIZE - PAGE, 0));
	ASSERT_TRUE(
		holds_from(memory, SIZE - PAGE, SIZE, ARRAY_SIZE(harmless)));
}

TEST(msync_has_nothing_to_do)
{
	char *memory = far_filled(SIZE, 1);

	ASSERT_EQ(0, msync(memory, SIZE, MS_SYNC));
	ASSERT_EQ(0, msync(memory, SIZE, MS_SYNC | MS_INVALIDATE));
	ASSERT_TRUE(holds(memory, SIZE, 1));
}

TEST(madv_dontfork)
{
	char *hidden = far_filled(SIZE, 1), *seen = far_filled(SIZE, 2);

	ASSERT_EQ(0, madvise(hidden, SIZE, MADV_DONTFORK));
	ASSERT_EQ(0, outcome(in_child(!is_mapped(hidden) &&
				      stats().stored == 128 &&
				      holds(netmalloc(SIZE), SIZE, 0) &&
				      keeps(seen, SIZE, 2))));
	ASSERT_TRUE(keeps(hidden, SIZE, 1));
}

static long stored_after_eviction(void *memory)
{
	netmalloc_advise(memory, SIZE, NETMALLOC_EVICT);
	return (long)stats().stored;
}

TEST(locked_pages_stay_until_they_are_unlocked)
{
	for (int way = 0; way < 4; way++) {
		char *memory = far_filled(SIZE, 1);

		ASSERT_EQ(0, way == 0 ? mlock(memory, SIZE) :
			     way == 1 ? mlock2(memory, SIZE, 0) :
			     way == 2 ? syscall(SYS_mlock, memory, SIZE) :
					mlockall(MCL_CURRENT));
		ASSERT_EQ(0, stored_after_eviction(memory));
		ASSERT_EQ(0, way == 3 ? munlockall() : munlock(memory, SIZE));
		ASSERT_EQ(SIZE / PAGE, stored_after_eviction(memory));
		ASSERT_TRUE(holds(memory, SIZE, 1));
		ASSERT_EQ(0, netfree(memory));
	}
	ASSERT_EQ(0, mlockall(MCL_FUTURE));
	ASSERT_EQ(0, stored_after_eviction(far_filled(SIZE, 2)));
}

TEST(a_lock_that_cannot_reach_the_module_fails)
{
	char *memory = far_filled(SIZE, 1), ordinary;

	ASSERT_EQ(0, setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 0, 0 }));
	ASSERT_FAILS(mlock(memory, SIZE), -1, EAGAIN);
	ASSERT_FAILS(mlockall(MCL_FUTURE), -1, EAGAIN);
	ASSERT_EQ(0, mlock(&ordinary, 1));
}

static bool crash(void)
{
	must(!setrlimit(RLIMIT_CORE,
			&(struct rlimit){ RLIM_INFINITY, RLIM_INFINITY }));
	must(netmalloc(64 * MIB));
	far_filled(SIZE, 77);
	return raise(SIGSEGV);
}

TEST(a_core_file_has_the_heap_and_holes_for_the_rest)
{
	char directory[] = "/dev/shm/coreXXXXXX", *core;
	static char expected[SIZE];
	struct stat info;
	int file;

	ASSERT_EQ(0, chdir(mkdtemp(directory)));
	ASSERT_EQ(-SIGSEGV, outcome(in_child(crash())));
	file = open("core", O_RDONLY);
	ASSERT_EQ(0, fstat(file, &info) || unlink("core") || rmdir(directory));
	ASSERT_GT(info.st_size, 64 * MIB);
	ASSERT_LT(info.st_blocks * 512, 4 * MIB);
	core = mmap(NULL, info.st_size, PROT_READ, MAP_SHARED, file, 0);
	fill(expected, SIZE, 77);
	for (off_t at = 0; (at = lseek(file, at, SEEK_DATA)) >= 0; at += PAGE)
		if (at + SIZE <= info.st_size &&
		    !memcmp(core + at, expected, SIZE))
			return;
	ASSERT_TRUE(false);
}

TEST_HARNESS_MAIN
