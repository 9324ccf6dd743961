/* SPDX-License-Identifier: GPL-2.0 */
/* All that we keep for one address space. */
#ifndef NM_SPACE_H
#define NM_SPACE_H

#include "area.h"
#include "areas.h"

struct nm_space {
	/* Constant. */
	struct hlist_node link;
	struct mm_struct *mm;
	struct inode *inode; /* of the areas' file, which children share */
	struct nm_pager *pager;
	struct list_head dying; /* the reaper's */

	atomic_t vmas;
	bool locks_future; /* guarded by mmap_lock */
	struct nm_counters counters;
	struct mutex layout;
	struct nm_areas areas;
};

extern struct vfsmount *nm_space_mount;

struct nm_space *nm_space_fork(struct nm_space *parent, struct mm_struct *mm);
void nm_space_unmapped(struct nm_space *space);

#endif
