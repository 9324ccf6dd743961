// SPDX-License-Identifier: MIT
/* The replacement policy on made-up traces. */
#include "random.h"
#include "replace.h"
#include "selftest.h"

#define PAGES 65536

static struct page {
	struct nm_node node;
	bool local, used, left;
	u16 stamp;
} pages[PAGES];
static struct nm_replacer policy;
static unsigned long resident, misses;

static bool was_used(struct nm_node *node, void *context)
{
	bool used = pages[node->index].used;

	pages[node->index].used = false;
	return used;
}

static void touch(unsigned long index)
{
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
		victim->stamp = nm_replacer_stamp(&policy);
		resident--;
	}
	page->local = true;
	page->node.index = index;
	nm_replacer_add(&policy, &page->node,
			page->left && nm_replacer_recalls(&policy,
							  page->stamp) ?
				NM_MAIN :
				NM_RECENT);
}

static unsigned long sweep(unsigned long start, unsigned long count, int laps)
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
		sweep(0, 700, 1);
		sweep(10000 + i, 100, 1);
	}
	sweep(40000, 20000, 1);
	EXPECT_EQ(0UL, sweep(0, 700, 1));
}

TEST(a_new_hot_set_replaces_the_old)
{
	uint64_t seed = 1;

	nm_replacer_init(&policy, 1024);
	for (unsigned long base = 0; base <= 5000; base += 5000) {
		for (int i = 0; i < 30000; i++)
			touch(below(&seed, 10) ? base + below(&seed, 700) :
						 10000 + below(&seed, 50000));
		EXPECT_LT(sweep(base, 700, 1), 10UL);
	}
}

TEST_HARNESS_MAIN
