// SPDX-License-Identifier: GPL-2.0
/* The backend in use: requests to it, its state, and its failures. */
#include <linux/mm.h>
#include <linux/sched/mm.h>
#include <linux/srcu.h>
#include <linux/workqueue.h>

#include "counters/counters.h"
#include "internal.h"

/* After the store has refused a write, we send none for this long. */
#define WRITE_BACKOFF (HZ / 4)

static void run_queue(struct work_struct *work);

/* Readers of @backend hold @users; attach and detach never overlap. */
static const struct storage_ops __rcu *backend;
DEFINE_STATIC_SRCU(users);
static struct module *backend_module;

/*
 * A backend without submit() may block for as long as it likes, so it runs in
 * a worker and the faulting thread's wait stays killable.
 */
static struct workqueue_struct *request_wq;
static DECLARE_WORK(queue_work_item, run_queue);
static DEFINE_SPINLOCK(queue_lock);
static LIST_HEAD(queue);
static const struct storage_ops *queue_ops;

static u64 backoff_until, full_until;

/* Serves a request with the backend's page-at-a-time functions. */
static void perform(const struct storage_ops *ops,
		    struct storage_request *request)
{
	struct mem_cgroup *old_memcg = set_active_memcg(request->memcg);
	unsigned long *at = request->addresses;
	int error = 0;
	u32 i;

	for (i = 0; i < request->count && !error; i++) {
		if (request->op == STORAGE_LOAD)
			error = ops->load(request->pid, at[i],
					  page_address(request->pages[i]));
		else if (request->op == STORAGE_SAVE)
			error = ops->save(request->pid, at[i],
					  page_address(request->pages[i]));
		else
			ops->remove(request->pid, at[0] + i * PAGE_SIZE);
		cond_resched();
	}
	set_active_memcg(old_memcg);
	request->done(request, error > 0 ? -EIO : error);
}

static void run_queue(struct work_struct *work)
{
	unsigned int flags = memalloc_noio_save();
	struct storage_request *request, *next;
	LIST_HEAD(batch);

	spin_lock(&queue_lock);
	list_splice_init(&queue, &batch);
	spin_unlock(&queue_lock);
	list_for_each_entry_safe(request, next, &batch, link)
		perform(queue_ops, request);
	memalloc_noio_restore(flags);
}

void nm_store_submit(struct storage_request *request)
{
	int cookie = srcu_read_lock(&users);
	const struct storage_ops *ops = srcu_dereference(backend, &users);

	if (!ops) {
		request->done(request, -ENODEV);
	} else if (ops->submit) {
		ops->submit(request);
	} else {
		spin_lock(&queue_lock);
		list_add_tail(&request->link, &queue);
		spin_unlock(&queue_lock);
		queue_work(request_wq, &queue_work_item);
	}
	srcu_read_unlock(&users, cookie);
}

/* Counts a failed LOAD or SAVE by its cause. */
void nm_store_failed(const struct storage_request *request, int error)
{
	if (request->op == STORAGE_SAVE)
		WRITE_ONCE(backoff_until, get_jiffies_64() + WRITE_BACKOFF);

	switch (error) {
	case -ENOSPC:
		/*
		 * This outlasts the back-off, so that retries keep it in force.
		 */
		WRITE_ONCE(full_until, get_jiffies_64() + 2 * WRITE_BACKOFF);
		nm_count_machine(NM_errors_full, 1);
		break;
	case -ENOENT:
		nm_count_machine(NM_errors_missing, 1);
		break;
	case -EBADMSG:
		nm_count_machine(NM_errors_checksum, 1);
		break;
	case -ETIMEDOUT:
		nm_count_machine(NM_errors_timeout, 1);
		break;
	default:
		nm_count_machine(NM_errors_other, 1);
	}
}

/* Returns why a LOAD failed, for the log. */
const char *nm_store_strerror(int error)
{
	switch (error) {
	case -ENOENT:
		return "the store no longer has the page";
	case -EBADMSG:
		return "the store returned a wrong page (bad checksum)";
	case -ETIMEDOUT:
		return "the server has not answered within the time-out";
	case -EINTR:
		return "Ctrl-C has ended its wait for the store";
	}
	return "the store cannot be read";
}

void nm_store_status(struct storage_status *status)
{
	int cookie = srcu_read_lock(&users);
	const struct storage_ops *ops = srcu_dereference(backend, &users);

	*status = (struct storage_status){
		.state = ops ? STORAGE_UP : STORAGE_DOWN,
		.capacity = STORAGE_UNLIMITED,
		.free = STORAGE_UNLIMITED,
	};
	if (ops && ops->status)
		ops->status(status);
	status->overdue |= status->state == STORAGE_DOWN;
	srcu_read_unlock(&users, cookie);
}

bool nm_store_takes_writes(const struct storage_status *status)
{
	return status->state != STORAGE_DOWN &&
	       time_after_eq64(get_jiffies_64(), READ_ONCE(backoff_until));
}

/* May a new allocation of this size be made? */
bool nm_store_can_hold(unsigned long pages)
{
	struct storage_status status;

	nm_store_status(&status);
	if (!status.free ||
	    time_before64(get_jiffies_64(), READ_ONCE(full_until))) {
		pr_warn_ratelimited("the store is full: allocations fail\n");
		return false;
	}
	return pages <= status.capacity || status.compresses;
}

/* Keeps the backend attached until nm_store_unpin(). False if there is none. */
bool nm_store_pin(void)
{
	int cookie = srcu_read_lock(&users);
	const struct storage_ops *ops = srcu_dereference(backend, &users);
	bool pinned = ops && try_module_get(ops->owner);

	srcu_read_unlock(&users, cookie);
	return pinned;
}

void nm_store_unpin(void)
{
	module_put(backend_module);
}

int nm_store_attach(const struct storage_ops *ops, const char *param)
{
	int error;

	request_wq = alloc_ordered_workqueue("netmalloc-store", WQ_MEM_RECLAIM);
	if (!request_wq)
		return -ENOMEM;
	error = ops->init(param);
	if (error) {
		destroy_workqueue(request_wq);
		return error < 0 ? error : -EIO;
	}
	queue_ops = ops;
	backend_module = ops->owner;
	rcu_assign_pointer(backend, ops);
	return 0;
}

/* No page is in use: nothing has the backend pinned. */
void nm_store_detach(void)
{
	RCU_INIT_POINTER(backend, NULL);
	synchronize_srcu(&users);
	destroy_workqueue(request_wq);
	queue_ops->release();
}
