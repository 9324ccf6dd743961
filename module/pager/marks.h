/* SPDX-License-Identifier: GPL-2.0 */
/* What the program has said about ranges of its pages. */
#ifndef NM_MARKS_H
#define NM_MARKS_H

#include <linux/llist.h>
#include <linux/maple_tree.h>

#include "frame.h"

struct nm_marks {
	struct maple_tree patterns; /* NETMALLOC_SEQUENTIAL and _RANDOM */
	struct maple_tree wipes; /* a child gets zeros there */
	struct maple_tree locks; /* no page leaves from there */
	unsigned long locked; /* pages in @locks */
	unsigned long ranges; /* in all three trees */
	struct llist_head charges; /* see ranges.c */
	unsigned long charged; /* the length of that list */
};

int nm_ranges_store(struct nm_marks *marks, struct maple_tree *tree,
		    pgoff_t start, pgoff_t end, void *value);
void nm_ranges_init(struct nm_marks *marks);
void nm_ranges_destroy(struct nm_marks *marks);
bool nm_frame_locked(struct nm_pager *pager, const struct nm_frame *frame);

#endif
