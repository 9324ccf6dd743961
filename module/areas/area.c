// SPDX-License-Identifier: GPL-2.0
/* The areas of one address space, and the regions inside them. */
#include <linux/slab.h>

#include "area.h"

struct nm_area {
	struct rb_node node;
	struct nm_span span;
};

static struct nm_area *area_of(const struct rb_node *node)
{
	return rb_entry_safe(node, struct nm_area, node);
}

/* Returns the lowest area that overlaps the range, or NULL. */
static struct nm_area *find_area(struct nm_areas *areas, unsigned long start,
				 unsigned long end)
{
	struct rb_node *node = areas->tree.rb_node;
	struct nm_area *found = NULL;

	while (node) {
		if (area_of(node)->span.end <= start) {
			node = node->rb_right;
			continue;
		}
		if (area_of(node)->span.start < end)
			found = area_of(node);
		node = node->rb_left;
	}
	return found;
}

static bool is_below(struct rb_node *a, const struct rb_node *b)
{
	return area_of(a)->span.start < area_of(b)->span.start;
}

static void link_area(struct nm_areas *areas, struct nm_area *area)
{
	rb_add(&area->node, &areas->tree, is_below);
	areas->mapped += area->span.end - area->span.start;
	nm_count(areas->counters, NM_areas, 1);
}

static void remove_area(struct nm_areas *areas, struct nm_area *area)
{
	rb_erase(&area->node, &areas->tree);
	areas->mapped -= area->span.end - area->span.start;
	if (areas->growing == area)
		areas->growing = NULL;
	nm_span_remove(&areas->regions, &area->span);
	nm_count(areas->counters, NM_areas, -1);
	kfree(area);
}

static void count_region(struct nm_areas *areas, long regions, long bytes)
{
	nm_count(areas->counters, NM_regions, regions);
	nm_count(areas->counters, NM_allocated_bytes, bytes);
}

static long take(struct nm_areas *areas, struct nm_region *hole,
		 unsigned long size, unsigned long align)
{
	struct nm_region *region = nm_region_take(&areas->regions, hole, size,
						  align);

	lockdep_assert_held(&areas->lock);
	if (!region)
		return -ENOMEM;
	count_region(areas, 1, size);
	/* Free pages are zeros already, unless the program wrote to them. */
	nm_pager_discard(areas->pager, PFN_UP(region->start),
			 PFN_DOWN(region->start + size));
	return region->start;
}

/* -EAGAIN if no area has room. */
long nm_areas_take(struct nm_areas *areas, unsigned long size,
		   unsigned long align)
{
	struct nm_region *hole;
	long address;

	mutex_lock(&areas->lock);
	hole = nm_region_fit(&areas->regions, size, align);
	address = hole ? take(areas, hole, size, align) : -EAGAIN;
	mutex_unlock(&areas->lock);
	return address;
}

/* Gives the range of the area that small regions go to, or an empty one. */
void nm_areas_growing(struct nm_areas *areas, unsigned long *start,
		      unsigned long *end)
{
	*start = 0;
	*end = 0;
	mutex_lock(&areas->lock);
	if (areas->growing && !areas->growing->span.retired) {
		*start = areas->growing->span.start;
		*end = areas->growing->span.end;
	}
	mutex_unlock(&areas->lock);
}

/* Makes a new mapping part of an area, and allocates from it. */
static long take_new(struct nm_areas *areas, unsigned long start,
		     unsigned long end, bool shared, unsigned long size,
		     unsigned long align)
{
	struct nm_area *area = shared ? areas->growing : NULL;
	struct nm_region *hole;
	long address;

	lockdep_assert_held(&areas->lock);
	if (find_area(areas, start, end))
		return -EEXIST;
	if (area && !area->span.retired &&
	    (area->span.start == end || area->span.end == start)) {
		hole = nm_span_grow(&areas->regions, &area->span, start, end);
		if (!hole)
			return -ENOMEM;
		areas->mapped += end - start;
		/* The area has the mapping now, whatever else fails. */
		return max(take(areas, hole, size, align), 0L);
	}

	area = kmalloc(sizeof(*area), GFP_KERNEL_ACCOUNT);
	hole = area ? nm_span_add(&areas->regions, &area->span, start, end) :
		      NULL;
	if (!hole) {
		kfree(area);
		return -ENOMEM;
	}
	link_area(areas, area);
	address = take(areas, hole, size, align);
	if (address < 0)
		remove_area(areas, area);
	else if (shared)
		areas->growing = area;
	return address;
}

/*
 * Returns an address; 0 if an area has taken the mapping but has no memory for
 * the region; or -errno if none has, with -EEXIST for a gap inside an area.
 */
long nm_areas_take_new(struct nm_areas *areas, unsigned long start,
		       unsigned long end, bool shared, unsigned long size,
		       unsigned long align)
{
	long address;

	mutex_lock(&areas->lock);
	address = take_new(areas, start, end, shared, size, align);
	mutex_unlock(&areas->lock);
	return address;
}

/* Frees a region. Returns 1 if that has left its area empty, 0, or -EINVAL. */
int nm_areas_release(struct nm_areas *areas, unsigned long address)
{
	struct nm_region *region, *hole;
	int result = -EINVAL;

	mutex_lock(&areas->lock);
	region = nm_region_find(&areas->regions, address);
	if (region) {
		count_region(areas, -1, -(long)region->size);
		hole = nm_region_release(&areas->regions, region);
		/* Read-ahead may have gone past the region. */
		nm_pager_discard(areas->pager, PFN_UP(hole->start),
				 PFN_DOWN(hole->start + hole->size));
		result = !hole->span->live;
	}
	mutex_unlock(&areas->lock);
	return result;
}

/* Forgets the area at @address if it is empty, and gives its range. */
bool nm_areas_remove_empty(struct nm_areas *areas, unsigned long address,
			   unsigned long *start, unsigned long *end)
{
	struct nm_area *area;
	bool empty;

	mutex_lock(&areas->lock);
	area = find_area(areas, address, address + 1);
	empty = area && !area->span.live;
	if (empty) {
		*start = area->span.start;
		*end = area->span.end;
		remove_area(areas, area);
	}
	mutex_unlock(&areas->lock);
	return empty;
}

long nm_areas_size(struct nm_areas *areas, unsigned long address)
{
	struct nm_region *region;
	long size;

	mutex_lock(&areas->lock);
	region = nm_region_find(&areas->regions, address);
	size = region ? (long)region->size : -EINVAL;
	mutex_unlock(&areas->lock);
	return size;
}

/* The program has unmapped this range: allocate no more from its areas. */
void nm_areas_retire(struct nm_areas *areas, unsigned long start,
		     unsigned long end)
{
	struct nm_area *area;

	mutex_lock(&areas->lock);
	for (area = find_area(areas, start, end);
	     area && area->span.start < end;
	     area = area_of(rb_next(&area->node)))
		nm_span_retire(&areas->regions, &area->span);
	mutex_unlock(&areas->lock);
}

int nm_areas_copy(struct nm_areas *child, struct nm_areas *parent)
{
	struct netmalloc_stats stats;
	struct nm_area *twin;
	struct rb_node *node;

	lockdep_assert_held(&parent->lock);
	for (node = rb_first(&parent->tree); node; node = rb_next(node)) {
		twin = kmalloc(sizeof(*twin), GFP_KERNEL_ACCOUNT);
		if (!twin || !nm_span_copy(&child->regions, &twin->span,
					   &area_of(node)->span)) {
			kfree(twin);
			return -ENOMEM;
		}
		link_area(child, twin);
		if (area_of(node) == parent->growing)
			child->growing = twin;
	}
	nm_counters_read(parent->counters, &stats);
	count_region(child, stats.regions, stats.allocated_bytes);
	return 0;
}

/* Frees the bookkeeping of areas that nobody else can reach. */
void nm_areas_destroy(struct nm_areas *areas)
{
	struct netmalloc_stats stats;

	while (areas->tree.rb_node)
		remove_area(areas, area_of(areas->tree.rb_node));
	nm_regions_destroy(&areas->regions);
	nm_counters_read(areas->counters, &stats);
	count_region(areas, -stats.regions, -stats.allocated_bytes);
}

void nm_areas_show(struct seq_file *out, struct nm_areas *areas)
{
	struct nm_region *region;
	struct rb_node *node;
	struct nm_span *span;

	mutex_lock(&areas->lock);
	for (node = rb_first(&areas->tree); node; node = rb_next(node)) {
		span = &area_of(node)->span;
		seq_printf(out, "area %lx-%lx\n", span->start, span->end);
		list_for_each_entry(region, &span->regions, order) {
			if (seq_has_overflowed(out))
				break;
			seq_printf(out, "region %lx-%lx %s\n", region->start,
				   region->start + region->size,
				   region->live ? "live" : "free");
			cond_resched();
		}
	}
	mutex_unlock(&areas->lock);
}
