/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NM_JOB_H
#define NM_JOB_H

#include <linux/fs.h>
#include <linux/kfifo.h>
#include <linux/kref.h>

#include "counters.h"

/* A set of processes whose totals, and maybe faults, somebody is watching. */
struct nm_job {
	struct kref refs;
	struct list_head link;
	u64 token;
	struct nm_counters totals;
	atomic_long_t dropped;
	struct mutex read_lock;
	spinlock_t write_lock;
	DECLARE_KFIFO_PTR(faults, struct netmalloc_fault);
	void *buffer; /* of @faults; NULL if nothing is recorded */
};

struct nm_job *nm_job_new(unsigned long records);
struct nm_job *nm_job_find(u64 token);
struct nm_job *nm_job_get(struct nm_job *job);
void nm_job_put(struct nm_job *job);

void nm_job_record(struct nm_job *job, unsigned long address, u64 wait_ns,
		   u32 flags);
ssize_t nm_job_read(struct nm_job *job, char __user *buffer, size_t size);

#endif
