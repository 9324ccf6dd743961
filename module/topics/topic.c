// SPDX-License-Identifier: GPL-2.0
/* Topics by name, and the backlogs of their subscribers. */
#include <linux/cred.h>
#include <linux/poll.h>

#include <netmalloc_ioctl.h>

#include "internal.h"

static DEFINE_MUTEX(list_lock);
static LIST_HEAD(topics);

static struct nm_topic *new_topic(const char *name)
{
	size_t size = strlen(name) + 1;
	struct nm_topic *topic = kzalloc(struct_size(topic, name, size),
					 GFP_KERNEL_ACCOUNT);

	if (!topic)
		return NULL;
	kref_init(&topic->refs);
	topic->user = current_euid();
	topic->hash = nm_hash_name(topic->user, name);
	mutex_init(&topic->lock);
	INIT_LIST_HEAD(&topic->backlogs);
	memcpy(topic->name, name, size);
	return topic;
}

/* Returns the one of that name, which may be @fresh, or NULL if too many. */
static struct nm_topic *find_or_add(struct nm_topic *fresh)
{
	unsigned int count = 0;
	struct nm_topic *topic;

	lockdep_assert_held(&list_lock);
	list_for_each_entry(topic, &topics, link) {
		if (!uid_eq(topic->user, fresh->user))
			continue;
		if (!strcmp(topic->name, fresh->name)) {
			kref_get(&topic->refs);
			return topic;
		}
		count++;
	}
	if (count >= NETMALLOC_TOPICS_MAX)
		return NULL;
	list_add_tail(&fresh->link, &topics);
	return fresh;
}

/* Returns a reference to the caller's topic. A new one is given to @prepare. */
struct nm_topic *nm_topic_named(const char *name,
				void (*prepare)(struct nm_topic *topic))
{
	struct nm_topic *topic, *fresh = new_topic(name);

	if (!fresh)
		return ERR_PTR(-ENOMEM);
	prepare(fresh);
	mutex_lock(&list_lock);
	topic = find_or_add(fresh);
	mutex_unlock(&list_lock);
	if (topic != fresh)
		kfree(fresh);
	return topic ?: ERR_PTR(-ENOSPC);
}

/* Returns a reference, or NULL. */
struct nm_topic *nm_topic_hashed(const struct nm_wire_hash *hash)
{
	struct nm_topic *topic, *found = NULL;

	mutex_lock(&list_lock);
	list_for_each_entry(topic, &topics, link) {
		if (!memcmp(&topic->hash, hash, sizeof(*hash))) {
			kref_get(&topic->refs);
			found = topic;
			break;
		}
	}
	mutex_unlock(&list_lock);
	return found;
}

static void free_topic(struct kref *refs)
{
	struct nm_topic *topic = container_of(refs, struct nm_topic, refs);

	list_del(&topic->link);
	mutex_unlock(&list_lock);
	kfree(topic);
}

void nm_topic_put(struct nm_topic *topic)
{
	kref_put_mutex(&topic->refs, free_topic, &list_lock);
}

/* The caller has a reference. Each run of @work gets one, and must put it. */
void nm_topic_queue_work(struct nm_topic *topic, struct work_struct *work)
{
	kref_get(&topic->refs);
	if (!queue_work(nm_topic_relay_wq, work))
		refcount_dec(&topic->refs.refcount);
}

/* Each topic is locked while it is visited. */
void nm_topics_for_each(void (*fn)(struct nm_topic *topic, void *context),
			void *context)
{
	struct nm_topic *topic;

	mutex_lock(&list_lock);
	list_for_each_entry(topic, &topics, link) {
		mutex_lock(&topic->lock);
		fn(topic, context);
		mutex_unlock(&topic->lock);
	}
	mutex_unlock(&list_lock);
}

struct nm_backlog *nm_backlog_new(u32 depth)
{
	struct nm_backlog *backlog = kvzalloc(struct_size(backlog, ring, depth),
					      GFP_KERNEL_ACCOUNT);

	if (!backlog)
		return NULL;
	init_waitqueue_head(&backlog->arrivals);
	backlog->depth = depth;
	spin_lock_init(&backlog->lock);
	return backlog;
}

static struct nm_message *pop(struct nm_backlog *backlog)
{
	struct nm_message *message = backlog->ring[backlog->first];

	lockdep_assert_held(&backlog->lock);
	if (!backlog->count)
		return NULL;
	backlog->first = (backlog->first + 1) % backlog->depth;
	backlog->count--;
	return message;
}

/* Returns a reference to the oldest message, or NULL. */
struct nm_message *nm_backlog_take(struct nm_backlog *backlog)
{
	struct nm_message *message;

	spin_lock(&backlog->lock);
	message = pop(backlog);
	spin_unlock(&backlog->lock);
	return message;
}

/*
 * Returns a message to the front. It counts as missed if it is NULL, or if
 * newer ones have filled the backlog.
 */
void nm_backlog_put_back(struct nm_backlog *backlog, struct nm_message *message)
{
	spin_lock(&backlog->lock);
	if (message && backlog->count < backlog->depth) {
		backlog->first = (backlog->first ?: backlog->depth) - 1;
		backlog->ring[backlog->first] = nm_message_get(message);
		backlog->count++;
	} else {
		backlog->missed++;
	}
	spin_unlock(&backlog->lock);
	wake_up_poll(&backlog->arrivals, EPOLLIN);
}

void nm_backlog_free(struct nm_backlog *backlog)
{
	while (backlog->count)
		nm_message_put(nm_backlog_take(backlog));
	kvfree(backlog);
}

/* Tells each subscriber of @missed messages, and gives it any @message. */
void nm_topic_deliver(struct nm_topic *topic, struct nm_message *message,
		      u64 missed)
{
	struct nm_message *oldest;
	struct nm_backlog *backlog;
	u32 pos;

	lockdep_assert_held(&topic->lock);
	list_for_each_entry(backlog, &topic->backlogs, link) {
		spin_lock(&backlog->lock);
		oldest = message && backlog->count == backlog->depth ?
				 pop(backlog) :
				 NULL;
		backlog->missed += missed + !!oldest;
		if (message) {
			pos = (backlog->first + backlog->count++) %
			      backlog->depth;
			backlog->ring[pos] = nm_message_get(message);
		}
		spin_unlock(&backlog->lock);
		wake_up_poll(&backlog->arrivals, EPOLLIN);
		nm_message_put(oldest);
	}
}
