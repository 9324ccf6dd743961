/* SPDX-License-Identifier: GPL-2.0 */
/* What users may watch: counters, jobs, notices and tracepoints. */
#ifndef NM_COUNTERS_H
#define NM_COUNTERS_H

#include <linux/atomic.h>
#include <linux/fs.h>
#include <linux/kfifo.h>
#include <linux/kref.h>
#include <linux/rbtree.h>
#include <linux/seq_file.h>

#include <netmalloc_ioctl.h>

#include "trace.h"

/*
 * Kept for each process and for the machine; see struct netmalloc_stats. Those
 * before faults are levels, and the rest only rise.
 */
#define NM_PROCESS_COUNTERS(X) \
	X(resident)            \
	X(stored)              \
	X(pooled)              \
	X(pool_size)           \
	X(areas)               \
	X(regions)             \
	X(allocated_bytes)     \
	X(faults)              \
	X(waits)               \
	X(failed_faults)       \
	X(pages_in)            \
	X(pages_out)           \
	X(reads)               \
	X(writes)              \
	X(evictions)           \
	X(filled)              \
	X(prefetched)          \
	X(prefetch_hits)       \
	X(prefetch_wasted)     \
	X(shrunk)              \
	X(pool_hits)           \
	X(compressed)          \
	X(compressed_bytes)    \
	X(incompressible)

/* Kept for the machine alone. */
#define NM_MACHINE_COUNTERS(X)                                          \
	X(processes) /* address spaces that have called us */           \
	X(store_pages) /* pages that the store holds for us */          \
	X(pages_lost) /* that it held when it said it had lost them */  \
	X(bytes_sent) /* to the server, headers included */             \
	X(bytes_received) /* from it */                                 \
	X(reconnects) /* connections made again */                      \
	X(errors_connect) /* attempts to connect that failed */         \
	X(errors_protocol) /* replies that made no sense */             \
	X(errors_timeout) /* requests given up after the time-out */    \
	X(errors_missing) /* reads of pages that the store has lost */  \
	X(errors_checksum) /* reads that brought a wrong page */        \
	X(errors_full) /* writes that the store had no room for */      \
	X(errors_other) /* requests that failed for any other reason */ \
	X(errors_fork) /* children left without their snapshot */       \
	X(swap_size) /* pages that the kernel may swap to us */         \
	X(swap_stored) /* pages that it has swapped */                  \
	X(swap_refused) /* writes that left their page local */         \
	X(topic_pages) /* local pages of messages, and spare ones */

#define NM_ENUMERATE(name) NM_##name,
enum nm_process_counter {
	NM_PROCESS_COUNTERS(NM_ENUMERATE) NM_PROCESS_END
};

enum nm_machine_counter {
	NM_MACHINE_BEFORE = NM_PROCESS_END - 1,
	NM_MACHINE_COUNTERS(NM_ENUMERATE) NM_MACHINE_END
};

/* The highest values that two of a process's levels have had. */
enum nm_peak {
	NM_peak_resident,
	NM_peak_pool_size,
	NM_PEAKS
};

/* Waits are sorted into four buckets for each doubling of microseconds. */
#define NM_WAIT_BUCKETS 104

struct nm_counters {
	struct nm_job *job; /* set at most once, with a reference */
	atomic_long_t value[NM_PROCESS_END];
	atomic_long_t peak[NM_PEAKS];
	atomic_long_t waited[NM_WAIT_BUCKETS];
};

void nm_count(struct nm_counters *counters, enum nm_process_counter which,
	      long delta);
void nm_count_machine(enum nm_machine_counter which, long delta);
long nm_machine_total(unsigned int slot);
void nm_count_fault(struct nm_counters *counters, unsigned long address,
		    u64 wait_ns, u32 flags);
void nm_count_swapped(struct page *page, enum nm_process_counter which);
void nm_count_peak(struct nm_counters *counters, enum nm_peak which,
		   long level);

static inline long nm_peak(const struct nm_counters *counters,
			   enum nm_peak which)
{
	return atomic_long_read(&counters->peak[which]);
}

void nm_counters_read(const struct nm_counters *counters,
		      struct netmalloc_stats *stats);
void nm_counters_show(struct seq_file *out, const struct nm_counters *counters);

/* A set of processes whose totals, and maybe faults, somebody is watching. */
struct nm_job {
	struct kref refs;
	struct rb_node node;
	u64 token;
	/* The cgroup whose swapping counts for the job too, or NULL. */
	struct nm_cgroup_counters *cgroup;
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

int nm_job_add_cgroup(struct nm_job *job);
void nm_job_read_totals(struct nm_job *job, struct netmalloc_stats *stats);
void nm_jobs_count(struct page *page, enum nm_process_counter which);
void nm_job_record(struct nm_job *job, unsigned long address, u64 wait_ns,
		   u32 flags);
ssize_t nm_job_read(struct nm_job *job, char __user *buffer, size_t size);

struct nm_listener *nm_listener_new(void);
void nm_listener_free(struct nm_listener *listener);
ssize_t nm_listener_read(struct nm_listener *listener, char __user *buffer,
			 size_t size, loff_t *position);
void nm_notify_waiting(void);
void nm_notify_failure(const char *cause);

#endif
