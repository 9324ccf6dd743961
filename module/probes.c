// SPDX-License-Identifier: GPL-2.0
/*
 * No part of the module. Kbuild compiles this once for each PROBE_name, and
 * defines HAVE_name for compat.h if that succeeds. Vendors backport, so a probe
 * asks one question, and takes no other answer for granted.
 */
#include <linux/list_lru.h>
#include <linux/mm.h>
#include <linux/sched.h>
#include <linux/shrinker.h>
#include <linux/swap.h>

#define DECLARED(function) static_assert(sizeof(typeof(function) *))

#ifdef PROBE_folio_batch_h
#include <linux/folio_batch.h>
#endif

#ifdef PROBE_sk_use_task_frag
#include <net/sock.h>
static_assert(sizeof(+((struct sock *)NULL)->sk_use_task_frag));
#endif

#ifdef PROBE_skb_defer_node
#include <net/hotdata.h>
static_assert(sizeof(struct skb_defer_node));
#endif

#ifdef PROBE_task_exec_state
#include <linux/sched/exec_state.h>
static_assert(sizeof(current->exec_state->dumpable));
#endif

#ifdef PROBE_percpu_rss_stat
static_assert(__same_type(current->mm->rss_stat[0], struct percpu_counter));
#endif

#ifdef PROBE_lru_walk_without_lock
static_assert(__same_type(list_lru_walk_cb,
			  enum lru_status (*)(struct list_head *,
					      struct list_lru_one *, void *)));
#endif

#ifdef PROBE_list_lru_add_obj
DECLARED(list_lru_add_obj);
#endif

#ifdef PROBE_shrinker_alloc
DECLARED(shrinker_alloc);
#endif

#ifdef PROBE_mm_account_reclaimed_pages
DECLARED(mm_account_reclaimed_pages);
#endif

#ifdef PROBE_mm_flags_test
DECLARED(mm_flags_test);
#endif

#ifdef PROBE_vm_flags_set
DECLARED(vm_flags_set);
#endif

#ifdef PROBE_release_fault_lock
DECLARED(release_fault_lock);
#endif

#ifdef PROBE_vma_iter_set
DECLARED(vma_iter_set);
#endif

#ifdef PROBE_hrtimer_setup
#include <linux/hrtimer.h>
DECLARED(hrtimer_setup);
#endif

#ifdef PROBE_blk_mode_t
#include <linux/blkdev.h>
static_assert(sizeof(blk_mode_t));
#endif

#ifdef PROBE_open_takes_disk
#include <linux/blkdev.h>
static_assert(__same_type(((struct gendisk *)NULL)->fops->open,
			  int (*)(struct gendisk *, unsigned int)));
#endif

#ifdef PROBE_release_without_mode
#include <linux/blkdev.h>
static_assert(__same_type(((struct gendisk *)NULL)->fops->release,
			  void (*)(struct gendisk *)));
#endif

#ifdef PROBE_alloc_disk_with_limits
#include <linux/blkdev.h>
static_assert(sizeof(__blk_alloc_disk(NULL, 0, NULL)));
#endif

#ifdef PROBE_queue_features
#include <linux/blkdev.h>
static_assert(sizeof(BLK_FEAT_STABLE_WRITES));
#endif
