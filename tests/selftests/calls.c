// SPDX-License-Identifier: MIT
/* The two system calls, the device, and the library over them. */
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "far.h"
#include "selftest.h"

TEST(results_are_aligned_and_distinct)
{
	long before = 0;

	for (long size = 0; size < 300; size++) {
		long address = syscall(184, size / 3);

		ASSERT_GT(address, 0);
		ASSERT_EQ(0, address % 16);
		ASSERT_NE(before, address);
		before = address;
	}
	ASSERT_EQ(300U, stats().regions);
}

TEST(impossible_sizes_are_enomem)
{
	for (int shift = 45; shift < 64; shift++)
		ASSERT_FAILS(syscall(184, 1UL << shift), -1, ENOMEM);
	for (long size = -1; size > -9000; size -= 7)
		ASSERT_FAILS(syscall(184, size), -1, ENOMEM);
	ASSERT_FAILS(netcalloc(1UL << 33, 1UL << 33), NULL, ENOMEM);
}

TEST(the_address_space_limit_holds)
{
	struct rlimit limit = { 64 * MIB, 64 * MIB };

	ASSERT_EQ(0, setrlimit(RLIMIT_AS, &limit));
	ASSERT_FAILS(netmalloc(100 * MIB), NULL, ENOMEM);
	ASSERT_NE(NULL, netmalloc(30 * MIB));
}

TEST(a_bad_free_changes_nothing)
{
	char *memory, *freed;

	ASSERT_EQ(0, syscall(185, NULL));
	ASSERT_FAILS(syscall(185, &memory), -1, EINVAL);
	memory = far_filled(3 * PAGE, 1);
	freed = netmalloc(64);
	ASSERT_EQ(0, syscall(185, freed));
	ASSERT_FAILS(syscall(185, freed), -1, EINVAL);
	ASSERT_FAILS(syscall(185, memory + 16), -1, EINVAL);
	ASSERT_FAILS(syscall(185, memory + PAGE), -1, EINVAL);
	ASSERT_FAILS(syscall(185, -16L), -1, EINVAL);
	ASSERT_TRUE(keeps(memory, 3 * PAGE, 1));
}

TEST(other_unused_calls_stay_enosys)
{
	static const long numbers[] = { 174, 181, 182, 183, 236, 9999, -1 };

	for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
		ASSERT_FAILS(syscall(numbers[i], 64), -1, ENOSYS);
}

TEST(whole_pages_of_reused_memory_are_zero)
{
	char *neighbour = netmalloc(24), *memory = far_filled(20 * PAGE + 8, 1);

	ASSERT_TRUE(holds(memory, 2 * PAGE, 1));
	ASSERT_EQ(0, netfree(memory));
	ASSERT_EQ(memory, netmalloc(20 * PAGE + 8));
	ASSERT_TRUE(holds(memory + (-(uintptr_t)memory % PAGE), 19 * PAGE, 0));
	ASSERT_EQ(0, netfree(neighbour));
}

TEST(the_last_byte_is_kept)
{
	for (long pages = 1; pages <= 128; pages *= 2) {
		for (long size = pages * PAGE - 1; size <= pages * PAGE + 1;
		     size++) {
			char *memory = netmalloc(size), *after = netmalloc(1);

			memory[size - 1] = 'x';
			*after = 'y';
			evict(memory, size);
			ASSERT_EQ(0, netfree(after));
			ASSERT_EQ('x', memory[size - 1]);
			evict(memory, size);
			ASSERT_EQ('x', memory[size - 1]);
		}
	}
}

TEST(an_unprivileged_user_has_both_ways_in)
{
	struct netmalloc_region region = { .size = 100 };
	int device;

	ASSERT_EQ(0, setuid(65534));
	ASSERT_TRUE(keeps(far_filled(5 * PAGE, 1), 5 * PAGE, 1));
	device = open(NETMALLOC_DEVICE, O_RDWR);
	ASSERT_EQ(0, ioctl(device, NETMALLOC_IOC_ALLOC, &region));
	ASSERT_EQ(112U, region.size);
	ASSERT_EQ(0, syscall(185, region.address));
	ASSERT_FAILS(ioctl(device, NETMALLOC_IOC_FREE, &region), -1, EINVAL);
}

TEST(a_file_has_one_job_and_one_topic)
{
	struct netmalloc_port port = { .depth = 1, .name = "camera" };
	struct netmalloc_job job = {}, second = {};
	int device = open(NETMALLOC_DEVICE, O_RDWR);
	__u64 wrong;

	ASSERT_EQ(0, ioctl(device, NETMALLOC_IOC_NEW_JOB, &job));
	ASSERT_FAILS(ioctl(device, NETMALLOC_IOC_NEW_JOB, &second), -1, EBUSY);
	wrong = ~job.token;
	ASSERT_FAILS(ioctl(device, NETMALLOC_IOC_JOIN_JOB, &wrong), -1, ESRCH);
	ASSERT_EQ(0, ioctl(device, NETMALLOC_IOC_JOIN_JOB, &job.token));
	ASSERT_FAILS(ioctl(device, NETMALLOC_IOC_JOIN_JOB, &job.token), -1,
		     EBUSY);
	ASSERT_EQ(0, ioctl(device, NETMALLOC_IOC_TOPIC_OPEN, &port));
	ASSERT_FAILS(ioctl(device, NETMALLOC_IOC_TOPIC_OPEN, &port), -1, EBUSY);
}

TEST(the_device_checks_its_arguments)
{
	struct {
		struct netmalloc_region region;
		__u64 future;
	} larger = { { .size = 1 }, 1 };
	unsigned long request = _IOWR(NETMALLOC_IOC_TYPE, 0x80, larger);
	int device = open(NETMALLOC_DEVICE, O_RDWR);
	void *read_only = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANON,
			       -1, 0);
	__u64 words[200];

	ASSERT_FAILS(ioctl(device, _IO(NETMALLOC_IOC_TYPE, 1)), -1, ENOTTY);
	ASSERT_FAILS(ioctl(device, NETMALLOC_IOC_ALLOC, NULL), -1, EFAULT);
	ASSERT_FAILS(ioctl(device, NETMALLOC_IOC_ALLOC, read_only), -1, EFAULT);
	ASSERT_FAILS(ioctl(device, request, &larger), -1, E2BIG);
	ASSERT_EQ(0U, stats().regions);
	larger.future = 0;
	ASSERT_EQ(0, ioctl(device, request, &larger));

	memset(words, 0xff, sizeof(words));
	ASSERT_EQ(0, netmalloc_get_stats((void *)words, 8));
	ASSERT_EQ(stats().window, words[0]);
	ASSERT_EQ(~0ULL, words[1]);
	ASSERT_EQ(0, netmalloc_get_stats((void *)words, sizeof(words)));
	ASSERT_EQ(0U, words[199]);
}

TEST(the_window_can_be_set)
{
	long usual = netmalloc_get_window();

	ASSERT_FAILS(netmalloc_set_window(1), -1, EINVAL);
	ASSERT_EQ(0, netmalloc_set_window(77));
	ASSERT_EQ(77, netmalloc_get_window());
	ASSERT_EQ(0, outcome(in_child(netmalloc_get_window() == 77)));
	ASSERT_NE(NULL, netmalloc(1));
	ASSERT_EQ(0, outcome(in_child(netmalloc_get_window() == 77)));
	ASSERT_EQ(0, netmalloc_set_window(0));
	ASSERT_EQ(usual, netmalloc_get_window());
}

TEST(calloc_clears_shared_pages)
{
	ASSERT_NE(NULL, netmalloc(16));
	for (size_t size = 8; size < 100 * PAGE; size = size * 3 + 16) {
		char *memory = netmalloc(size), *after = netmalloc(16);

		fill(memory, size, 1);
		netfree(memory);
		ASSERT_TRUE(holds(netcalloc(size / 8, 8), size, 0));
		netfree(after);
	}
}

TEST(realloc_keeps_the_contents)
{
	char *memory = netrealloc(NULL, 40);

	fill(memory, 40, 1);
	memory = netrealloc(memory, 90 * PAGE);
	ASSERT_TRUE(holds(memory, 40, 1));
	fill(memory, 90 * PAGE, 2);
	ASSERT_FAILS(netrealloc(memory, 1UL << 60), NULL, ENOMEM);
	ASSERT_FAILS(netrealloc(memory + 16, 8), NULL, EINVAL);
	memory = netrealloc(memory, 3 * PAGE);
	ASSERT_TRUE(keeps(memory, 3 * PAGE, 2));
	ASSERT_EQ(1U, stats().regions);
}

TEST(aligned_allocation)
{
	ASSERT_FAILS(netmalloc_aligned(0, 8), NULL, EINVAL);
	ASSERT_FAILS(netmalloc_aligned(48, 8), NULL, EINVAL);
	ASSERT_FAILS(netmalloc_aligned(1UL << 62, 8), NULL, ENOMEM);
	for (size_t align = 1; align <= 64 * MIB; align *= 2) {
		char *memory = netmalloc_aligned(align, 104);

		ASSERT_NE(NULL, memory);
		ASSERT_EQ(0U, (uintptr_t)memory % align);
		fill(memory, 104, 1);
		ASSERT_TRUE(keeps(memory, 104, 1));
	}
}

static bool works_when_refused_with(int error)
{
	struct sock_filter filter[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS,
			 offsetof(struct seccomp_data, nr)),
		BPF_STMT(BPF_ALU | BPF_OR | BPF_K, 1),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 185, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | error),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};
	struct sock_fprog program = { ARRAY_SIZE(filter), filter };
	int next_fd = dup(0);
	char *memory;

	close(next_fd);
	must(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
	must(syscall(184, 1) == -1 && errno == error);
	memory = far_filled(5 * PAGE, 1);
	return keeps(memory, 5 * PAGE, 1) && !netfree(memory) &&
	       !stats().regions && dup(0) == next_fd;
}

TEST(the_library_falls_back_to_the_device)
{
	ASSERT_EQ(0, outcome(in_child(works_when_refused_with(ENOSYS))));
	ASSERT_EQ(0, outcome(in_child(works_when_refused_with(EPERM))));
}

TEST_HARNESS_MAIN
