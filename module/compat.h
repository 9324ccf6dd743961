/* SPDX-License-Identifier: GPL-2.0 */
/* Everything that differs between the supported kernels. See probes.c. */
#ifndef NM_COMPAT_H
#define NM_COMPAT_H

#include <linux/blkdev.h>
#include <linux/hrtimer.h>
#include <linux/list_lru.h>
#include <linux/mm.h>
#include <linux/sched/coredump.h>
#include <linux/shrinker.h>
#include <linux/slab.h>
#include <linux/swap.h>
#include <linux/user_namespace.h>
#include <net/sock.h>

#include "probed.h"

#ifdef HAVE_folio_batch_h
#include <linux/folio_batch.h>
#else
#include <linux/pagevec.h>
#endif

#ifdef HAVE_task_exec_state
#include <linux/sched/exec_state.h>
#endif

#ifndef HAVE_mm_flags_test
static inline bool mm_flags_test(int flag, const struct mm_struct *mm)
{
	return test_bit(flag, &mm->flags);
}
#endif

#ifndef HAVE_vm_flags_set
static inline void vm_flags_set(struct vm_area_struct *vma, vm_flags_t flags)
{
	vma->vm_flags |= flags;
}

static inline void vm_flags_clear(struct vm_area_struct *vma, vm_flags_t flags)
{
	vma->vm_flags &= ~flags;
}
#endif

/* Before this call came, no file's fault was served under its VMA's lock. */
#ifndef HAVE_release_fault_lock
#define FAULT_FLAG_VMA_LOCK 0

static inline void release_fault_lock(struct vm_fault *vmf)
{
	mmap_read_unlock(vmf->vma->vm_mm);
}
#endif

#ifndef HAVE_hrtimer_setup
static inline void hrtimer_setup(
	struct hrtimer *timer,
	enum hrtimer_restart (*function)(struct hrtimer *), clockid_t clock,
	enum hrtimer_mode mode)
{
	hrtimer_init(timer, clock, mode);
	timer->function = function;
}
#endif

#ifndef HAVE_vma_iter_set
static inline void vma_iter_set(struct vma_iterator *iterator,
				unsigned long address)
{
	mas_set(&iterator->mas, address);
}
#endif

#ifndef HAVE_list_lru_add_obj
#define list_lru_add_obj list_lru_add
#define list_lru_del_obj list_lru_del
#endif

#ifndef HAVE_mm_account_reclaimed_pages
static inline void mm_account_reclaimed_pages(unsigned long pages)
{
	if (current->reclaim_state)
		current->reclaim_state->reclaimed_slab += pages;
}
#endif

/* The kernel's add_mm_counter() calls a function that is not exported. */
static inline void compat_add_swap_entries(struct mm_struct *mm, long count)
{
#ifdef HAVE_percpu_rss_stat
	percpu_counter_add(&mm->rss_stat[MM_SWAPENTS], count);
#else
	atomic_long_add(count, &mm->rss_stat.count[MM_SWAPENTS]);
#endif
}

/*
 * Returns a reference to the user namespace in which a task's program was
 * started, and says whether its owner may inspect it.
 */
static inline struct user_namespace *compat_exec_state(struct task_struct *task,
						       struct mm_struct *mm,
						       bool *open)
{
#ifdef HAVE_task_exec_state
	struct task_exec_state *state;
	struct user_namespace *ns;

	rcu_read_lock();
	state = rcu_dereference(task->exec_state);
	*open = READ_ONCE(state->dumpable) == TASK_DUMPABLE_OWNER;
	ns = get_user_ns(state->user_ns);
	rcu_read_unlock();
	return ns;
#else
	*open = get_dumpable(mm) == SUID_DUMP_USER;
	return get_user_ns(mm->user_ns);
#endif
}

/* The parameters of a list_lru walk's callback. */
#ifdef HAVE_lru_walk_without_lock
#define COMPAT_LRU_WALK(item, context) \
	struct list_head *item, struct list_lru_one *list, void *context
#else
#define COMPAT_LRU_WALK(item, context)                                       \
	struct list_head *item, struct list_lru_one *list, spinlock_t *lock, \
		void *context
#endif

/*
 * Before shrinker_alloc() came, every shrinker ran under shrinker_rwsem. While
 * a mount or a new cgroup waits for that, reclaim skips all of them.
 */
#ifdef HAVE_shrinker_alloc
#define COMPAT_SHRINKERS_SHARE_A_LOCK false
#else
#define COMPAT_SHRINKERS_SHARE_A_LOCK true
#endif

typedef unsigned long nm_shrink_fn(struct shrinker *shrinker,
				   struct shrink_control *control);

/* Returns a registered shrinker that knows cgroups and nodes, or NULL. */
static inline struct shrinker *compat_shrinker_new(nm_shrink_fn *count,
						   nm_shrink_fn *scan,
						   long batch)
{
	const unsigned int flags = SHRINKER_MEMCG_AWARE | SHRINKER_NUMA_AWARE;
	struct shrinker *shrinker;

#ifdef HAVE_shrinker_alloc
	shrinker = shrinker_alloc(flags, KBUILD_MODNAME);
#else
	shrinker = kzalloc(sizeof(*shrinker), GFP_KERNEL);
#endif
	if (!shrinker)
		return NULL;
	shrinker->count_objects = count;
	shrinker->scan_objects = scan;
	shrinker->batch = batch;
	shrinker->seeks = DEFAULT_SEEKS;
#ifdef HAVE_shrinker_alloc
	shrinker_register(shrinker);
#else
	shrinker->flags = flags;
	if (register_shrinker(shrinker, KBUILD_MODNAME)) {
		kfree(shrinker);
		return NULL;
	}
#endif
	return shrinker;
}

#ifndef HAVE_shrinker_alloc
static inline void shrinker_free(struct shrinker *shrinker)
{
	unregister_shrinker(shrinker);
	kfree(shrinker);
}
#endif

/* Older kernels decide this from sk_allocation alone. */
static inline void compat_avoid_task_frag(struct sock *sk)
{
#ifdef HAVE_sk_use_task_frag
	sk->sk_use_task_frag = false;
#endif
}

/*
 * Sends some of what lies after @offset in @pages, without copying. But a
 * kernel that frees a sent buffer on the sender's CPU does so only when that
 * CPU next receives. Megabytes of pages could not be reclaimed until then, so
 * it copies.
 */
static inline int compat_send_pages(struct socket *sock, struct page **pages,
				    unsigned int count, size_t offset,
				    int flags)
{
	unsigned int first = offset / PAGE_SIZE;
#ifdef MSG_SPLICE_PAGES
	struct msghdr msg = { .msg_flags = flags };
	struct bio_vec vec[16];
	unsigned int i, n = min_t(unsigned int, count - first, ARRAY_SIZE(vec));

#ifndef HAVE_skb_defer_node
	msg.msg_flags |= MSG_SPLICE_PAGES;
#endif
	for (i = 0; i < n; i++)
		bvec_set_page(&vec[i], pages[first + i], PAGE_SIZE, 0);
	if (first + n < count)
		msg.msg_flags |= MSG_MORE;
	iov_iter_bvec(&msg.msg_iter, ITER_SOURCE, vec, n, n * PAGE_SIZE);
	iov_iter_advance(&msg.msg_iter, offset % PAGE_SIZE);
	return sock_sendmsg(sock, &msg);
#else
	if (first + 1 < count)
		flags |= MSG_MORE | MSG_SENDPAGE_NOTLAST;
	return kernel_sendpage(sock, pages[first], offset % PAGE_SIZE,
			       PAGE_SIZE - offset % PAGE_SIZE, flags);
#endif
}

#ifdef CONFIG_SWAP
#ifndef HAVE_blk_mode_t
#define blk_mode_t fmode_t
#endif

/* The parameters of a disk's open() and release(). */
#ifdef HAVE_open_takes_disk
#define COMPAT_DISK_OPEN struct gendisk *opened, blk_mode_t mode
#else
#define COMPAT_DISK_OPEN struct block_device *opened, blk_mode_t mode
#endif

#ifdef HAVE_release_without_mode
#define COMPAT_DISK_RELEASE struct gendisk *closed
#else
#define COMPAT_DISK_RELEASE struct gendisk *closed, blk_mode_t mode
#endif

/*
 * Linux 6.1 waits for a lone read of swap itself, where no signal ends the wait
 * and it does not count as a stall. It marks such a bio with a reference to the
 * waiting thread. Without the mark it waits for the page's lock, as it does for
 * any other read. Later kernels have no such mark. The kernel does not promise
 * any of this, and test_a_killed_program_does_not_wait would fail if it
 * changed.
 */
static inline void compat_make_swap_read_async(struct bio *bio)
{
	if (bio->bi_private != current)
		return;
	WRITE_ONCE(bio->bi_private, NULL);
	refcount_dec(&current->usage);
}

/* Its blocks are pages, which must not change while written. It never seeks. */
static inline struct gendisk *compat_alloc_swap_disk(void)
{
	struct gendisk *disk;
#ifdef HAVE_alloc_disk_with_limits
	struct queue_limits limits = { .logical_block_size = PAGE_SIZE };

#ifdef HAVE_queue_features
	limits.features = BLK_FEAT_STABLE_WRITES;
#endif
	disk = blk_alloc_disk(&limits, NUMA_NO_NODE);
#else
	disk = blk_alloc_disk(NUMA_NO_NODE);
	if (disk)
		blk_queue_logical_block_size(disk->queue, PAGE_SIZE);
#endif
	if (IS_ERR_OR_NULL(disk))
		return NULL;
#ifndef HAVE_queue_features
	blk_queue_flag_set(QUEUE_FLAG_NONROT, disk->queue);
	blk_queue_flag_set(QUEUE_FLAG_STABLE_WRITES, disk->queue);
#endif
	return disk;
}
#endif

#endif
