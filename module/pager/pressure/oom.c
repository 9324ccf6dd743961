// SPDX-License-Identifier: GPL-2.0
/*
 * Helps the OOM killer to choose the right process, and to stop after that.
 *
 * The OOM killer scores a process by its mapped pages and swap entries. So we
 * add whatever else a pager takes of this machine to the count of swap entries.
 * Pages on another machine are left out, because killing for them would free
 * nothing here.
 *
 * The kernel frees none of our pages when it unmaps those of a dying process,
 * so we reap them ourselves. notifier.c does that in time for an OOM victim.
 * The worker does it for any other, and the shrinker and the machine's OOM
 * killer wait until it has.
 *
 * The kernel does not promise modules any of this. If it scored processes in
 * another way, test_a_cgroups_oom_killer_takes_the_culprit would fail. We also
 * read two flags that belong to its OOM reaper: MMF_OOM_REAP_QUEUED marks a
 * victim, and MMF_UNSTABLE says that the reaper has begun. If their meaning
 * changed, test_a_victims_pages_are_free_before_the_next_is_chosen would fail.
 */
#include <linux/oom.h>

#include "compat.h"
#include "pager/internal.h"

/* A stored page and a region take about so many bytes of bookkeeping. */
#define PAGE_RECORD 24
#define REGION_RECORD 64
#define MAX_REAP_WAIT (10 * HZ)

static DEFINE_SPINLOCK(pagers_lock);
static LIST_HEAD(pagers);

static long read_counter(struct nm_pager *pager, enum nm_process_counter which)
{
	return atomic_long_read(&pager->counters->value[which]);
}

static void set_extra_pages(struct nm_pager *pager, long pages)
{
	long change = pages - atomic_long_xchg(&pager->oom.extra_pages, pages);

	if (change)
		compat_add_swap_entries(pager->mm, change);
}

/*
 * Brings the process's extra pages up to date, and needs no lock. Nothing tells
 * us when a page is unmapped, so we take all the process's mapped file pages
 * for ours. Under memory pressure few others are left.
 */
void nm_oom_update_score(struct nm_pager *pager)
{
	long unmapped = read_counter(pager, NM_resident) -
			get_mm_counter(pager->mm, MM_FILEPAGES);
	u64 each = PAGE_RECORD +
		   READ_ONCE(pager->io.local_bytes) /
			   (READ_ONCE(pager->io.pages_saved) ?: 1);
	u64 bytes = each * (read_counter(pager, NM_stored) +
			    read_counter(pager, NM_pooled)) +
		    REGION_RECORD * read_counter(pager, NM_regions);

	set_extra_pages(pager, max(unmapped, 0L) + nm_pool_pages(pager) +
				       PFN_DOWN(bytes));
}

bool nm_oom_is_victim(struct mm_struct *mm)
{
	return mm_flags_test(MMF_OOM_REAP_QUEUED, mm);
}

/* The reaper sets the second flag alone if it never gets mmap_lock. */
bool nm_oom_is_being_reaped(struct mm_struct *mm)
{
	return nm_oom_is_victim(mm) && (mm_flags_test(MMF_UNSTABLE, mm) ||
					mm_flags_test(MMF_OOM_SKIP, mm));
}

/* Is the pager's memory about to be freed? The caller needs no lock. */
bool nm_oom_pending(struct nm_pager *pager)
{
	if (READ_ONCE(pager->oom.reaped) ||
	    (atomic_read(&pager->mm->mm_users) && !nm_oom_is_victim(pager->mm)))
		return false;
	cmpxchg(&pager->oom.dying_since, 0, jiffies | 1);
	return time_before(jiffies,
			   READ_ONCE(pager->oom.dying_since) + MAX_REAP_WAIT);
}

/*
 * Frees the pages of a process that has exited or was killed. A victim keeps
 * them for as long as the kernel leaves it its ordinary pages, since its robust
 * futexes may be among them.
 */
void nm_oom_reap(struct nm_pager *pager)
{
	struct mm_struct *mm = pager->mm;

	if (READ_ONCE(pager->oom.reaped) ||
	    (atomic_read(&mm->mm_users) && !nm_oom_is_being_reaped(mm)))
		return;
	nm_lock(pager);
	pager->oom_reaping = true;
	nm_drop_spares(pager);
	nm_unlock(pager);
	nm_pager_discard(pager, 0, ULONG_MAX);
	nm_extents_flush();
	WRITE_ONCE(pager->oom.reaped, true);
}

/*
 * Brings every score up to date for the machine's OOM killer. Returns true if
 * an earlier victim's memory is still to come.
 */
bool nm_oom_prepare(void)
{
	struct nm_pager *pager;
	bool pending = false;

	spin_lock(&pagers_lock);
	list_for_each_entry(pager, &pagers, oom.link) {
		nm_oom_update_score(pager);
		if (pager->mm != current->mm && nm_oom_pending(pager)) {
			nm_kick(pager);
			pending = true;
		}
	}
	spin_unlock(&pagers_lock);
	return pending;
}

void nm_oom_register(struct nm_pager *pager)
{
	spin_lock(&pagers_lock);
	list_add(&pager->oom.link, &pagers);
	spin_unlock(&pagers_lock);
}

/*
 * The shrinker must be done with the pager. This takes the extra pages off
 * again, because the kernel checks that a dead mm has no swap entries.
 */
void nm_oom_unregister(struct nm_pager *pager)
{
	spin_lock(&pagers_lock);
	list_del(&pager->oom.link);
	spin_unlock(&pagers_lock);
	set_extra_pages(pager, 0);
}
