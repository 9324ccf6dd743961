// SPDX-License-Identifier: GPL-2.0
/* Topics by name, and the backlogs of their subscribers. */
#include <linux/cred.h>
#include <linux/poll.h>

#include <netmalloc_ioctl.h>

#include "internal.h"

static struct nm_topic *new_topic(const char *name)
{
	size_t size = strlen(name) + 1;
	struct nm_topic *topic = kzalloc(struct_size(topic, name, size),
					 GFP_KERNEL_ACCOUNT);

	if (topic)
		topic->user = nm_user_find_or_create(current_euid());
	if (!topic || !topic->user) {
		kfree(topic);
		return NULL;
	}
	refcount_set(&topic->refs, 1);
	topic->hash = nm_hash_name(topic->user->uid, name);
	mutex_init(&topic->lock);
	INIT_LIST_HEAD(&topic->backlogs);
	memcpy(topic->name, name, size);
	return topic;
}

static void free_topic(struct nm_topic *topic)
{
	nm_user_put(topic->user);
	kfree(topic);
}

/* Returns a reference, or NULL. Without a @name it goes by the hash alone. */
static struct nm_topic *find(struct nm_user *user,
			     const struct nm_wire_hash *hash, const char *name)
{
	struct nm_topic *topic;

	lockdep_assert_held(&user->lock);
	list_for_each_entry(topic, &user->topics, link) {
		if (!memcmp(&topic->hash, hash, sizeof(*hash)) &&
		    (!name || !strcmp(topic->name, name))) {
			refcount_inc(&topic->refs);
			return topic;
		}
	}
	return NULL;
}

/* Returns a reference to the caller's topic. A new one is given to @prepare. */
struct nm_topic *nm_topic_named(const char *name,
				void (*prepare)(struct nm_topic *topic))
{
	struct nm_topic *topic, *fresh = new_topic(name);
	struct nm_user *user;

	if (!fresh)
		return ERR_PTR(-ENOMEM);
	prepare(fresh);
	user = fresh->user;
	spin_lock(&user->lock);
	topic = find(user, &fresh->hash, name);
	if (!topic && user->topic_count < NETMALLOC_TOPICS_MAX) {
		list_add_tail(&fresh->link, &user->topics);
		user->topic_count++;
		topic = fresh;
	}
	spin_unlock(&user->lock);
	if (topic != fresh)
		free_topic(fresh);
	return topic ?: ERR_PTR(-ENOSPC);
}

/* Returns a reference, or NULL. */
struct nm_topic *nm_topic_hashed(const struct nm_wire_hash *hash)
{
	struct nm_user *user = nm_user_find(nm_user_of_hash(hash));
	struct nm_topic *topic;

	if (!user)
		return NULL;
	spin_lock(&user->lock);
	topic = find(user, hash, NULL);
	spin_unlock(&user->lock);
	nm_user_put(user);
	return topic;
}

void nm_topic_put(struct nm_topic *topic)
{
	if (!topic || !refcount_dec_and_lock(&topic->refs, &topic->user->lock))
		return;
	list_del(&topic->link);
	topic->user->topic_count--;
	spin_unlock(&topic->user->lock);
	free_topic(topic);
}

/* Puts @topic, and gets the next one. NULL begins and ends the list. */
struct nm_topic *nm_topic_next(struct nm_user *user, struct nm_topic *topic)
{
	struct nm_topic *next = NULL;
	struct list_head *link;

	spin_lock(&user->lock);
	link = topic ? topic->link.next : user->topics.next;
	if (link != &user->topics) {
		next = list_entry(link, struct nm_topic, link);
		refcount_inc(&next->refs);
	}
	spin_unlock(&user->lock);
	nm_topic_put(topic);
	return next;
}

/* The caller has a reference. Each run of @work gets one, and must put it. */
void nm_topic_queue_work(struct nm_topic *topic, struct workqueue_struct *queue,
			 struct work_struct *work)
{
	refcount_inc(&topic->refs);
	if (!queue_work(queue, work))
		refcount_dec(&topic->refs);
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
	if (message)
		nm_message_requeue(message);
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
	if (message)
		nm_message_queue(message, &topic->hash);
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

static struct nm_message *miss_one(struct nm_backlog *backlog, u64 serial)
{
	struct nm_message *message = NULL;

	spin_lock(&backlog->lock);
	if (backlog->count && backlog->ring[backlog->first]->serial <= serial) {
		message = pop(backlog);
		backlog->missed++;
	}
	spin_unlock(&backlog->lock);
	return message;
}

/* Every subscriber misses the waiting messages up to this serial number. */
void nm_topic_drop(struct nm_topic *topic, u64 serial)
{
	struct nm_message *message;
	struct nm_backlog *backlog;

	lockdep_assert_held(&topic->lock);
	list_for_each_entry(backlog, &topic->backlogs, link)
		while ((message = miss_one(backlog, serial)))
			nm_message_put(message);
}
