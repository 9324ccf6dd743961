// SPDX-License-Identifier: GPL-2.0
/*
 * The ranges that a program has marked, which are the trees of struct nm_marks.
 *
 * A maple tree charges its nodes to no cgroup, whatever flags it is given, and
 * a program can mark any number of ranges. So the pager holds charged memory of
 * about the same size beside the trees.
 */
#include "internal.h"

/* A range and the gap after it take at most 64 bytes of a tree. */
#define RANGES_PER_CHARGE 16
#define CHARGE_SIZE (64 * RANGES_PER_CHARGE)

/* Counts the ranges that a change from @start to @end can touch. */
static long ranges_near(struct maple_tree *tree, pgoff_t start, pgoff_t end)
{
	unsigned long index = start ? start - 1 : 0;
	long count = 0;
	void *value;

	mt_for_each(tree, value, index, end)
		count++;
	return count;
}

static void adjust_charge(struct nm_marks *marks)
{
	struct llist_node *block;

	for (; marks->charged > marks->ranges / RANGES_PER_CHARGE;
	     marks->charged--)
		kfree(llist_del_first(&marks->charges));
	for (; marks->charged < marks->ranges / RANGES_PER_CHARGE;
	     marks->charged++) {
		block = kmalloc(CHARGE_SIZE, GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
		if (!block)
			return;
		llist_add(block, &marks->charges);
	}
}

/*
 * Gives a range a value, or clears it if @value is NULL. The caller holds
 * pager->lock, unless nobody else knows of the pager yet.
 */
int nm_ranges_store(struct nm_marks *marks, struct maple_tree *tree,
		    pgoff_t start, pgoff_t end, void *value)
{
	long before;
	int error;

	if (!value && mtree_empty(tree))
		return 0;
	before = ranges_near(tree, start, end);
	error = mtree_store_range(tree, start, end - 1, value,
				  GFP_KERNEL | __GFP_NOWARN);
	marks->ranges += ranges_near(tree, start, end) - before;
	adjust_charge(marks);
	return error;
}

/*
 * We never search for a gap, but that flag gives the trees the same kind of
 * inner nodes as the kernel's tree of VMAs. Linux 7.3 oopses as it frees a
 * large tree of the other kind.
 */
void nm_ranges_init(struct nm_marks *marks)
{
	const unsigned int flags = MT_FLAGS_ALLOC_RANGE;

	mt_init_flags(&marks->patterns, flags | MT_FLAGS_USE_RCU);
	mt_init_flags(&marks->wipes, flags | MT_FLAGS_USE_RCU);
	mt_init_flags(&marks->locks, flags);
}

void nm_ranges_destroy(struct nm_marks *marks)
{
	mtree_destroy(&marks->patterns);
	mtree_destroy(&marks->wipes);
	mtree_destroy(&marks->locks);
	marks->ranges = 0;
	adjust_charge(marks);
}

/* Must this frame stay local because of mlock()? */
bool nm_frame_locked(struct nm_pager *pager, const struct nm_frame *frame)
{
	lockdep_assert_held(&pager->lock);
	return frame->inherited_mlock ||
	       (pager->marks.locked &&
		mtree_load(&pager->marks.locks, frame->lru.index));
}
