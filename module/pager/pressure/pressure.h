/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What a pager does when memory is short. Each file calls only those below it:
 *
 *   memcg.c     charging a pager's memory to its cgroup
 *   shrinker.c  giving pages back to the kernel's reclaim
 *   proxy.c     proxy folios, which let a cgroup's reclaim count those pages
 *   notifier.c  freeing an OOM victim's pages before the next is chosen
 *   oom.c       the OOM score, and freeing the memory of a killed process
 */
#ifndef NM_PRESSURE_H
#define NM_PRESSURE_H

#include <linux/fs.h>
#include <linux/mmu_notifier.h>
#include <linux/shrinker.h>
#include <linux/workqueue.h>

struct nm_pager;

/* memcg.c */

#define NM_RECHARGE_DONE ULONG_MAX

struct nm_charge {
	/* The pager has a reference to its cgroup. It is NULL at first. */
	struct mem_cgroup *memcg;
	/*
	 * Frames from this index on may still be charged to a cgroup that the
	 * process has left. It is NM_RECHARGE_DONE if there are none.
	 */
	pgoff_t next;
};

struct mem_cgroup *nm_charge_begin(struct nm_pager *pager);
void nm_charge_end(struct mem_cgroup *old_memcg);
bool nm_changed_cgroup(struct nm_pager *pager);
bool nm_recharge_some(struct nm_pager *pager);

/* shrinker.c */

/* What the shrinker has asked a pager for. */
struct nm_shrink_request {
	long pages; /* 0 if there is no request */
	long evictions; /* the pager's count of evictions when it was asked */
	unsigned long deadline;
};

/* What a pager keeps for each NUMA node. */
struct nm_node_state {
	long frames; /* how many of the pager's frames are on this node */
	long searched; /* frames scanned since one on this node was found */
	atomic_long_t nr_to_reclaim; /* The shrinker adds to it with no lock. */
	/* A request that the shrinker could not wait for. No lock guards it. */
	struct nm_shrink_request unfinished;
	struct nm_shrink_handle *handle;
};

int nm_shrinker_init(void);
void nm_shrinker_exit(void);
bool nm_shrinker_is_registered(struct nm_pager *pager);
void nm_shrinker_register(struct nm_pager *pager);
void nm_shrinker_unregister(struct nm_pager *pager);
void nm_shrinker_wait_idle(struct nm_pager *pager);
bool nm_shrinker_reclaim(struct nm_pager *pager);

/* proxy.c */

/* The shrinker sets this to the time at which reclaim last called it. */
extern unsigned long nm_shrinker_entered_at;

int nm_proxy_init(struct super_block *anonymous);
void nm_proxy_exit(void);
long nm_proxy_budget(const struct shrink_control *control, long pages);
long nm_proxy_add(const struct shrink_control *control, long count, bool slow);

/* notifier.c */

#ifdef CONFIG_MMU_NOTIFIER
struct nm_notifier {
	struct mmu_interval_notifier range;
	struct delayed_work subscribe; /* adds @range to the mm */
	bool subscribed;
};

int nm_notifiers_init(void);
void nm_notifiers_exit(void);
void nm_notifier_add(struct nm_pager *pager);
void nm_notifier_remove(struct nm_pager *pager);
#else
struct nm_notifier {
};

#define nm_notifiers_init() 0
#define nm_notifiers_exit() ((void)0)
#define nm_notifier_add(pager) ((void)(pager))
#define nm_notifier_remove(pager) ((void)(pager))
#endif

/* oom.c */

/* None of these fields needs pager->lock. */
struct nm_oom {
	struct list_head link; /* in the list of all pagers */
	atomic_long_t extra_pages; /* added to the mm's count of swap entries */
	unsigned long dying_since;
	bool reaped; /* The process is dying, and its frames have been freed. */
};

bool nm_oom_is_victim(struct mm_struct *mm);
bool nm_oom_is_being_reaped(struct mm_struct *mm);
bool nm_oom_prepare(void);
void nm_oom_register(struct nm_pager *pager);
void nm_oom_unregister(struct nm_pager *pager);
void nm_oom_update_score(struct nm_pager *pager);
bool nm_oom_pending(struct nm_pager *pager);
void nm_oom_reap(struct nm_pager *pager);

#endif
