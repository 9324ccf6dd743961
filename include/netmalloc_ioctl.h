/* SPDX-License-Identifier: MIT */
/*
 * The interface between programs and the netmalloc module. Most programs want
 * <netmalloc.h> instead.
 *
 * Every call acts on the address space of the calling thread, whoever opened
 * the device, and needs no privilege unless it says so. Calls return -1 and set
 * errno on failure.
 *
 * Structures grow only at their end. The module takes a structure's size from
 * the ioctl number: fields that the caller lacks count as zero, fields that the
 * module lacks must be zero on the way in (else E2BIG) and are zeroed on the
 * way out.
 */
#ifndef NETMALLOC_IOCTL_H
#define NETMALLOC_IOCTL_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define NETMALLOC_DEVICE "/dev/netmalloc"
#define NETMALLOC_SWAP_DEVICE "/dev/netmalloc-swap"

/*
 * void *netmalloc(unsigned long size)
 *
 * The result is 16-byte aligned, and page aligned if size is a multiple of the
 * page size. Pages that lie wholly inside it read as zero. Size 0 gives a
 * unique pointer. ENOMEM: no address space, or no room in the store.
 */
#define NETMALLOC_NR_ALLOC 184

/*
 * int netfree(void *ptr)
 *
 * NULL is accepted. EINVAL: ptr is not the start of a live allocation.
 */
#define NETMALLOC_NR_FREE 185

struct netmalloc_region {
	__u64 address;
	__u64 size;
	__u64 alignment; /* a power of two, or 0 for the default */
};

enum netmalloc_advice {
	/* Undo KEEP, SEQUENTIAL and RANDOM. */
	NETMALLOC_NORMAL = 0,
	/* Start fetching the pages, up to half a window of them. */
	NETMALLOC_WILLNEED = 1,
	/* Move the pages to the store, and return once they are there. */
	NETMALLOC_EVICT = 2,
	/* Forget the pages that lie wholly in the range: they read as zero. */
	NETMALLOC_DISCARD = 3,
	/* Fetch the pages and keep them local. They count in the window. */
	NETMALLOC_KEEP = 4,
	/* Read ahead from the first fault. */
	NETMALLOC_SEQUENTIAL = 5,
	/* Never read ahead. */
	NETMALLOC_RANDOM = 6,
};

struct netmalloc_range {
	__u64 address;
	__u64 size;
	__u64 advice;
};

/*
 * The kernel's own calls cannot give these properties to far memory, so
 * our libraries pass them on.
 */
enum netmalloc_mark {
	/* As mlock2(MLOCK_ONFAULT) and munlock(). */
	NETMALLOC_MARK_LOCK = 0,
	NETMALLOC_MARK_UNLOCK = 1,
	/* Changes nothing, and fails with EBUSY if a page is locked. */
	NETMALLOC_MARK_TEST_LOCK = 2,
	/* Whether memory that is mapped later is locked. They take no range. */
	NETMALLOC_MARK_LOCK_FUTURE = 3,
	NETMALLOC_MARK_UNLOCK_FUTURE = 4,
	/* As MADV_WIPEONFORK and MADV_KEEPONFORK. */
	NETMALLOC_MARK_WIPE_ON_FORK = 5,
	NETMALLOC_MARK_KEEP_ON_FORK = 6,
	/* As MADV_DOFORK and MADV_DODUMP, for mappings wholly in the range. */
	NETMALLOC_MARK_FORK = 7,
	NETMALLOC_MARK_DUMP = 8,
};

struct netmalloc_move {
	__u64 to;
	__u64 from;
	__u64 size;
};

/* Counts are of pages unless the name says otherwise. */
struct netmalloc_stats {
	__u64 window; /* pages that may stay local */
	__u64 resident; /* pages that are local */
	__u64 peak_resident; /* the most that ever were */
	__u64 stored; /* pages that are only in the store */
	__u64 areas; /* runs of address space */
	__u64 regions; /* live allocations */
	__u64 allocated_bytes; /* their total size */
	__u64 faults; /* page faults served */
	__u64 waits; /* faults that waited for the store */
	__u64 failed_faults; /* faults that ended in SIGBUS or EFAULT */
	__u64 pages_in; /* read from the store */
	__u64 pages_out; /* written to the store */
	__u64 reads; /* requests that carried pages_in */
	__u64 writes; /* requests that carried pages_out */
	__u64 evictions; /* left the window, written or not */
	__u64 filled; /* of those, one repeated word: recorded, not sent */
	__u64 prefetched; /* asked of the store ahead of need */
	__u64 prefetch_hits; /* of those, reached by the program's scan */
	__u64 prefetch_wasted; /* of those, dropped before that */
	__u64 shrunk; /* taken off the window as memory ran short */
	__u64 pooled; /* pages that are only in this process's pool */
	__u64 pool_size; /* the memory that the pool takes */
	__u64 peak_pool_size; /* the most that it ever took */
	__u64 pool_hits; /* read from a pool instead of the store */
	__u64 compressed; /* compressed for the pool */
	__u64 compressed_bytes; /* their total size there */
	__u64 incompressible; /* tried, and did not shrink by a quarter */
};

#define NETMALLOC_MAX_RECORDS (1UL << 22)

struct netmalloc_job {
	__u64 records; /* how many faults to buffer for read(); 0 for none */
	__u64 token;
};

struct netmalloc_job_stats {
	__u64 dropped; /* faults that found the buffer full */
	/* From faults on, sums; peaks, the largest; other levels, zero. */
	struct netmalloc_stats totals;
};

#define NETMALLOC_FAULT_WRITE 1
#define NETMALLOC_FAULT_FAILED 2
#define NETMALLOC_FAULT_POOL 4 /* The page came from a pool. */

struct netmalloc_fault {
	__u64 time_ns; /* CLOCK_MONOTONIC, at its end */
	__u64 address; /* of the page */
	__u64 wait_ns; /* 0 if it did not wait for the store */
	__u32 pid; /* as the faulting process knows itself */
	__u32 flags;
};

#define NETMALLOC_TOPIC_NAME_MAX 255
#define NETMALLOC_TOPIC_DEPTH_MAX 65536
#define NETMALLOC_TOPICS_MAX 4096 /* of one user on one machine */
#define NETMALLOC_MESSAGE_MAX (16ULL << 30)

struct netmalloc_port {
	__u64 depth; /* 0 for a publisher */
	char name[NETMALLOC_TOPIC_NAME_MAX + 1];
};

#define NETMALLOC_IOC_TYPE 0xB9

/* netmalloc(): takes size and alignment, gives address and usable size. */
#define NETMALLOC_IOC_ALLOC \
	_IOWR(NETMALLOC_IOC_TYPE, 0x80, struct netmalloc_region)
/* netfree(): takes address. */
#define NETMALLOC_IOC_FREE \
	_IOW(NETMALLOC_IOC_TYPE, 0x81, struct netmalloc_region)
/* Takes the address of a live allocation, gives its usable size. */
#define NETMALLOC_IOC_SIZE \
	_IOWR(NETMALLOC_IOC_TYPE, 0x82, struct netmalloc_region)

/*
 * The window, in pages: at least 2, or 0 to follow the module's local_pages.
 * A child inherits it; exec resets it.
 */
#define NETMALLOC_IOC_SET_WINDOW _IOW(NETMALLOC_IOC_TYPE, 0x83, __u64)
#define NETMALLOC_IOC_GET_WINDOW _IOR(NETMALLOC_IOC_TYPE, 0x84, __u64)

/* The caller's counters. A child's start from zero. */
#define NETMALLOC_IOC_STATS \
	_IOR(NETMALLOC_IOC_TYPE, 0x85, struct netmalloc_stats)

/*
 * EINVAL: unknown advice, or part of the range is not netmalloc memory.
 * ENOMEM: KEEP would leave the window fewer than two other pages.
 * EIO: KEEP could not fetch a page, or EVICT could not store one.
 */
#define NETMALLOC_IOC_ADVISE \
	_IOW(NETMALLOC_IOC_TYPE, 0x86, struct netmalloc_range)

/*
 * A job adds up the counters of several processes, also after they have ended.
 * NEW_JOB ties one to this open file and gives its token; read() then takes
 * whole struct netmalloc_fault records, and never blocks. A process that knows
 * the token may join, and its children follow until they exec.
 *
 * EBUSY: the file has a job already, or the process has joined one.
 * ESRCH: no such job.
 */
#define NETMALLOC_IOC_NEW_JOB \
	_IOWR(NETMALLOC_IOC_TYPE, 0x87, struct netmalloc_job)
#define NETMALLOC_IOC_JOIN_JOB _IOW(NETMALLOC_IOC_TYPE, 0x88, __u64)
#define NETMALLOC_IOC_JOB_STATS \
	_IOR(NETMALLOC_IOC_TYPE, 0x89, struct netmalloc_job_stats)

/*
 * Takes an enum netmalloc_mark as advice. It acts on the pages of the range
 * that are netmalloc memory, and passes over the rest.
 * ENOMEM: a lock would exceed RLIMIT_MEMLOCK.
 */
#define NETMALLOC_IOC_MARK \
	_IOW(NETMALLOC_IOC_TYPE, 0x8a, struct netmalloc_range)

/*
 * Moves whole pages, and neither fetches nor sends them; the old ones then read
 * as zero. It gives the size that it moved, and the caller copies what is left.
 * EINVAL: the ranges overlap, or are not page aligned.
 */
#define NETMALLOC_IOC_MOVE \
	_IOWR(NETMALLOC_IOC_TYPE, 0x8b, struct netmalloc_move)

/*
 * Makes NETMALLOC_SWAP_DEVICE, with room for so many pages and ready for
 * swapon(2). It needs CAP_SYS_ADMIN.
 * EBUSY: that device is open. EOPNOTSUPP: the kernel has no swap.
 */
#define NETMALLOC_IOC_SWAP_SIZE _IOW(NETMALLOC_IOC_TYPE, 0x8c, __u64)

/*
 * This file's job also counts what the caller's memory cgroup swaps to the
 * store: pages_in, pages_out, prefetch_hits and failed_faults.
 * EBUSY: it has a cgroup already. ESRCH: the file has no job.
 */
#define NETMALLOC_IOC_JOB_CGROUP _IO(NETMALLOC_IOC_TYPE, 0x8d)

/*
 * Lets the window find its own size, no larger than it was set to. It takes the
 * share of its time that the process may wait for the store, in millionths. A
 * child inherits this. 0, SET_WINDOW and exec end it.
 * EINVAL: a million or more.
 */
#define NETMALLOC_IOC_AUTO_WINDOW _IOW(NETMALLOC_IOC_TYPE, 0x8e, __u64)

/*
 * TOPIC_OPEN makes this open file a publisher or a subscriber, or fails with
 * EBUSY if it is one. The rest are the functions of netmalloc_topic(3), with a
 * message as address and size. TOPIC_RELEASE of address 0 releases them all.
 */
#define NETMALLOC_IOC_TOPIC_OPEN \
	_IOW(NETMALLOC_IOC_TYPE, 0x8f, struct netmalloc_port)
#define NETMALLOC_IOC_TOPIC_BORROW \
	_IOWR(NETMALLOC_IOC_TYPE, 0x90, struct netmalloc_region)
#define NETMALLOC_IOC_TOPIC_PUBLISH \
	_IOW(NETMALLOC_IOC_TYPE, 0x91, struct netmalloc_region)
#define NETMALLOC_IOC_TOPIC_TAKE \
	_IOR(NETMALLOC_IOC_TYPE, 0x92, struct netmalloc_region)
#define NETMALLOC_IOC_TOPIC_RELEASE \
	_IOW(NETMALLOC_IOC_TYPE, 0x93, struct netmalloc_region)
#define NETMALLOC_IOC_TOPIC_MISSED _IOR(NETMALLOC_IOC_TYPE, 0x94, __u64)

/*
 * A read of swap waits for as long as the store does not answer. After this
 * call it fails instead, once the store is overdue, and its page may
 * then be lost for good. That lasts until this open file is closed, or with the
 * flag until swap is off. It takes the flags, and needs CAP_SYS_ADMIN.
 */
#define NETMALLOC_FORCE_UNTIL_OFF 1
#define NETMALLOC_IOC_SWAP_FORCE _IOW(NETMALLOC_IOC_TYPE, 0x95, __u64)

/*
 * Takes 1 to let the process keep a pool of compressed pages, or 0 to send
 * every evicted page to the store. The pool's memory is part of the window. A
 * child inherits this; after exec the module's parameter compress applies.
 */
#define NETMALLOC_IOC_COMPRESS _IOW(NETMALLOC_IOC_TYPE, 0x96, __u64)

#endif
