// SPDX-License-Identifier: GPL-2.0
/*
 * Sizes are multiples of NM_GRANULE up to NM_REGION_MAX, and alignments are
 * powers of two in the same range. A call that fails changes nothing.
 */
#include "region.h"

#define MIN_TABLE_BITS 4

struct size_class {
	unsigned int level, step;
};

/* log2 of the width, in granules, of the class that holds @granules. */
static unsigned int class_shift(unsigned long granules)
{
	return 59 - __builtin_clzl(granules | NM_FIT_STEPS);
}

static struct size_class class_of(unsigned long granules)
{
	unsigned int shift = class_shift(granules);

	return (struct size_class){ shift + (granules >= NM_FIT_STEPS),
				    (granules >> shift) % NM_FIT_STEPS };
}

static void free_list_add(struct nm_regions *set, struct nm_region *hole)
{
	struct size_class c = class_of(hole->size / NM_GRANULE);

	if (hole->span->retired)
		return;
	hlist_add_head(&hole->link, &set->free[c.level][c.step]);
	set->steps[c.level] |= 1U << c.step;
	set->levels |= 1ULL << c.level;
}

static void free_list_remove(struct nm_regions *set, struct nm_region *hole)
{
	struct size_class c = class_of(hole->size / NM_GRANULE);

	if (hole->span->retired)
		return;
	hlist_del(&hole->link);
	if (hlist_empty(&set->free[c.level][c.step]))
		set->steps[c.level] &= ~(1U << c.step);
	if (!set->steps[c.level])
		set->levels &= ~(1ULL << c.level);
}

static struct hlist_head *bucket(const struct nm_regions *set,
				 unsigned long start)
{
	u64 hash = start / NM_GRANULE * 0x9e3779b97f4a7c15ULL;

	return &set->table[hash >> (64 - set->table_bits)];
}

/* A table that cannot be resized still works, only more slowly. */
static void resize_table(struct nm_regions *set, unsigned int bits)
{
	struct hlist_head *old = set->table;
	struct hlist_head *table = nm_host_table_new(1UL << bits);
	unsigned long i, buckets = old ? 1UL << set->table_bits : 0;
	struct nm_region *region;

	if (!table)
		return;
	set->table = table;
	set->table_bits = bits;
	for (i = 0; i < buckets; i++) {
		while (!hlist_empty(&old[i])) {
			region = hlist_entry(old[i].first, struct nm_region,
					     link);
			hlist_del(&region->link);
			hlist_add_head(&region->link,
				       bucket(set, region->start));
		}
		nm_host_relax();
	}
	nm_host_table_free(old);
}

static bool make_table_room(struct nm_regions *set)
{
	if (!set->table)
		resize_table(set, MIN_TABLE_BITS);
	else if (set->live >> set->table_bits)
		resize_table(set, set->table_bits + 1);
	return set->table;
}

static void mark_live(struct nm_regions *set, struct nm_region *region)
{
	region->live = true;
	hlist_add_head(&region->link, bucket(set, region->start));
	region->span->live++;
	set->live++;
}

static void mark_free(struct nm_regions *set, struct nm_region *region)
{
	region->live = false;
	hlist_del(&region->link);
	region->span->live--;
	set->live--;
}

static void place(struct nm_region *region, struct nm_span *span,
		  struct list_head *after, unsigned long start,
		  unsigned long end)
{
	region->start = start;
	region->size = end - start;
	region->span = span;
	list_add(&region->order, after);
}

static void absorb(struct nm_regions *set, struct nm_region *hole,
		   struct list_head *neighbour)
{
	struct nm_region *other;

	if (neighbour == &hole->span->regions)
		return;
	other = list_entry(neighbour, struct nm_region, order);
	if (other->live)
		return;
	free_list_remove(set, other);
	if (other->start < hole->start)
		hole->start = other->start;
	hole->size += other->size;
	list_del(&other->order);
	nm_host_region_free(other);
}

static struct nm_region *merge(struct nm_regions *set, struct nm_region *hole)
{
	absorb(set, hole, hole->order.prev);
	absorb(set, hole, hole->order.next);
	free_list_add(set, hole);
	return hole;
}

static void init_span(struct nm_span *span, unsigned long start,
		      unsigned long end)
{
	*span = (struct nm_span){ .start = start, .end = end };
	INIT_LIST_HEAD(&span->regions);
}

/* Returns the span's one free region. */
struct nm_region *nm_span_add(struct nm_regions *set, struct nm_span *span,
			      unsigned long start, unsigned long end)
{
	init_span(span, start, start);
	return nm_span_grow(set, span, start, end);
}

/* Adds addresses at either end. Returns the free region that holds them. */
struct nm_region *nm_span_grow(struct nm_regions *set, struct nm_span *span,
			       unsigned long start, unsigned long end)
{
	struct nm_region *hole = nm_host_region_new();

	if (!hole)
		return NULL;
	if (start == span->end) {
		place(hole, span, span->regions.prev, start, end);
		span->end = end;
	} else {
		place(hole, span, &span->regions, start, end);
		span->start = start;
	}
	return merge(set, hole);
}

/* Makes @span a twin, in @set, of a span of another set. */
bool nm_span_copy(struct nm_regions *set, struct nm_span *span,
		  const struct nm_span *from)
{
	struct nm_region *region, *twin;

	init_span(span, from->start, from->end);
	span->retired = from->retired;
	list_for_each_entry(region, &from->regions, order) {
		twin = make_table_room(set) ? nm_host_region_new() : NULL;
		if (!twin) {
			nm_span_remove(set, span);
			return false;
		}
		place(twin, span, span->regions.prev, region->start,
		      region->start + region->size);
		if (region->live)
			mark_live(set, twin);
		else
			free_list_add(set, twin);
		nm_host_relax();
	}
	return true;
}

void nm_span_retire(struct nm_regions *set, struct nm_span *span)
{
	struct nm_region *region;

	if (span->retired)
		return;
	list_for_each_entry(region, &span->regions, order) {
		if (!region->live)
			free_list_remove(set, region);
		nm_host_relax();
	}
	span->retired = true;
}

/* Forgets the span and all its regions, live or not. */
void nm_span_remove(struct nm_regions *set, struct nm_span *span)
{
	struct nm_region *region, *next;

	list_for_each_entry_safe(region, next, &span->regions, order) {
		if (region->live)
			mark_free(set, region);
		else
			free_list_remove(set, region);
		nm_host_region_free(region);
		nm_host_relax();
	}
}

void nm_regions_destroy(struct nm_regions *set)
{
	nm_host_table_free(set->table);
}

static unsigned long align_up(unsigned long value, unsigned long align)
{
	return (value + align - 1) & ~(align - 1);
}

static struct nm_region *first_free(const struct nm_regions *set,
				    struct size_class c)
{
	struct hlist_node *node = set->free[c.level][c.step].first;

	return node ? hlist_entry(node, struct nm_region, link) : NULL;
}

/* Returns a free region that can hold the request, or NULL. */
struct nm_region *nm_region_fit(const struct nm_regions *set,
				unsigned long size, unsigned long align)
{
	unsigned long granules = (size + align) / NM_GRANULE - 1;
	struct size_class c = class_of(size / NM_GRANULE);
	struct nm_region *hole = first_free(set, c);
	unsigned int steps;
	u64 levels;

	/* What was just freed is often what is wanted. */
	if (hole &&
	    align_up(hole->start, align) + size <= hole->start + hole->size)
		return hole;

	/* Every region of this class or above is large enough. */
	c = class_of(granules + (1UL << class_shift(granules)) - 1);
	steps = set->steps[c.level] & (~0U << c.step);
	if (!steps) {
		levels = set->levels & (~1ULL << c.level);
		if (!levels)
			return NULL;
		c.level = __builtin_ctzll(levels);
		steps = set->steps[c.level];
	}
	c.step = __builtin_ctz(steps);
	return first_free(set, c);
}

/* Carves a live region out of @hole, which must be able to hold it. */
struct nm_region *nm_region_take(struct nm_regions *set, struct nm_region *hole,
				 unsigned long size, unsigned long align)
{
	unsigned long start = align_up(hole->start, align), end = start + size;
	unsigned long hole_end = hole->start + hole->size;
	struct nm_region *before = NULL, *after = NULL;

	if (!make_table_room(set))
		return NULL;
	if (start > hole->start) {
		before = nm_host_region_new();
		if (!before)
			return NULL;
	}
	if (end < hole_end) {
		after = nm_host_region_new();
		if (!after) {
			nm_host_region_free(before);
			return NULL;
		}
	}

	free_list_remove(set, hole);
	if (before) {
		place(before, hole->span, hole->order.prev, hole->start, start);
		free_list_add(set, before);
	}
	if (after) {
		place(after, hole->span, &hole->order, end, hole_end);
		free_list_add(set, after);
	}
	hole->start = start;
	hole->size = size;
	mark_live(set, hole);
	return hole;
}

/* Returns the live region that begins at @start, or NULL. */
struct nm_region *nm_region_find(const struct nm_regions *set,
				 unsigned long start)
{
	struct nm_region *region;
	struct hlist_node *node;

	if (!set->table)
		return NULL;
	for (node = bucket(set, start)->first; node; node = node->next) {
		region = hlist_entry(node, struct nm_region, link);
		if (region->start == start)
			return region;
	}
	return NULL;
}

/* Frees a live region. Returns the free region that it is now part of. */
struct nm_region *nm_region_release(struct nm_regions *set,
				    struct nm_region *region)
{
	mark_free(set, region);
	if (set->table_bits > MIN_TABLE_BITS &&
	    !(set->live >> (set->table_bits - 3)))
		resize_table(set, set->table_bits - 1);
	return merge(set, region);
}
