// SPDX-License-Identifier: MIT
/* NETMALLOC_IOC_MOVE, which realloc uses. */
#include <fcntl.h>
#include <sys/ioctl.h>

#include "far.h"
#include "selftest.h"

#define SIZE (600 * PAGE)

static long move(void *to, void *from, size_t size)
{
	struct netmalloc_move request = { (uintptr_t)to, (uintptr_t)from,
					  size };
	int device = open(NETMALLOC_DEVICE, O_RDWR);
	int result = ioctl(device, NETMALLOC_IOC_MOVE, &request);

	close(device);
	return result ?: (long)request.size;
}

TEST(pages_in_every_state_move)
{
	char *from = far_filled(SIZE, 1), *to = far_filled(2 * SIZE, 2);
	char *model = malloc(SIZE);

	/* One word, never written, clean, being written, and dirty. */
	memset(from, 7, PAGE);
	must(!madvise(from + PAGE, PAGE, MADV_REMOVE));
	memcpy(model, from, SIZE);
	for (long page = 100; page < 300; page++)
		from[page * PAGE] = model[page * PAGE] = 5;
	ASSERT_EQ(SIZE, move(to + 3 * PAGE, from, SIZE));
	ASSERT_EQ(0, memcmp(to + 3 * PAGE, model, SIZE));
	ASSERT_TRUE(keeps(from, SIZE, 0) && holds(to, 3 * PAGE, 2));
	ASSERT_TRUE(holds_from(to, SIZE + 3 * PAGE, 2 * SIZE, 2));
	free(model);
}

TEST(both_addresses_and_both_relatives_stay_apart)
{
	char *from = far_filled(SIZE, 1), *to = netmalloc(SIZE);
	int go[2];
	pid_t child;

	must(!pipe(go));
	child = in_child(read(go[0], &(char){ 0 }, 1) && keeps(from, SIZE, 1));
	ASSERT_EQ(SIZE, move(to, from, SIZE));
	fill(from, SIZE, 2);
	ASSERT_TRUE(keeps(from, SIZE, 2) && keeps(to, SIZE, 1));
	fill(to, SIZE, 3);
	ASSERT_TRUE(keeps(to, SIZE, 3) && keeps(from, SIZE, 2));
	must(write(go[1], "", 1) == 1);
	ASSERT_EQ(0, outcome(child));
}

TEST(what_cannot_move_stays)
{
	char *from = far_filled(8 * PAGE, 1), *to = netmalloc(8 * PAGE);
	char *plain = aligned_alloc(PAGE, PAGE);

	ASSERT_FAILS(move(to + 8, from, PAGE), -1, EINVAL);
	ASSERT_FAILS(move(from + PAGE, from, 2 * PAGE), -1, EINVAL);
	ASSERT_FAILS(move((void *)-PAGE, from, PAGE), -1, EINVAL);
	ASSERT_EQ(0, move(plain, from, PAGE) || move(from, plain, PAGE));
	ASSERT_EQ(0, mprotect(to + 2 * PAGE, PAGE, PROT_READ));
	ASSERT_EQ(2 * PAGE, move(to, from, 8 * PAGE));
	ASSERT_TRUE(holds(to, 2 * PAGE, 1));
	ASSERT_TRUE(holds_from(from, 2 * PAGE, 8 * PAGE, 1));
	free(plain);
}

TEST_HARNESS_MAIN
