// SPDX-License-Identifier: GPL-2.0
/*
 * A page is encrypted into a bounce page, which is what the backend gets. The
 * machine has a fixed number of those, so encryption allocates none, and leaves
 * the kernel's reserves to the network driver.
 *
 * A write takes all its bounce pages at once, and gives them back with the
 * backend's answer. One that finds too few waits its turn in a queue. Its
 * submitter does not wait, since it may be the one to complete earlier writes.
 */
#include <linux/mm.h>
#include <linux/sched/mm.h>
#include <linux/workqueue.h>

#include "internal.h"

/* One writer has at most so many pages in flight. */
#define BOUNCE_PAGES (9 * STORAGE_MAX_PAGES)
/* Nothing tells us when a socket lets go of a page, or the store goes down. */
#define RECHECK (HZ / 50)

static void serve_queue(struct work_struct *work);

static DEFINE_SPINLOCK(lock); /* guards both lists */
static LIST_HEAD(idle); /* pages, the latest to be used first */
static LIST_HEAD(queue); /* requests */
static struct workqueue_struct *bounce_wq;
static DECLARE_DELAYED_WORK(queue_work_item, serve_queue);

static struct nm_transfer *transfer_of(struct storage_request *request)
{
	return container_of(request, struct nm_transfer, request);
}

/* Moves @count pages to the empty list @taken, or none. */
static bool take(struct list_head *taken, u32 count)
{
	struct page *page, *next;

	lockdep_assert_held(&lock);
	list_for_each_entry_safe(page, next, &idle, lru) {
		/* A socket may have a page for a while after the answer. */
		if (page_count(page) > 1)
			continue;
		list_move_tail(&page->lru, taken);
		if (!--count)
			return true;
	}
	list_splice_init(taken, &idle);
	return false;
}

static void encrypt_and_submit(struct storage_request *request,
			       struct list_head *taken)
{
	struct nm_transfer *transfer = transfer_of(request);
	struct page *bounce, *next;
	int error = 0;
	u32 n = 0;

	list_for_each_entry_safe(bounce, next, taken, lru) {
		error = error ?:
				nm_slot_encrypt(transfer->slots[n],
						request->pages[n], bounce);
		put_page(request->pages[n]);
		request->pages[n++] = bounce;
	}
	transfer->bounced = true;
	if (error)
		request->done(request, error);
	else
		nm_store_submit(request);
}

/* Encrypts a SAVE and submits it, now or once there are pages for it. */
void nm_bounce_submit(struct nm_transfer *transfer)
{
	struct storage_request *request = &transfer->request;
	LIST_HEAD(taken);

	spin_lock_irq(&lock);
	if (!list_empty(&queue) || !take(&taken, request->count)) {
		list_add_tail(&request->link, &queue);
		queue_delayed_work(bounce_wq, &queue_work_item, RECHECK);
	}
	spin_unlock_irq(&lock);
	if (!list_empty(&taken))
		encrypt_and_submit(request, &taken);
}

/* The backend has answered. This works in any context. */
void nm_bounce_end(struct nm_transfer *transfer)
{
	unsigned long flags;
	u32 n;

	spin_lock_irqsave(&lock, flags);
	for (n = 0; n < transfer->request.count; n++)
		list_add(&transfer->request.pages[n]->lru, &idle);
	if (!list_empty(&queue))
		mod_delayed_work(bounce_wq, &queue_work_item, 0);
	spin_unlock_irqrestore(&lock, flags);
}

/* Returns the first request of the queue if it gets its pages, or NULL. */
static struct storage_request *dequeue(struct list_head *taken)
{
	struct storage_request *request;

	INIT_LIST_HEAD(taken);
	spin_lock_irq(&lock);
	request = list_first_entry_or_null(&queue, typeof(*request), link);
	if (request && take(taken, request->count)) {
		list_del(&request->link);
	} else if (request) {
		queue_delayed_work(bounce_wq, &queue_work_item, RECHECK);
		request = NULL;
	}
	spin_unlock_irq(&lock);
	return request;
}

/* A write waits here no longer than it would at the backend. */
static void fail_overdue(void)
{
	struct storage_request *request, *next;
	struct storage_status store;
	LIST_HEAD(failed);

	nm_store_status(&store);
	if (!store.overdue)
		return;
	spin_lock_irq(&lock);
	list_for_each_entry_safe(request, next, &queue, link)
		if (request->failfast || store.state == STORAGE_DOWN)
			list_move_tail(&request->link, &failed);
	spin_unlock_irq(&lock);
	list_for_each_entry_safe(request, next, &failed, link)
		request->done(request, -ETIMEDOUT);
}

static void serve_queue(struct work_struct *work)
{
	unsigned int flags = memalloc_noreclaim_save();
	struct storage_request *request;
	struct list_head taken;

	while ((request = dequeue(&taken))) {
		encrypt_and_submit(request, &taken);
		cond_resched();
	}
	fail_overdue();
	memalloc_noreclaim_restore(flags);
}

int nm_bounce_init(void)
{
	struct page *page;
	int n;

	bounce_wq = alloc_workqueue("netmalloc-bounce",
				    WQ_MEM_RECLAIM | WQ_UNBOUND | WQ_HIGHPRI,
				    1);
	if (!bounce_wq)
		return -ENOMEM;
	for (n = 0; n < BOUNCE_PAGES; n++) {
		page = alloc_page(GFP_KERNEL);
		if (!page)
			return -ENOMEM;
		list_add(&page->lru, &idle);
	}
	return 0;
}

/* Every write has ended. nm_bounce_init() may have failed, or never run. */
void nm_bounce_exit(void)
{
	struct page *page, *next;

	cancel_delayed_work_sync(&queue_work_item);
	if (bounce_wq)
		destroy_workqueue(bounce_wq);
	list_for_each_entry_safe(page, next, &idle, lru) {
		list_del(&page->lru);
		put_page(page);
	}
}
