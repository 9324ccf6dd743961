/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A pager owns the pages of one address space. It keeps a limited number of
 * them local, which is its window, and the rest in the store. It knows nothing
 * of areas or regions.
 *
 * A page's index is its address divided by the page size, and is also its
 * offset in the file that the areas map. To follow a fault, open fault.c.
 * internal.h lists the other files.
 */
#ifndef NM_PAGER_H
#define NM_PAGER_H

#include <linux/mm.h>

#include "counters/counters.h"

struct nm_pager;

int nm_pagers_init(struct super_block *anonymous);
void nm_pagers_exit(void);

struct nm_pager *nm_pager_new(struct mm_struct *mm, struct inode *file_inode,
			      struct nm_counters *counters);
int nm_pager_fork(struct nm_pager *child, struct nm_pager *parent);
bool nm_pager_drain(struct nm_pager *pager);
void nm_pager_poll(struct nm_pager *pager);
void nm_pager_free(struct nm_pager *pager);

vm_fault_t nm_pager_fault(struct nm_pager *pager, struct vm_fault *vmf);
void nm_pager_discard(struct nm_pager *pager, pgoff_t start, pgoff_t end);
int nm_pager_advise(struct nm_pager *pager, pgoff_t start, pgoff_t end,
		    enum netmalloc_advice advice);
unsigned long nm_pager_move(struct nm_pager *pager, pgoff_t to, pgoff_t from,
			    unsigned long count);
int nm_pager_mark(struct nm_pager *pager, pgoff_t start, pgoff_t end,
		  enum netmalloc_mark mark);
void nm_pager_unmark(struct nm_pager *pager, pgoff_t start, pgoff_t end);

void nm_pager_set_window(struct nm_pager *pager, unsigned long pages);
void nm_pager_set_auto_window(struct nm_pager *pager, u32 wait_ppm);
void nm_pager_set_compression(struct nm_pager *pager, bool on);
unsigned long nm_pager_window(const struct nm_pager *pager);
unsigned long nm_pager_window_now(const struct nm_pager *pager);
void nm_pager_inherit_window(struct nm_pager *pager,
			     const struct nm_pager *from);

#endif
