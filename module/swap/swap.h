/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A disk for the kernel's own swap, whose pages are in the store. Each file
 * calls only those below it:
 *
 *   disk.c       the disk, and batching the bios that the kernel submits
 *   write.c      writing pages
 *   read.c       reading pages
 *   readahead.c  reading pages that the kernel has not asked for yet
 *   outage.c     reads that wait for the store, and reads that have failed
 *   stall.c      keeping reclaim going while no page is free
 *   table.c      the store's slot for each page of the disk
 *
 * The kernel keeps a page in its swap cache while it is read or written, so a
 * page of the disk has one request at a time, and is not freed meanwhile.
 *
 * A program's thread can be throttled wherever it may sleep, and all swapping
 * would then wait for what it holds. So it takes only spinlocks here, and sends
 * only the reads that it waits for itself. Workers do the rest.
 *
 * Lock order: nm_swap_lock, then the store's locks or readahead.c's runs_lock.
 */
#ifndef NM_SWAP_H
#define NM_SWAP_H

#include <linux/errno.h>
#include <linux/types.h>

#ifdef CONFIG_SWAP
int nm_swap_set_size(u64 pages);
void nm_swap_exit(void);
/* In pages: see swap_waiting and swap_unreadable in docs/experiments.md. */
unsigned long nm_swap_waiting(void);
unsigned long nm_swap_unreadable(void);
/* See NETMALLOC_IOC_SWAP_FORCE. */
void nm_swap_force_begin(void);
void nm_swap_force_end(void);
void nm_swap_force_until_off(void);
#else
static inline int nm_swap_set_size(u64 pages)
{
	return -EOPNOTSUPP;
}

#define nm_swap_exit() ((void)0)
#define nm_swap_waiting() 0UL
#define nm_swap_unreadable() 0UL
#define nm_swap_force_begin() ((void)0)
#define nm_swap_force_end() ((void)0)
#define nm_swap_force_until_off() ((void)0)
#endif

#endif
