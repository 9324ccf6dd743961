// SPDX-License-Identifier: GPL-2.0
/*
 * Notices tell "netmalloc run" that its program waits for the store, or cannot
 * have a page. A listener hears of the process that made it and of that one's
 * descendants, and gets only the first notice of each kind.
 *
 * Its latest reader gets SIGURG for each notice. A program that is about to get
 * SIGBUS waits until that reader has come back for more, so that the cause is
 * printed before the program ends.
 */
#include <linux/hashtable.h>
#include <linux/pid_namespace.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "counters.h"

#define READER_TIMEOUT (2 * HZ)

struct nm_listener {
	struct hlist_node node;
	struct pid *process, *reader;
	u64 awaited_until; /* in jiffies, for the notice of a failure */
	unsigned long kinds; /* that it has had */
	size_t length;
	char text[256]; /* It only grows. */
};

static DEFINE_MUTEX(lock); /* guards the table and its listeners */
static DEFINE_HASHTABLE(listeners, 8);

struct nm_listener *nm_listener_new(void)
{
	struct nm_listener *listener = kzalloc(sizeof(*listener),
					       GFP_KERNEL_ACCOUNT);

	if (!listener)
		return NULL;
	listener->process = get_task_pid(current, PIDTYPE_TGID);
	mutex_lock(&lock);
	hash_add(listeners, &listener->node, pid_nr(listener->process));
	mutex_unlock(&lock);
	return listener;
}

void nm_listener_free(struct nm_listener *listener)
{
	mutex_lock(&lock);
	hash_del(&listener->node);
	mutex_unlock(&lock);
	put_pid(listener->process);
	put_pid(listener->reader);
	kfree(listener);
}

ssize_t nm_listener_read(struct nm_listener *listener, char __user *buffer,
			 size_t size, loff_t *position)
{
	size_t length;

	mutex_lock(&lock);
	length = listener->length;
	if (*position >= length)
		listener->awaited_until = 0;
	put_pid(listener->reader);
	listener->reader = get_task_pid(current, PIDTYPE_TGID);
	mutex_unlock(&lock);
	return simple_read_from_buffer(buffer, size, position, listener->text,
				       length);
}

static void tell(struct nm_listener *listener, const char *failure)
{
	pid_t pid = task_tgid_nr_ns(current, ns_of_pid(listener->process));
	size_t room = sizeof(listener->text) - listener->length;
	char *end = listener->text + listener->length;

	if (__test_and_set_bit(!!failure, &listener->kinds))
		return;
	if (failure) {
		listener->length += scnprintf(end, room, "failed %d %s\n", pid,
					      failure);
		listener->awaited_until = get_jiffies_64() + READER_TIMEOUT;
	} else {
		listener->length += scnprintf(end, room, "waiting %d\n", pid);
	}
	kill_pid(listener->reader, SIGURG, true);
}

/* Returns true while a reader has yet to deal with a failure. */
static bool tell_all(const char *failure)
{
	struct nm_listener *listener;
	struct task_struct *task;
	bool awaited = false;

	mutex_lock(&lock);
	rcu_read_lock();
	for (task = current; task->pid && pid_alive(task);
	     task = rcu_dereference(task->real_parent)) {
		hash_for_each_possible(listeners, listener, node, task->tgid) {
			if (pid_nr(listener->process) != task->tgid)
				continue;
			tell(listener, failure);
			awaited |= time_before64(get_jiffies_64(),
						 listener->awaited_until);
		}
	}
	rcu_read_unlock();
	mutex_unlock(&lock);
	return awaited;
}

/* The caller has waited long for the store. */
void nm_notify_waiting(void)
{
	tell_all(NULL);
}

/* The caller cannot have a page. This may sleep for READER_TIMEOUT. */
void nm_notify_failure(const char *cause)
{
	while (tell_all(cause) && !fatal_signal_pending(current))
		schedule_timeout_killable(1);
}
