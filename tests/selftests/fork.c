// SPDX-License-Identifier: MIT
/* A child has a private snapshot, and every way out frees everything. */
#include <spawn.h>

#include "far.h"
#include "selftest.h"

#define SIZE (100 * PAGE)

static int baton[2];

static void pass_baton(void)
{
	must(write(baton[1], "", 1) == 1);
}

static bool take_baton(void)
{
	char byte;

	return read(baton[0], &byte, 1) == 1;
}

/* Stored pages, local clean ones and local dirty ones. */
static char *mixed(uint64_t seed)
{
	char *memory = far_filled(SIZE, seed);

	must(!pipe(baton));
	must(holds_from(memory, SIZE - 9 * PAGE, SIZE, seed));
	fill(memory, PAGE, seed);
	return memory;
}

static bool rewrite(char *memory, uint64_t from, uint64_t to)
{
	bool before = keeps(memory, SIZE, from);

	fill(memory, SIZE, to);
	return before && keeps(memory, SIZE, to);
}

TEST(both_sides_write)
{
	char *memory = mixed(1);
	pid_t child = in_child(take_baton() && rewrite(memory, 1, 3));

	ASSERT_TRUE(rewrite(memory, 1, 2));
	pass_baton();
	ASSERT_EQ(0, outcome(child));
	ASSERT_TRUE(keeps(memory, SIZE, 2));
}

TEST(the_child_exits_first)
{
	char *memory = mixed(1);

	ASSERT_EQ(0,
		  outcome(in_child(rewrite(memory, 1, 2) && !netfree(memory))));
	ASSERT_TRUE(keeps(memory, SIZE, 1));
	ASSERT_TRUE(eventually(machine_counter("store_pages") == 100));
}

TEST(the_child_evicts_a_dirty_page_that_it_never_touched)
{
	char *memory = mixed(1);

	ASSERT_EQ(0, outcome(in_child(
			     (evict(memory, SIZE), holds(memory, SIZE, 1)))));
}

static bool leave_an_orphan(int verdict)
{
	char *memory = mixed(1);
	pid_t parent = getpid();

	return in_child(eventually(getppid() != parent) &&
			rewrite(memory, 1, 2) && write(verdict, "y", 1) == 1);
}

TEST(the_parent_exits_first)
{
	int verdict[2];
	char byte;

	ASSERT_EQ(0, pipe(verdict));
	ASSERT_EQ(0, outcome(in_child(leave_an_orphan(verdict[1]))));
	close(verdict[1]);
	ASSERT_EQ(1, read(verdict[0], &byte, 1));
}

static bool descend(char *memory, uint64_t generation)
{
	pid_t child;

	if (generation == 5)
		return keeps(memory, SIZE, generation);
	child = in_child(rewrite(memory, generation, generation + 1) &&
			 descend(memory, generation + 1));
	return keeps(memory, SIZE, generation) && !outcome(child) &&
	       keeps(memory, SIZE, generation);
}

TEST(grandchildren)
{
	ASSERT_TRUE(descend(mixed(1), 1));
}

TEST(the_allocator_is_private_too)
{
	char *small = far_filled(64, 1);

	ASSERT_EQ(0,
		  outcome(in_child(keeps(far_filled(SIZE, 2), SIZE, 2) &&
				   !netfree(small) && stats().regions == 1)));
	ASSERT_TRUE(keeps(small, 64, 1));
	ASSERT_EQ(0, netfree(small));
}

static volatile long *laps;
static volatile bool stop;

/* At any instant, its pages hold a run of n + 1 and then a run of n. */
static void *run_laps(void *number)
{
	for (long lap = 1; !stop; lap++)
		for (long page = 0; page < 40; page++)
			laps[((long)number * 40 + page) * 512] = lap;
	return NULL;
}

static bool is_one_instant(void)
{
	for (long page = 0; page < 3 * 40; page++) {
		long first = laps[page / 40 * 40 * 512],
		     value = laps[page * 512];

		if (page % 40 &&
		    (value > laps[(page - 1) * 512] || value < first - 1))
			return false;
	}
	return true;
}

TEST(fork_from_a_threaded_program)
{
	pthread_t threads[3];

	laps = netmalloc(3 * 40 * PAGE);
	/* Many VMAs, each of which has a lock of its own. */
	for (long page = 0; page < 3 * 40; page += 4)
		ASSERT_EQ(0, madvise((char *)laps + page * PAGE, 2 * PAGE,
				     MADV_DONTDUMP));
	for (long i = 0; i < 3; i++)
		pthread_create(&threads[i], NULL, run_laps, (void *)i);
	for (int i = 0; i < 12; i++)
		ASSERT_EQ(0, outcome(in_child(is_one_instant())));
	stop = true;
	for (long i = 0; i < 3; i++)
		pthread_join(threads[i], NULL);
	ASSERT_GT(laps[0], 0);
}

TEST(vfork_and_posix_spawn_share_the_memory)
{
	char *memory = mixed(1), *script = netmalloc(PAGE);
	pid_t child = vfork(); /* NOLINT: that is what is tested */

	if (!child) {
		fill(memory, SIZE, 2); /* NOLINT */
		_exit(0);
	}
	ASSERT_EQ(0, outcome(child));
	snprintf(script, PAGE, "exit 7");
	evict(script, PAGE);
	ASSERT_EQ(0,
		  posix_spawn(&child, "/bin/sh", NULL, NULL,
			      (char *[]){ "sh", "-c", script, NULL }, environ));
	ASSERT_EQ(7, outcome(child));
	ASSERT_TRUE(keeps(memory, SIZE, 2));
}

static bool fill_then(bool exec)
{
	far_filled(SIZE, 1);
	pass_baton();
	if (exec)
		execl("/bin/sleep", "sleep", "100", NULL);
	return pause();
}

TEST(exec_and_sigkill_free_everything)
{
	pid_t child;

	ASSERT_EQ(0, pipe(baton));
	for (int exec = 0; exec <= 1; exec++) {
		child = in_child(fill_then(exec));
		ASSERT_TRUE(take_baton());
		if (!exec) {
			ASSERT_EQ(100, machine_counter("store_pages"));
			kill(child, SIGKILL);
		}
		ASSERT_TRUE(eventually(!machine_counter("store_pages") &&
				       !machine_counter("regions")));
		kill(child, SIGKILL);
		ASSERT_EQ(-SIGKILL, outcome(child));
	}
}

TEST_HARNESS_MAIN
