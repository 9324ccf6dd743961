// SPDX-License-Identifier: GPL-2.0
/*
 * netmalloc and netfree. A large allocation has an area to itself; small ones
 * share areas, which grow in place where they can. The kernel never merges VMAs
 * of our kind, so growth adds one: steps are a share of the total, to keep
 * their number small.
 */
#include "areas/mapping.h"
#include "store/store.h"

#define MIN_STEP SZ_256K

/* Tries to map next to the growing area. Returns the address, or 0. */
static unsigned long map_beside(struct nm_space *space, unsigned long bytes)
{
	unsigned long start, end, at = 0;

	nm_areas_growing(&space->areas, &start, &end);
	if (start > bytes + SZ_4G)
		at = nm_mapping_add(space, start - bytes, bytes);
	/* What lies above mmap_base is for the stack to grow into. */
	if (!at && end && end + bytes <= space->mm->mmap_base)
		at = nm_mapping_add(space, end, bytes);
	return at;
}

static long take_from_kernel(struct nm_space *space, unsigned long size,
			     unsigned long align)
{
	unsigned long least = PAGE_ALIGN(size) + ((align - 1) & PAGE_MASK);
	unsigned long step =
		max_t(unsigned long, MIN_STEP,
		      PAGE_ALIGN(READ_ONCE(space->areas.mapped) / 32));
	bool shared = least < step;
	unsigned long bytes = max(least, step);
	unsigned long at = shared ? map_beside(space, bytes) : 0;
	long address;

	lockdep_assert_held(&space->layout);
	at = at ?: nm_mapping_add(space, 0, bytes);
	if (!at && shared) {
		bytes = least;
		at = nm_mapping_add(space, 0, bytes);
	}
	while (at) {
		address = nm_areas_take_new(&space->areas, at, at + bytes,
					    shared, size, align);
		if (address >= 0)
			return address ?: -ENOMEM;
		nm_mapping_remove(at, at + bytes);
		if (address != -EEXIST)
			break;
		/* It fell in a gap that the program made in an area. */
		bytes *= 2;
		at = nm_mapping_add(space, 0, bytes);
	}
	return -ENOMEM;
}

/* @align is a power of two, or 0. */
long generic_malloc(unsigned long size, unsigned long align)
{
	struct nm_space *space;
	long address;

	if (align & (align - 1))
		return -EINVAL;
	if (size > NM_REGION_MAX / 2 || align > NM_REGION_MAX / 4 ||
	    !nm_store_can_hold(PFN_UP(size)))
		return -ENOMEM;
	space = nm_space_current();
	if (!space)
		return -ENOMEM;

	size = size >= MIN_STEP ? PAGE_ALIGN(size) :
				  ALIGN(size ?: 1, NM_GRANULE);
	align = max(align, PAGE_ALIGNED(size) ? PAGE_SIZE : NM_GRANULE);
	address = nm_areas_take(&space->areas, size, align);
	if (address != -EAGAIN)
		return address;

	if (mutex_lock_killable(&space->layout))
		return -ENOMEM;
	address = nm_areas_take(&space->areas, size, align);
	if (address == -EAGAIN)
		address = take_from_kernel(space, size, align);
	mutex_unlock(&space->layout);
	return address;
}

/* Another thread may have used or removed the area since it was seen empty. */
static void unmap_if_empty(struct nm_space *space, unsigned long address)
{
	unsigned long start, end;

	mutex_lock(&space->layout);
	if (nm_areas_remove_empty(&space->areas, address, &start, &end))
		nm_mapping_remove(start, end);
	mutex_unlock(&space->layout);
}

int generic_free(unsigned long address)
{
	struct nm_space *space = nm_space_find(current->mm);
	int result;

	if (!address || !space)
		return address ? -EINVAL : 0;
	result = nm_areas_release(&space->areas, address);
	if (result > 0)
		unmap_if_empty(space, address);
	return min(result, 0);
}

long generic_malloc_size(unsigned long address)
{
	struct nm_space *space = nm_space_find(current->mm);

	return space ? nm_areas_size(&space->areas, address) : -EINVAL;
}

int generic_malloc_advise(unsigned long address, unsigned long size, u64 advice)
{
	unsigned long end = address + size;

	if (advice > NETMALLOC_RANDOM || end < address || end > TASK_SIZE_MAX)
		return -EINVAL;
	return size ? nm_mapping_advise(address, end, advice) : 0;
}

int generic_malloc_mark(unsigned long address, unsigned long size, u64 mark)
{
	bool is_for_later = mark == NETMALLOC_MARK_LOCK_FUTURE;
	struct nm_space *space = is_for_later ? nm_space_current() :
						nm_space_find(current->mm);
	unsigned long end = address + size;

	if (mark > NETMALLOC_MARK_DUMP || end < address)
		return -EINVAL;
	if (!space)
		return is_for_later ? -ENOMEM : 0;
	return nm_mapping_mark(space, address & PAGE_MASK,
			       size ? PAGE_ALIGN(min(end, TASK_SIZE_MAX)) : 0,
			       mark);
}

/* Returns how many bytes it moved. */
long generic_malloc_move(unsigned long to, unsigned long from,
			 unsigned long size)
{
	struct nm_space *space = nm_space_find(current->mm);

	if (!PAGE_ALIGNED(to | from | size) || max(to, from) > TASK_SIZE_MAX ||
	    size > max(to, from) - min(to, from))
		return -EINVAL;
	if (!space)
		return 0;
	return PAGE_SIZE * nm_pager_move(space->pager, PFN_DOWN(to),
					 PFN_DOWN(from), PFN_DOWN(size));
}
