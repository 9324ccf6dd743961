// SPDX-License-Identifier: MIT
/* The replacement policy on made-up traces. */
#include "random.h"
#include "replace.h"
#include "selftest.h"

#define PAGES 65536

static struct page {
	struct nm_lru_item item;
	bool local, used, left;
	u16 stamp;
} pages[PAGES];
static struct nm_replacer policy;
static unsigned long resident, misses;
static bool read_ahead;

static bool was_used(struct nm_lru_item *item, void *context)
{
	bool used = pages[item->index].used;

	pages[item->index].used = false;
	return used;
}

static void touch(unsigned long index)
{
	enum nm_queue queue = read_ahead ? NM_READAHEAD : NM_FAULTED;
	struct page *page = &pages[index], *victim;

	page->used = true;
	if (page->local)
		return;
	misses++;
	if (nm_replacer_needs_ageing(&policy))
		nm_replacer_age(&policy, was_used, NULL);
	if (resident++ == policy.window) {
		victim = &pages[nm_replacer_pick(&policy, was_used, NULL)
					->index];
		victim->local = false;
		victim->left = true;
		victim->stamp = nm_replacer_eviction_time(&policy);
		resident--;
	}
	page->local = true;
	page->item.index = index;
	if (page->left)
		queue = nm_replacer_page_in(&policy, page->stamp, read_ahead);
	nm_replacer_add(&policy, &page->item, queue);
}

static unsigned long scan(unsigned long start, unsigned long count, int laps)
{
	misses = 0;
	while (laps--)
		for (unsigned long i = 0; i < count; i++)
			touch(start + i);
	return misses;
}

TEST(two_pages_are_first_in_first_out)
{
	nm_replacer_init(&policy, 2);
	touch(1);
	touch(2);
	touch(1);
	touch(3);
	EXPECT_FALSE(pages[1].local);
	EXPECT_TRUE(pages[2].local);
}

TEST(a_hot_set_outlasts_a_scan)
{
	nm_replacer_init(&policy, 1024);
	for (unsigned long i = 0; i < 20000; i += 100) {
		scan(0, 700, 1);
		scan(10000 + i, 100, 1);
	}
	scan(40000, 20000, 1);
	EXPECT_EQ(0UL, scan(0, 700, 1));
}

TEST(a_new_hot_set_replaces_the_old)
{
	uint64_t seed = 1;

	nm_replacer_init(&policy, 1024);
	for (unsigned long base = 0; base <= 5000; base += 5000) {
		for (int i = 0; i < 30000; i++)
			touch(below(&seed, 10) ? base + below(&seed, 700) :
						 10000 + below(&seed, 50000));
		EXPECT_LT(scan(base, 700, 1), 10UL);
	}
}

TEST(loops_that_are_read_ahead_replace_pages_that_nobody_uses)
{
	nm_replacer_init(&policy, 1024);
	read_ahead = true;
	for (unsigned long start = 0; start < 8000; start += 400)
		scan(start, 400, 6);
	EXPECT_EQ(400UL, scan(10000, 400, 6));
}

TEST(a_loop_that_is_a_little_too_large_keeps_most_of_its_pages)
{
	nm_replacer_init(&policy, 1024);
	scan(0, 900, 3);
	read_ahead = true;
	scan(0, 1300, 20);
	EXPECT_GE(scan(0, 1300, 10), 10 * (1300UL - 1024));
	EXPECT_LT(scan(0, 1300, 10), 10 * 1300UL / 2);
}

TEST(a_hot_set_wins_back_what_loops_have_taken)
{
	nm_replacer_init(&policy, 1024);
	read_ahead = true;
	for (unsigned long start = 20000; start < 28000; start += 400)
		scan(start, 400, 6);
	for (unsigned long i = 0; i < 20000; i += 400) {
		read_ahead = false;
		scan(0, 700, 1);
		read_ahead = true;
		scan(30000 + i, 400, 1);
	}
	scan(50000, 10000, 1);
	EXPECT_EQ(0UL, scan(0, 700, 1));
}

TEST(a_scan_that_has_ended_leaves_the_whole_window_to_others)
{
	nm_replacer_init(&policy, 1024);
	for (; resident < 128; resident++) {
		pages[resident].item.index = resident;
		nm_replacer_add(&policy, &pages[resident].item, NM_READAHEAD);
	}
	scan(1000, 1500, 1);
	EXPECT_EQ(128UL, policy.length[NM_READAHEAD]);
	scan(3000, 1000, 1);
	EXPECT_EQ(0UL, policy.length[NM_READAHEAD]);
}

TEST(distances_outlast_a_change_of_the_window)
{
	nm_replacer_init(&policy, 1024);
	scan(0, 50000, 1);
	policy.window = 1000;
	EXPECT_GT(nm_replacer_distance(&policy, pages[48476].stamp), 400UL);
	EXPECT_LT(nm_replacer_distance(&policy, pages[48476].stamp), 600UL);
}

TEST_HARNESS_MAIN
