/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Inside the pager. Each file calls only those below it:
 *
 *   pager.c      making and freeing a pager, and its worker
 *   fault.c      a page fault
 *   advise.c     what a program asks for a range: advice, locks and moves
 *   fork.c       a child's snapshot, and defragmenting slots after many forks
 *   pressure/    cgroups, reclaim and the OOM killer
 *   readahead.c  reading and mapping pages before they are needed
 *   evict.c      sending pages from the window to the pool or the store
 *   compress.c   which pages enter and leave the compressed pool
 *   thread.c     the pages that each faulting thread holds
 *   slot.c       choosing the slot that a page is written to
 *   io.c         reading and writing frames
 *   frame.c      frames, which are the local pages; frame.h has their states
 *   window.c     how many frames there may be, and how large the pool
 *   ranges.c     the ranges that a program has marked
 *   lock.c       the pager's lock, and waking its worker
 *   policy/      what to evict, what to read ahead, and the two sizes
 *
 * Two calls go up, through callbacks. The store calls end_io() in io.c when it
 * has answered, and the work that nm_kick() and nm_arm_tick() queue runs in
 * pager.c.
 *
 * Lock order:
 *
 *   mmap_lock, then a VMA's lock; a fault holds either of them
 *   pager->lock, which guards all of a pager unless a comment says otherwise
 *   a page's lock, i_mmap_rwsem, the store's locks
 *
 * Reclaim cannot free our pages without pager->lock, so nobody waits for the
 * network or for memory while holding it. Allocations under the lock are small
 * and run with PF_MEMALLOC, and data pages are allocated before it is taken.
 * PF_MEMALLOC ignores every memory limit. So any operation that a program can
 * repeat must also make an ordinary allocation outside the lock, which is what
 * nm_memcg_throttle() does.
 */
#ifndef NM_PAGER_INTERNAL_H
#define NM_PAGER_INTERNAL_H

#include <linux/completion.h>
#include <linux/hashtable.h>
#include <linux/hrtimer.h>
#include <linux/llist.h>
#include <linux/maple_tree.h>
#include <linux/workqueue.h>

#include "frame.h"
#include "pager.h"
#include "params.h"
#include "policy/prefetch.h"
#include "policy/sizer.h"
#include "policy/split.h"
#include "pressure/pressure.h"

/* The most pages in one request to the store. */
#define NM_BATCH STORAGE_MAX_PAGES
/* Eviction starts no more writes while this many frames are under writeback. */
#define NM_MAX_WRITEBACK (8L * NM_BATCH)
/* Most walks of pager->pages drop the lock after this many pages. */
#define NM_SCAN_BATCH (8UL * NM_BATCH)
/* The interval of pager_tick(), which runs while the pager has work pending. */
#define NM_TICK (HZ / 10)
/* The most pages that we expect one instruction or system call to need. */
#define NM_MAX_HELD 32
/* How far along each queue eviction searches for the pages of one NUMA node. */
#define NM_NODE_SEARCH 1024
/*
 * A chunk is an aligned range of NM_SLOTS pages. Its slots lie in at most this
 * many extents, unless one of its pages is marked NM_FRAGMENTED. Two extents
 * let a page alternate between them while a child holds its previous version.
 */
#define NM_EXTENTS_PER_CHUNK 2
#define NM_FRAGMENTED XA_MARK_0

/* The limits on frames and pool together. The least of three is the budget. */
struct nm_window {
	/* The program set this size. With 0, the module's parameter applies. */
	unsigned long size;
	/* Automatic sizing chose this size. Without that it is NM_MAX_WINDOW.
	 */
	unsigned long auto_size;
	/* Reclaim lowers this from NM_MAX_WINDOW, and it then rises slowly. */
	unsigned long ceiling;
	long extra_reserve; /* See nm_adjust_reserve(). */
};

/* The measurements from which policy/sizer.c chooses window.auto_size. */
struct nm_sizing {
	/*
	 * The process may wait for the store during this many millionths of its
	 * time. It is 0 for a window of a fixed size.
	 */
	u32 wait_ppm;
	struct nm_sizer sizer;
	u64 stepped_ns; /* when the sizer last ran */
	/* Faults add to the rest without the lock. */
	atomic64_t waited_ns, waits; /* since the sizer last ran */
	atomic64_t counted_ns; /* when the latest of those waits ended */
};

enum nm_compress {
	NM_COMPRESS_OFF,
	NM_COMPRESS_ON,
	NM_COMPRESS_DEFAULT /* The module's parameter applies. */
};

/* How a pager uses its pool. */
struct nm_compression {
	enum nm_compress setting;
	unsigned long nr_writeback; /* pooled pages on their way to the store */
	unsigned long failed_writebacks; /* requests, ever */
	unsigned int failures; /* the latest pages in a row that it rejected */
	unsigned int skipped; /* pages that were not tried since the last one */
	struct nm_split split;
	struct nm_evidence evidence;
	/* Running averages for one page, which need no lock. */
	u64 load_ns, compress_ns;
};

/* A thread that has faulted lately. thread.c says why it holds frames. */
struct nm_thread {
	struct hlist_node link;
	/* The task may have exited, so this pointer is only ever compared. */
	const struct task_struct *task;
	bool busy; /* The thread is inside the fault handler. */
	unsigned long left_at; /* when it last left the fault handler */
	struct list_head held; /* its NM_HELD frames, oldest first */
	/* How many frames it may hold. This is 0 once the thread is idle. */
	unsigned int min_resident;

	/* The thread uses the rest without the lock while it is busy. */
	u64 signature; /* a hash of its registers at its latest miss */
	/* The pages that it has missed since the signature last changed. */
	pgoff_t miss_history[NM_MAX_HELD];
	unsigned int misses;
	pgoff_t index; /* the page of its latest fault */
	bool retrying; /* That fault is not over yet. */
	bool timed_out; /* The thread is killed, and has waited long enough. */
	int error; /* why the read of that page failed, or 0 */
	unsigned int attempts; /* reads of that page that came back wrong */
	u64 waiting_since;
	u64 pool_hit_at; /* when it began to read its page from a pool, or 0 */
	struct nm_prefetcher prefetcher;
	struct nm_plan plan; /* what to read ahead after that fault */
};

struct nm_threads {
	DECLARE_HASHTABLE(table, 5);
	unsigned int count;
	unsigned int active; /* those whose min_resident is not 0 */
	unsigned long min_resident; /* the sum over all of them */
};

/* An I/O request: one read or write of some frames. io.c describes its life. */
struct nm_io {
	struct nm_transfer transfer; /* first, as the store allocates it */
	struct nm_pager *pager;
	struct list_head link; /* in pager->io.in_flight until completed */
	struct list_head plug_link; /* in pager->plug until it is submitted */
	struct completion answered;
	struct mutex lock; /* guards the next two */
	bool verified;
	unsigned long good; /* a bit for each page that was read or written */
	u64 started_ns, answered_ns; /* The second is set for demand reads. */
};

static_assert(sizeof(struct nm_io) <= NM_MAX_TRANSFER);

struct nm_io_state {
	struct list_head in_flight; /* oldest first */
	struct nm_poll_stats poll_stats;
	/* The pages written so far, and the local memory that they took. */
	u64 pages_saved, local_bytes;
};

/* Lets faults that wait at the same time share one read. See io.c. */
struct nm_coalesce {
	struct nm_io *open; /* the read that is being held back, or NULL */
	unsigned int skip; /* So many further reads are not held back. */
	unsigned int backoff; /* the value that @skip was last given */
	struct hrtimer timer;
	/* These two need no lock. */
	atomic_t woken; /* threads that were answered, and may ask again */
	bool overdue; /* The timer has expired. */
};

/* What the program has said about ranges of its pages. */
struct nm_marks {
	struct maple_tree patterns; /* NETMALLOC_SEQUENTIAL and _RANDOM */
	struct maple_tree wipes; /* A child gets zeros in these ranges. */
	struct maple_tree locks; /* No page is evicted from these ranges. */
	unsigned long locked; /* the number of pages in @locks */
	unsigned long ranges; /* the number of ranges in all three trees */
	struct llist_head charges; /* See ranges.c. */
	unsigned long charged; /* the length of that list */
};

struct nm_slot_allocator {
	struct nm_owner *owner; /* This owner gets new extents. May be NULL. */
	bool mixed; /* Some of our slots may belong to other owners. */
};

/* The extents that hold the slots of one chunk, fullest first. */
struct nm_extent_usage {
	unsigned int count;
	struct nm_extent_count {
		struct nm_extent *extent;
		unsigned int pages;
	} extents[16];
};

/* Only the worker defragments, so this needs no lock. See fork.c. */
struct nm_defrag {
	pgoff_t at; /* the chunk to look at next */
	atomic_t budget; /* how many more chunks the worker may look at */
	bool fetched; /* The reads for the chunk @at have been started. */
};

/* Read access to the page tables, if mmap_lock could be had without waiting. */
struct nm_page_tables {
	struct nm_pager *pager;
	bool readable;
	struct vm_area_struct *vma; /* the VMA that was looked up last */
};

struct nm_pager {
	/* These do not change. */
	struct mm_struct *mm;
	/* The mapping of the areas' file, which a child shares. */
	struct address_space *mapping;
	/* Our pages point to this inode, which keys their shared futexes. */
	struct inode *futex_inode;
	struct nm_counters *counters;
	struct nm_pool *pool;
	struct work_struct work;
	struct delayed_work tick;

	/* The shrinker has a reference while it waits for this pager. */
	atomic_t refs;

	struct mutex lock;
	unsigned int task_flags; /* the lock holder's, to be restored */
	struct list_head plug; /* nm_unlock() submits these I/O requests. */
	bool freeing; /* The pager is being freed. */
	bool oom_reaping; /* Its pages are being dropped, and faults fail. */
	bool dump_gave_up; /* Its core dump waits for the store no more. */
	struct xarray pages; /* frame.h describes the entries. */

	struct nm_frames frames;
	struct nm_window window;
	struct nm_sizing sizing;
	struct nm_compression compression;
	struct nm_threads threads;
	struct nm_io_state io;
	struct nm_coalesce coalesce;
	struct nm_marks marks;
	struct nm_slot_allocator slots;
	struct nm_defrag defrag;
	struct nm_charge charge;
	struct nm_oom oom;
	struct nm_notifier notifier;
	struct nm_node_state nodes[];
};

static inline struct nm_frame *nm_frame_at(struct nm_pager *pager,
					   pgoff_t index)
{
	return nm_as_frame(xa_load(&pager->pages, index));
}

/* Returns NORMAL, SEQUENTIAL or RANDOM, as the program has advised. */
static inline enum netmalloc_advice nm_pattern_at(struct nm_pager *pager,
						  pgoff_t index)
{
	return xa_to_value(mtree_load(&pager->marks.patterns, index));
}

/* Are frames or pooled pages on their way out? This needs no lock. */
static inline bool nm_is_writing(const struct nm_pager *pager)
{
	return READ_ONCE(pager->frames.nr_writeback) ||
	       READ_ONCE(pager->compression.nr_writeback);
}

static inline struct nm_io *nm_io_get(struct nm_io *io)
{
	refcount_inc(&io->transfer.refs);
	return io;
}

static inline void nm_io_put(struct nm_io *io)
{
	nm_transfer_put(&io->transfer);
}

/* fork.c */
bool nm_defrag_start(struct nm_pager *pager);
bool nm_defrag_some(struct nm_pager *pager);

/* readahead.c */
unsigned int nm_fetch(struct nm_pager *pager, pgoff_t first, long stride,
		      unsigned int count, bool zeros);
void nm_plan_ahead(struct nm_pager *pager, struct nm_thread *thread,
		   bool was_local);
void nm_fetch_ahead(struct nm_pager *pager, struct nm_thread *thread,
		    const struct vm_area_struct *vma);
void nm_map_ahead(struct nm_pager *pager, struct nm_thread *thread,
		  struct vm_area_struct *vma);

/* evict.c */
void nm_page_tables_trylock(struct nm_page_tables *tables,
			    struct nm_pager *pager);
void nm_page_tables_unlock(struct nm_page_tables *tables);
void nm_evict_frames(struct nm_pager *pager, struct nm_frame **frames,
		     unsigned int count, enum nm_route route);
unsigned int nm_evict(struct nm_pager *pager, long wanted);
unsigned int nm_shrink_window(struct nm_pager *pager, int node, long count);
struct nm_io *nm_evict_direct(struct nm_pager *pager);
void nm_retry_unevictable(struct nm_pager *pager);
bool nm_evict_background(struct nm_pager *pager, long most);

/* compress.c */
bool nm_compress_frame(struct nm_pager *pager, struct nm_frame *frame,
		       const struct storage_status *store);
void nm_note_bypass(struct nm_pager *pager, struct nm_frame *frame);
int nm_write_back_pooled(struct nm_pager *pager, struct nm_slot *slot,
			 struct storage_status *store);
long nm_pool_excess(struct nm_pager *pager);
bool nm_shrink_pool(struct nm_pager *pager);

/* thread.c */
struct nm_thread *nm_thread_enter(struct nm_pager *pager);
void nm_thread_leave(struct nm_thread *thread);
void nm_thread_miss(struct nm_pager *pager, struct nm_thread *thread);
void nm_thread_hold(struct nm_pager *pager, struct nm_thread *thread,
		    struct nm_frame *frame);
void nm_threads_expire(struct nm_pager *pager, bool all);

/* slot.c */
void nm_count_extents(struct nm_pager *pager, pgoff_t index,
		      struct nm_extent_usage *usage);
bool nm_slot_is_well_placed(const struct nm_extent_usage *usage,
			    struct nm_slot *slot);
int nm_alloc_slot(struct nm_pager *pager, struct nm_frame *frame,
		  const u64 *fill);

/* io.c */
void nm_coalesce_init(struct nm_pager *pager);
void nm_coalesce_expire(struct nm_pager *pager);
int nm_page_in(struct nm_pager *pager, pgoff_t index, struct page *page,
	       bool urgent);
int nm_page_out(struct nm_pager *pager, struct nm_frame *frame,
		enum nm_route route);
int nm_pooled_page_out(struct nm_pager *pager, struct nm_slot *slot);
struct nm_io *nm_oldest_write(struct nm_pager *pager);
void nm_io_sample_wake_up(struct nm_io *io);
int nm_io_verify(struct nm_io *io);
void nm_io_complete_locked(struct nm_io *io);
int nm_io_complete(struct nm_io *io);
int nm_io_wait(struct nm_io *io);
void nm_io_complete_all(struct nm_pager *pager);

/* window.c */
unsigned long nm_budget(const struct nm_pager *pager);
bool nm_compresses(const struct nm_pager *pager);
long nm_pool_pages(const struct nm_pager *pager);
long nm_pool_limit(const struct nm_pager *pager);
void nm_split_note(struct nm_pager *pager, struct nm_slot *slot, bool pool_hit,
		   bool read_ahead);
void nm_split_tick(struct nm_pager *pager);
long nm_nr_free(struct nm_pager *pager);
long nm_nr_free_soon(struct nm_pager *pager);
long nm_nr_evictable(struct nm_pager *pager);
void nm_adjust_reserve(struct nm_pager *pager, long change);
long nm_high_water(struct nm_pager *pager);
bool nm_below_low_water(struct nm_pager *pager);
bool nm_needs_eviction(struct nm_pager *pager);
void nm_lower_ceiling(struct nm_pager *pager, long evictable, long pages);
void nm_raise_ceiling(struct nm_pager *pager);
void nm_sizing_set(struct nm_pager *pager, u32 wait_ppm);
void nm_sizing_waited(struct nm_pager *pager, u64 start_ns);
bool nm_sizing_step(struct nm_pager *pager);

/* ranges.c */
int nm_ranges_store(struct nm_marks *marks, struct maple_tree *tree,
		    pgoff_t start, pgoff_t end, void *value);
void nm_ranges_init(struct nm_marks *marks);
void nm_ranges_destroy(struct nm_marks *marks);
bool nm_frame_locked(struct nm_pager *pager, const struct nm_frame *frame);

/* lock.c */
extern wait_queue_head_t nm_reclaim_wait;

int nm_workers_init(void);
void nm_workers_exit(void);
void nm_lock(struct nm_pager *pager);
void nm_unlock(struct nm_pager *pager);
void nm_kick(struct nm_pager *pager);
void nm_arm_tick(struct nm_pager *pager);
void nm_wake_reclaimers(void);

#endif
