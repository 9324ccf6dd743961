/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A disk for the kernel's own swap, whose pages are in the store. Each file
 * calls only those below it:
 *
 *   disk.c   the disk, and the gathering of what the kernel submits
 *   write.c  pages on their way out
 *   read.c   pages on their way in
 *   ahead.c  pages that the kernel has not asked for yet
 *   table.c  the store's slot for each page of the disk
 *
 * The kernel keeps a page in its swap cache while it is read or written, so a
 * page of the disk has one request at a time, and is not freed meanwhile.
 *
 * A program's thread can be throttled wherever it may sleep, and all swapping
 * would then wait for what it holds. So it takes only spinlocks here, and sends
 * only the reads that it waits for itself. Workers do the rest.
 *
 * Lock order: nm_swap_lock, then the store's locks or ahead.c's runs_lock.
 */
#ifndef NM_SWAP_H
#define NM_SWAP_H

#include <linux/errno.h>
#include <linux/types.h>

#ifdef CONFIG_SWAP
int nm_swap_set_size(u64 pages);
void nm_swap_exit(void);
#else
static inline int nm_swap_set_size(u64 pages)
{
	return -EOPNOTSUPP;
}

static inline void nm_swap_exit(void)
{
}
#endif

#endif
