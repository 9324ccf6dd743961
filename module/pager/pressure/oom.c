// SPDX-License-Identifier: GPL-2.0
/*
 * Helps the OOM killer to choose the culprit, and to stop after that.
 *
 * It scores a process by mapped pages and swap entries. So whatever else a
 * pager takes of this machine is added to the swap entries. Pages on another
 * machine are not: killing for them would free nothing here.
 *
 * It takes a victim's memory for freed once the page tables are gone, or after
 * two seconds, and then looks for the next. Ours is freed later than that, so
 * the worker drops it, and the OOM killer and the shrinker wait until it has.
 */
#include <linux/oom.h>

#include "compat.h"
#include "pager/state.h"

/* Bytes of bookkeeping, near enough. */
#define PAGE_RECORD 24
#define REGION_RECORD 64
#define MAX_RESPITE (10 * HZ)

static DEFINE_SPINLOCK(census_lock);
static LIST_HEAD(census);

static long level(struct nm_pager *pager, enum nm_process_counter which)
{
	return atomic_long_read(&pager->counters->value[which]);
}

static void set_burden(struct nm_pager *pager, long pages)
{
	long change = pages - atomic_long_xchg(&pager->oom.burden, pages);

	if (change)
		compat_add_swap_entries(pager->mm, change);
}

/*
 * Needs no lock. Nothing tells us when a page is unmapped, so all the process's
 * mapped file pages are taken for ours; under pressure few others are left.
 */
void nm_oom_show_burden(struct nm_pager *pager)
{
	long unmapped = level(pager, NM_resident) -
			get_mm_counter(pager->mm, MM_FILEPAGES);
	u64 each = PAGE_RECORD +
		   READ_ONCE(pager->io.local_bytes) /
			   (READ_ONCE(pager->io.pages_saved) ?: 1);
	u64 bytes = each * level(pager, NM_stored) +
		    REGION_RECORD * level(pager, NM_regions);

	set_burden(pager, max(unmapped, 0L) + PFN_DOWN(bytes));
}

static bool is_victim(struct mm_struct *mm)
{
	return mm_flags_test(MMF_OOM_REAP_QUEUED, mm);
}

/* Is its memory about to be freed, and worth waiting for? Needs no lock. */
bool nm_oom_pending(struct nm_pager *pager)
{
	if (READ_ONCE(pager->oom.emptied) ||
	    (atomic_read(&pager->mm->mm_users) && !is_victim(pager->mm)))
		return false;
	cmpxchg(&pager->oom.dying_since, 0, jiffies | 1);
	return time_before(jiffies,
			   READ_ONCE(pager->oom.dying_since) + MAX_RESPITE);
}

/*
 * For the worker. A victim keeps its pages for as long as the kernel leaves it
 * its ordinary ones, since its robust futexes may be among them.
 */
void nm_oom_reap(struct nm_pager *pager)
{
	struct mm_struct *mm = pager->mm;

	if (pager->oom.emptied ||
	    (atomic_read(&mm->mm_users) &&
	     !(is_victim(mm) && mm_flags_test(MMF_OOM_SKIP, mm))))
		return;
	nm_lock(pager);
	pager->doomed = true;
	nm_drop_spares(pager);
	nm_unlock(pager);
	nm_pager_discard(pager, 0, ULONG_MAX);
	nm_extents_flush();
	WRITE_ONCE(pager->oom.emptied, true);
}

/*
 * Brings every score up to date for the machine's OOM killer. Returns true if
 * an earlier victim's memory is still to come.
 */
bool nm_oom_prepare(void)
{
	struct nm_pager *pager;
	bool pending = false;

	spin_lock(&census_lock);
	list_for_each_entry(pager, &census, oom.census) {
		nm_oom_show_burden(pager);
		if (pager->mm != current->mm && nm_oom_pending(pager)) {
			nm_kick(pager);
			pending = true;
		}
	}
	spin_unlock(&census_lock);
	return pending;
}

void nm_oom_enrol(struct nm_pager *pager)
{
	spin_lock(&census_lock);
	list_add(&pager->oom.census, &census);
	spin_unlock(&census_lock);
}

/* The shrinker is done with it. The kernel checks that the count is 0. */
void nm_oom_withdraw(struct nm_pager *pager)
{
	spin_lock(&census_lock);
	list_del(&pager->oom.census);
	spin_unlock(&census_lock);
	set_burden(pager, 0);
}
