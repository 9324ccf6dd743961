// SPDX-License-Identifier: GPL-2.0
/* A publisher or a subscriber. netmalloc_ioctl.h describes the calls. */
#include <linux/cred.h>
#include <linux/string_helpers.h>

#include <netmalloc_ioctl.h>

#include "internal.h"
#include "params.h"
#include "topics.h"

struct nm_port {
	u64 number;
	struct nm_topic *topic;
	/* It has one of these two. */
	struct nm_page_pool *pool;
	struct nm_backlog *backlog;
};

static int check_port(const char *name, u64 depth)
{
	size_t n, length = strnlen(name, NETMALLOC_TOPIC_NAME_MAX + 1);

	if (nm_params.topics == NM_TOPICS_OFF)
		return -EOPNOTSUPP;
	if (depth > NETMALLOC_TOPIC_DEPTH_MAX)
		return -EINVAL;
	if (length > NETMALLOC_TOPIC_NAME_MAX)
		return -ENAMETOOLONG;
	for (n = 0; n < length; n++)
		if ((u8)name[n] < ' ' || name[n] == 0x7f)
			return -EINVAL;
	return length ? 0 : -EINVAL;
}

static void prepare_topic(struct nm_topic *topic)
{
	nm_inbox_init(topic);
	nm_outbox_init(topic);
}

static void count_publisher(struct nm_topic *topic, int change)
{
	mutex_lock(&topic->lock);
	topic->publishers += change;
	if (change > 0)
		nm_outbox_add_publisher(topic);
	mutex_unlock(&topic->lock);
}

/* Logs why topics stay on this machine, once for each cause. */
static void explain_confinement(void)
{
	const char *why = nm_why_confined();
	static const char *said;

	if (xchg(&said, why) != why && why)
		pr_notice("topics stay on this machine: %s\n", why);
}

/* The ring of a deep backlog counts against its user's limit. */
static unsigned long ring_pages(u32 depth)
{
	return PFN_DOWN(depth * sizeof(struct nm_message *));
}

static struct nm_backlog *new_backlog(struct nm_user *user, u32 depth)
{
	struct nm_backlog *backlog;

	if (!nm_reclaim_and_charge(user, ring_pages(depth)))
		return NULL;
	backlog = nm_backlog_new(depth);
	if (backlog)
		atomic_long_add(ring_pages(depth), &user->pinned);
	else
		nm_user_uncharge(user, ring_pages(depth));
	return backlog;
}

static void free_backlog(struct nm_user *user, struct nm_backlog *backlog)
{
	atomic_long_sub(ring_pages(backlog->depth), &user->pinned);
	nm_user_uncharge(user, ring_pages(backlog->depth));
	nm_backlog_free(backlog);
}

/* A @depth of 0 makes a publisher. */
struct nm_port *nm_port_open(const char *name, u64 depth)
{
	int error = check_port(name, depth);
	struct nm_topic *topic = error ? ERR_PTR(error) :
					 nm_topic_named(name, prepare_topic);
	static atomic64_t ports;
	struct nm_port *port;

	if (IS_ERR(topic))
		return ERR_CAST(topic);
	port = kzalloc(sizeof(*port), GFP_KERNEL_ACCOUNT);
	if (port && depth)
		port->backlog = new_backlog(topic->user, depth);
	else if (port)
		port->pool = nm_page_pool_new(topic->user);
	if (!port || !(port->backlog || port->pool)) {
		kfree(port);
		nm_topic_put(topic);
		return ERR_PTR(-ENOMEM);
	}
	port->number = atomic64_inc_return(&ports);
	port->topic = topic;
	explain_confinement();
	if (depth)
		nm_inbox_add(topic, port->backlog);
	else
		count_publisher(topic, 1);
	return port;
}

void nm_port_close(struct nm_port *port)
{
	if (!port)
		return;
	if (port->backlog) {
		nm_inbox_remove(port->topic, port->backlog);
		free_backlog(port->topic->user, port->backlog);
	} else {
		count_publisher(port->topic, -1);
		nm_page_pool_close(port->pool);
	}
	nm_topic_put(port->topic);
	kfree(port);
}

long nm_port_borrow(struct nm_port *port, u64 size)
{
	struct nm_message *message;
	long address;

	if (!port || !port->pool)
		return -EBADF;
	if (size > NETMALLOC_MESSAGE_MAX)
		return -EMSGSIZE;
	message = nm_message_new(port->pool, size, nm_reclaim);
	if (!message)
		return -ENOMEM;
	address = nm_view_map(port->number, message, true);
	nm_message_put(message);
	return address;
}

int nm_port_publish(struct nm_port *port, unsigned long address)
{
	struct nm_message *message;
	struct nm_topic *topic;
	int error;

	if (!port || !port->pool)
		return -EBADF;
	topic = port->topic;
	message = nm_view_revoke(port->number, address);
	if (IS_ERR(message))
		return PTR_ERR(message);
	error = nm_message_freeze(message);
	if (!error) {
		mutex_lock(&topic->lock);
		message->sequence = topic->published++;
		nm_topic_deliver(topic, message, 0);
		nm_outbox_add(topic, message);
		mutex_unlock(&topic->lock);
	}
	nm_message_unpin(message);
	return error;
}

static long take_one(struct nm_port *port, u64 *size)
{
	struct nm_message *message = nm_backlog_take(port->backlog);
	long result;

	if (!message)
		return -EAGAIN;
	*size = message->size;
	result = message->pool ? 0 : nm_remote_prepare(message);
	result = result ?: nm_view_map(port->number, message, false);
	if (result < 0)
		nm_backlog_put_back(port->backlog,
				    result == -ESTALE ? NULL : message);
	nm_message_put(message);
	/*
	 * mmap means too much locked memory by this, but our caller no message.
	 */
	return result == -EAGAIN ? -ENOMEM : result;
}

long nm_port_take(struct nm_port *port, u64 *size)
{
	long result = port && port->backlog ? -ESTALE : -EBADF;

	while (result == -ESTALE)
		result = take_one(port, size);
	return result;
}

int nm_port_release(struct nm_port *port, unsigned long address)
{
	if (!port)
		return -EBADF;
	if (address)
		return nm_view_unmap(port->number, address);
	nm_views_unmap(port->number);
	return 0;
}

int nm_port_missed(struct nm_port *port, u64 *missed)
{
	if (!port || !port->backlog)
		return -EBADF;
	*missed = READ_ONCE(port->backlog->missed);
	return 0;
}

/* A publisher never has to wait. */
__poll_t nm_port_poll(struct nm_port *port, struct file *file,
		      poll_table *table)
{
	struct nm_backlog *backlog = port->backlog;

	if (!backlog)
		return EPOLLOUT | EPOLLWRNORM;
	poll_wait(file, &backlog->arrivals, table);
	return READ_ONCE(backlog->count) ? EPOLLIN | EPOLLRDNORM : 0;
}

/* This takes no lock, so the reader and the topic never wait for each other. */
static void show_topic(struct seq_file *out, struct nm_topic *topic)
{
	seq_puts(out, "topic ");
	seq_escape_str(out, topic->name,
		       ESCAPE_HEX | ESCAPE_NAP | ESCAPE_APPEND, "\\");
	seq_printf(out, "\npublishers %u\nsubscribers %u\n",
		   READ_ONCE(topic->publishers), READ_ONCE(topic->subscribers));
	seq_printf(out, "published %llu\nreceived %llu\nunsent %lu\n",
		   READ_ONCE(topic->published), READ_ONCE(topic->received),
		   READ_ONCE(topic->outbox.count));
	seq_printf(out, "remote_depth %u\n", READ_ONCE(topic->outbox.depth));
}

static void show_user(struct seq_file *out, struct nm_user *user)
{
	struct nm_topic *topic = NULL;

	while (user && (topic = nm_topic_next(user, topic))) {
		show_topic(out, topic);
		cond_resched();
	}
}

int nm_topics_show(struct seq_file *out, void *unused)
{
	struct nm_user *user = nm_user_find(out->file->f_cred->euid);
	const char *why = nm_why_confined();

	if (why)
		seq_printf(out, "confined %s\n", why);
	show_user(out, user);
	nm_user_put(user);
	return 0;
}

int nm_topics_show_all(struct seq_file *out, void *unused)
{
	struct nm_user *user = NULL;

	while ((user = nm_user_next(user))) {
		seq_printf(out, "user %u\n",
			   from_kuid_munged(seq_user_ns(out), user->uid));
		show_user(out, user);
	}
	return 0;
}

int nm_topics_init(void)
{
	int error = nm_secret_init();

	if (error)
		return error;
	error = nm_users_init();
	if (error)
		goto no_users;
	error = nm_reclaim_init();
	if (!error)
		return 0;
	nm_users_exit();
no_users:
	nm_secret_exit();
	return error;
}

/* No port or view is left, but messages may be on their way. */
void nm_topics_exit(void)
{
	nm_outboxes_drain();
	nm_relay_close();
	nm_reclaim_exit();
	nm_users_exit();
	nm_secret_exit();
}
