// SPDX-License-Identifier: GPL-2.0
/*
 * The kernel takes a failed read of swap for final: swapoff and tmpfs replace
 * the page by an error, and free its slot. So a read waits through any outage,
 * as on a hard NFS mount, until root forces swap off. This file knows which
 * reads are waiting and which have failed. It tells root of them, and lets
 * killed programs go.
 */
#include <linux/memory_hotplug.h>
#include <linux/sched/signal.h>
#include <linux/xarray.h>

#include "internal.h"
#include "params.h"
#include "swap.h"

/* A read that has taken this long is late. */
#define LATE (2 * HZ)
/* The log tells of a wait after timeout=, but after this at the latest. */
#define LOG_WITHIN (NM_PATIENCE * HZ)
#define LOG_INTERVAL (60UL * HZ)

static void check_waits(struct work_struct *work);

static DEFINE_SPINLOCK(waits_lock);
static LIST_HEAD(waits); /* the oldest first */
static DECLARE_DELAYED_WORK(watchdog, check_waits);
static unsigned long logged_at; /* 0 unless the present wait is in the log */

static DEFINE_XARRAY(failed); /* by the number of the page frame */

static atomic_t force_count; /* open files that have asked for it */
static bool forced_until_off;

void nm_wait_begin(struct nm_wait *wait, unsigned int pages)
{
	wait->pages = pages;
	spin_lock(&waits_lock);
	wait->since = jiffies;
	list_add_tail(&wait->link, &waits);
	spin_unlock(&waits_lock);
	if (!delayed_work_pending(&watchdog))
		queue_delayed_work(nm_swap_workers, &watchdog, HZ);
}

void nm_wait_end(struct nm_wait *wait)
{
	spin_lock(&waits_lock);
	list_del(&wait->link);
	spin_unlock(&waits_lock);
}

static unsigned long pages_waiting_for(unsigned long duration)
{
	unsigned long pages = 0;
	struct nm_wait *wait;

	spin_lock(&waits_lock);
	list_for_each_entry(wait, &waits, link) {
		if (time_before(jiffies, wait->since + duration))
			break;
		pages += wait->pages;
	}
	spin_unlock(&waits_lock);
	return pages;
}

unsigned long nm_swap_waiting(void)
{
	return pages_waiting_for(LATE);
}

/* On its way out, a killed thread still reads its list of robust locks. */
static bool is_stuck_in_exit(struct task_struct *task)
{
	return nm_is_killed(task) && READ_ONCE(task->mm) && task->in_iowait &&
	       (READ_ONCE(task->__state) & TASK_WAKEKILL);
}

/*
 * SIGKILL would end that thread's wait and leave the read alone, so that
 * nothing is lost for others who share the page. But the thread has used its
 * signal up, and the kernel delivers no more to a process that is exiting. So
 * this makes the signal pending again. The kernel does not promise that this
 * works, and test_a_killed_program_does_not_wait would fail if it did not.
 */
static void kill_again(struct task_struct *task)
{
	struct sighand_struct *handlers = rcu_dereference(task->sighand);

	if (!handlers)
		return;
	spin_lock_irq(&handlers->siglock);
	if (handlers == rcu_access_pointer(task->sighand)) {
		sigaddset(&task->pending.signal, SIGKILL);
		set_tsk_thread_flag(task, TIF_SIGPENDING);
		wake_up_process(task);
	}
	spin_unlock_irq(&handlers->siglock);
}

static void wake_killed_tasks(void)
{
	struct task_struct *process, *task;

	rcu_read_lock();
	for_each_process_thread(process, task)
		if (is_stuck_in_exit(task))
			kill_again(task);
	rcu_read_unlock();
}

static void log_waits(void)
{
	unsigned long timeout = READ_ONCE(nm_params.timeout) * (long)HZ;
	unsigned long pages =
		pages_waiting_for(min_not_zero(timeout, LOG_WITHIN));

	if (!pages) {
		logged_at = 0;
	} else if (!logged_at || jiffies - logged_at >= LOG_INTERVAL) {
		pr_err("swap: the store does not answer, and programs wait for %lu of its pages: bring it back, or give them up with 'netmalloc swap off --force'\n",
		       pages);
		logged_at = jiffies | 1;
	}
}

/* Runs each second while any read is under way. */
static void check_waits(struct work_struct *work)
{
	log_waits();
	if (nm_swap_waiting())
		wake_killed_tasks();
	if (pages_waiting_for(0))
		queue_delayed_work(nm_swap_workers, &watchdog, HZ);
}

/*
 * Remembers a failed read, before it ends. The log has it even if this fails.
 */
void nm_note_unreadable(struct page *page)
{
	xa_store(&failed, page_to_pfn(page), xa_mk_value(0),
		 GFP_NOWAIT | __GFP_NOWARN);
}

/*
 * The page of a failed read stays in the swap cache, where swapoff finds it and
 * asks us no more. Reclaim may drop it, which gives the read another chance, so
 * we keep no reference to it and look at what has become of it.
 */
static bool is_still_unreadable(unsigned long pfn)
{
	struct page *page = pfn_to_online_page(pfn);
	struct folio *folio = page ? page_folio(page) : NULL;
	bool unreadable;

	if (!folio || !folio_try_get(folio))
		return false;
	unreadable = folio == page_folio(page) && folio_test_swapcache(folio) &&
		     !folio_test_uptodate(folio);
	folio_put(folio);
	return unreadable;
}

unsigned long nm_swap_unreadable(void)
{
	unsigned long pfn, pages = 0;
	void *entry;

	xa_for_each(&failed, pfn, entry) {
		if (is_still_unreadable(pfn))
			pages++;
		else
			xa_erase(&failed, pfn);
		cond_resched();
	}
	return pages;
}

void nm_swap_force_begin(void)
{
	atomic_inc(&force_count);
}

void nm_swap_force_end(void)
{
	atomic_dec(&force_count);
}

void nm_swap_force_until_off(void)
{
	WRITE_ONCE(forced_until_off, true);
}

bool nm_is_forced(void)
{
	return atomic_read(&force_count) || READ_ONCE(forced_until_off);
}

void nm_outage_open(void)
{
	WRITE_ONCE(forced_until_off, false);
}

/* No read is under way. */
void nm_outage_close(void)
{
	cancel_delayed_work_sync(&watchdog);
	logged_at = 0;
	xa_destroy(&failed);
}
