// SPDX-License-Identifier: MIT
/* The region allocator against a model with one byte for each granule. */
#include "random.h"
#include "region.h"
#include "selftest.h"

#define BASE 0x7f0000000000UL
#define GRANULES 16384
#define MAX_LIVE 600

static uint64_t state;
static bool failing;

static void *allocate(size_t size)
{
	return failing && !below(&state, 8) ? NULL : calloc(1, size);
}

struct nm_region *nm_host_region_new(void)
{
	return allocate(sizeof(struct nm_region));
}

void nm_host_region_free(struct nm_region *region)
{
	free(region);
}

struct hlist_head *nm_host_table_new(unsigned long buckets)
{
	return allocate(buckets * sizeof(struct hlist_head));
}

void nm_host_table_free(struct hlist_head *table)
{
	free(table);
}

void nm_host_relax(void)
{
}

struct model {
	struct nm_regions set;
	struct nm_span span;
	char used[GRANULES];
	unsigned long live[MAX_LIVE], count;
};

static char *cell(struct model *model, unsigned long address)
{
	return &model->used[(address - BASE) / NM_GRANULE];
}

/* Returns the size of the largest free region. */
static unsigned long check(struct __test_metadata *_metadata,
			   struct model *model, struct nm_regions *set,
			   struct nm_span *span)
{
	unsigned long at = span->start, live = 0, largest = 0;
	struct nm_region *region;
	bool was_free = false;

	list_for_each_entry(region, &span->regions, order) {
		ASSERT_EQ(at, region->start);
		ASSERT_EQ(NULL, memchr(cell(model, at), !region->live,
				       region->size / NM_GRANULE));
		ASSERT_FALSE(was_free && !region->live);
		ASSERT_EQ(region->live ? region : NULL,
			  nm_region_find(set, at));
		if (!region->live && region->size > largest)
			largest = region->size;
		was_free = !region->live;
		live += region->live;
		at += region->size;
	}
	ASSERT_EQ(span->end, at);
	ASSERT_EQ(model->count, live);
	ASSERT_EQ(live, span->live);
	return largest;
}

static void grow(struct model *model)
{
	struct nm_span *span = &model->span;

	if (below(&state, 2) && span->start > BASE)
		nm_span_grow(&model->set, span, span->start - 4096,
			     span->start);
	else if (span->end < BASE + GRANULES * NM_GRANULE)
		nm_span_grow(&model->set, span, span->end, span->end + 4096);
}

static void take(struct __test_metadata *_metadata, struct model *model,
		 unsigned long largest)
{
	unsigned long size = NM_GRANULE *
			     (1 + below(&state, 2 << below(&state, 9)));
	unsigned long align = NM_GRANULE
			      << (below(&state, 4) ? 0 : below(&state, 9));
	struct nm_region *region = nm_region_fit(&model->set, size, align);

	if (!region) {
		/* It may pass over a hole only within a class's width. */
		ASSERT_LT(largest, (size + align) * 17 / 16);
		grow(model);
		return;
	}
	region = nm_region_take(&model->set, region, size, align);
	ASSERT_TRUE(region || failing);
	if (!region)
		return;
	ASSERT_EQ(0UL, region->start % align);
	ASSERT_EQ(size, (unsigned long)region->size);
	ASSERT_EQ(NULL,
		  memchr(cell(model, region->start), 1, size / NM_GRANULE));
	memset(cell(model, region->start), 1, size / NM_GRANULE);
	model->live[model->count++] = region->start;
}

static void release(struct __test_metadata *_metadata, struct model *model)
{
	unsigned long *victim = &model->live[below(&state, model->count)];
	struct nm_region *region = nm_region_find(&model->set, *victim);

	ASSERT_EQ(NULL, nm_region_find(&model->set, *victim + 8));
	memset(cell(model, *victim), 0, region->size / NM_GRANULE);
	region = nm_region_release(&model->set, region);
	ASSERT_LE(region->start, *victim);
	ASSERT_GT(region->start + region->size, *victim);
	*victim = model->live[--model->count];
}

static void check_copy(struct __test_metadata *_metadata, struct model *model)
{
	struct nm_regions set = { 0 };
	struct nm_span span;

	if (nm_span_copy(&set, &span, &model->span)) {
		check(_metadata, model, &set, &span);
		nm_span_retire(&set, &span);
		ASSERT_EQ(NULL, nm_region_fit(&set, NM_GRANULE, NM_GRANULE));
		nm_span_remove(&set, &span);
	}
	ASSERT_EQ(0ULL, set.levels | set.live);
	nm_regions_destroy(&set);
}

static void play(struct __test_metadata *_metadata, uint64_t seed, bool fail)
{
	const unsigned long middle = BASE + GRANULES * NM_GRANULE / 2;
	struct model model = { 0 };
	unsigned long largest;

	state = seed << 32;
	failing = false;
	nm_span_add(&model.set, &model.span, middle, middle + 4096);
	failing = fail;
	for (int step = 0; step < 4000 || model.count; step++) {
		largest = check(_metadata, &model, &model.set, &model.span);
		if (step < 4000 && model.count < MAX_LIVE &&
		    below(&state, 10) < (step < 2000 ? 7 : 4))
			take(_metadata, &model, largest);
		else if (model.count)
			release(_metadata, &model);
		if (step % 200 == 0)
			check_copy(_metadata, &model);
	}
	ASSERT_EQ(model.span.end - model.span.start,
		  check(_metadata, &model, &model.set, &model.span));
	nm_span_remove(&model.set, &model.span);
	nm_regions_destroy(&model.set);
}

TEST(agrees_with_the_model)
{
	for (int seed = 1; seed <= 12; seed++)
		play(_metadata, seed, false);
}

TEST(a_failed_allocation_changes_nothing)
{
	for (int seed = 13; seed <= 24; seed++)
		play(_metadata, seed, true);
}

TEST(the_largest_sizes_have_classes)
{
	struct nm_regions set = { 0 };
	struct nm_span span;

	ASSERT_NE(NULL, nm_span_add(&set, &span, 4096, NM_REGION_MAX));
	ASSERT_NE(NULL,
		  nm_region_fit(&set, NM_REGION_MAX / 2, NM_REGION_MAX / 4));
	nm_span_remove(&set, &span);
}

TEST(chains_stay_short_at_a_million_regions)
{
	struct nm_regions set = { 0 };
	unsigned long longest = 0, length;
	struct nm_span span;

	nm_span_add(&set, &span, BASE, BASE + (1UL << 34));
	for (int i = 0; i < 1000000; i++)
		nm_region_take(&set, nm_region_fit(&set, 4096, 16), 4096, 16);
	for (unsigned long i = 0; i < 1UL << set.table_bits; i++) {
		length = 0;
		for (struct hlist_node *at = set.table[i].first; at;
		     at = at->next)
			length++;
		longest = length > longest ? length : longest;
	}
	ASSERT_EQ(1000000UL, set.live);
	ASSERT_LE(longest, 12UL);
	nm_span_remove(&set, &span);
	nm_regions_destroy(&set);
}

TEST_HARNESS_MAIN
