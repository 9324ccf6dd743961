/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of this folder share. topics.h lists them. */
#ifndef NM_TOPICS_INTERNAL_H
#define NM_TOPICS_INTERNAL_H

#include <linux/kref.h>
#include <linux/llist.h>
#include <linux/mm.h>
#include <linux/uidgid.h>
#include <linux/workqueue.h>

#include "net/net.h"

/* user.c */

/* A user's topics, messages and page pools hold references to this. */
struct nm_user {
	refcount_t refs;
	struct list_head link;
	kuid_t uid;
	struct workqueue_struct
		*relay_wq; /* Its work may wait for the server. */
	struct workqueue_struct *local_wq; /* Its work never does. */
	struct work_struct free_work;
	atomic_long_t pages; /* that count against the limit */
	atomic_long_t pinned; /* those of them that reclaim cannot free */

	struct mutex pools_lock;
	struct list_head pools;

	spinlock_t lock; /* guards the rest */
	struct list_head topics;
	unsigned int topic_count;
	struct list_head
		queued; /* messages that may be waiting, oldest first */
	u64 serial;
};

/* This queue has a few items that serve all users, and wait for none. */
extern struct workqueue_struct *nm_topic_shared_wq;

static inline struct nm_user *nm_user_get(struct nm_user *user)
{
	refcount_inc(&user->refs);
	return user;
}

static inline void nm_user_uncharge(struct nm_user *user, unsigned long pages)
{
	atomic_long_sub(pages, &user->pages);
}

int nm_users_init(void);
void nm_users_exit(void);
struct nm_user *nm_user_find(kuid_t uid);
struct nm_user *nm_user_find_or_create(kuid_t uid);
struct nm_user *nm_user_next(struct nm_user *user);
void nm_user_put(struct nm_user *user);
unsigned long nm_user_limit(void);
bool nm_user_try_charge(struct nm_user *user, unsigned long pages);

/* message.c */

#define NM_GFP_MESSAGE (GFP_HIGHUSER | __GFP_ACCOUNT | __GFP_NOWARN)

struct nm_page_pool;

/* Views, subscribers' backlogs and an outbox hold references to a message. */
struct nm_message {
	struct kref refs;
	void (*free)(struct nm_message *message);
	u64 size;
	u32 count; /* of its pages */
	/* In a remote message, pages that are not fetched yet are NULL. */
	struct page **pages;
	struct nm_user *user; /* who is charged for all of them, or NULL */
	atomic_t pins;
	/* These are set when it is delivered, so that reclaim can find it. */
	struct list_head queued;
	struct nm_wire_hash topic;
	u64 serial; /* It rises among the user's messages. */

	/* The rest is for a message of this machine. */
	struct nm_page_pool *pool;
	struct list_head unsent;
	u64 sequence;
	unsigned long published_at;
};

/* An empty message has a page too, so that it has an address. */
static inline u32 nm_message_pages(u64 size)
{
	return PFN_UP(size) ?: 1;
}

static inline struct nm_message *nm_message_get(struct nm_message *message)
{
	kref_get(&message->refs);
	return message;
}

void nm_message_put(struct nm_message *message);
struct nm_message *nm_message_pin(struct nm_message *message);
void nm_message_unpin(struct nm_message *message);
void nm_message_queue(struct nm_message *message,
		      const struct nm_wire_hash *topic);
void nm_message_requeue(struct nm_message *message);
struct nm_message *nm_message_oldest(struct nm_user *user);

struct nm_page_pool *nm_page_pool_new(struct nm_user *user);
bool nm_page_pools_shrink(struct nm_user *user);
void nm_page_pool_close(struct nm_page_pool *pool);
struct nm_message *nm_message_new(struct nm_page_pool *pool, u64 size,
				  bool (*reclaim)(struct nm_user *user,
						  unsigned long pages));
int nm_message_freeze(struct nm_message *message);

/* secret.c */

/*
 * A page's checksum, or its GCM tag if it is encrypted. In the store, pages of
 * digests follow a message's own pages.
 */
struct nm_page_digest {
	__le64 words[2];
};

#define NM_DIGESTS ((u32)(PAGE_SIZE / sizeof(struct nm_page_digest)))

static inline u32 nm_stored_pages(u32 count)
{
	return count + DIV_ROUND_UP(count, NM_DIGESTS);
}

static inline u64 nm_page_address(const struct nm_wire_label *label, u32 index)
{
	return le64_to_cpu(label->address) + (u64)index * PAGE_SIZE;
}

int nm_secret_init(void);
void nm_secret_exit(void);
bool nm_may_relay(void);
const char *nm_why_confined(void);

struct nm_wire_hash nm_hash_name(kuid_t user, const char *name);
kuid_t nm_user_of_hash(const struct nm_wire_hash *topic);
struct nm_wire_hash nm_hash_notice(const struct nm_wire_notice *notice);

u32 nm_label_new(struct nm_wire_label *label, const struct nm_wire_hash *topic,
		 u32 pages);
u32 nm_label_generation(void);

struct page *nm_page_protect(const struct nm_wire_label *label, u32 index,
			     struct page *page, struct page *digests);
int nm_page_verify(const struct nm_wire_label *label, u32 index,
		   struct page *page, struct page *digests);

/* remote.c */

struct nm_message *nm_remote_new(const struct nm_wire_notice *notice,
				 u32 epoch);
int nm_remote_prepare(struct nm_message *message);
int nm_remote_wait(struct nm_message *message, u32 index, bool interruptible);

/* topic.c */

/* What a subscriber has yet to take. */
struct nm_backlog {
	struct list_head link;
	wait_queue_head_t arrivals;
	u32 depth;
	spinlock_t lock; /* guards the rest */
	u32 first, count;
	u64 missed;
	struct nm_message *ring[];
};

/* outbox.c's part of a topic. */
struct nm_outbox {
	struct work_struct work;
	struct list_head messages;
	unsigned long count; /* of those, and of one that is being sent */
	unsigned long pages; /* of those alone */
	/* the greatest depth on another machine, when we last asked */
	u32 depth;
	unsigned long slack; /* pages that may wait whatever that depth */
	bool sending;
	bool active; /* The work is queued or running. */
	/* Only the worker uses the rest. */
	u64 stream;
	u64 next; /* the first message that was neither sent nor unwanted */
};

/* inbox.c's part of a topic. */
struct nm_inbox {
	struct work_struct subscribe_work, receive_work;
	struct llist_head arrivals; /* notices for receive_work */
	/* The server knows of the first @acked changes. */
	unsigned long changes, acked;
	bool subscribed;
	struct list_head sources; /* the latest to be heard from comes first */
	unsigned int source_count;
};

/* A topic's ports hold references to it, as does the work that it queues. */
struct nm_topic {
	refcount_t refs;
	struct list_head link;
	struct nm_user *user;
	struct nm_wire_hash hash;
	struct mutex lock; /* guards changes to the rest */
	struct list_head backlogs;
	unsigned int publishers, subscribers;
	u64 published, received;
	struct nm_outbox outbox;
	struct nm_inbox inbox;
	char name[];
};

struct nm_topic *nm_topic_named(const char *name,
				void (*prepare)(struct nm_topic *topic));
struct nm_topic *nm_topic_hashed(const struct nm_wire_hash *hash);
void nm_topic_put(struct nm_topic *topic);
struct nm_topic *nm_topic_next(struct nm_user *user, struct nm_topic *topic);
void nm_topic_queue_work(struct nm_topic *topic, struct workqueue_struct *queue,
			 struct work_struct *work);

void nm_topic_deliver(struct nm_topic *topic, struct nm_message *message,
		      u64 missed);
void nm_topic_drop(struct nm_topic *topic, u64 serial);

struct nm_backlog *nm_backlog_new(u32 depth);
void nm_backlog_free(struct nm_backlog *backlog);
struct nm_message *nm_backlog_take(struct nm_backlog *backlog);
void nm_backlog_put_back(struct nm_backlog *backlog,
			 struct nm_message *message);

/* outbox.c */
void nm_outboxes_drain(void);
void nm_outbox_init(struct nm_topic *topic);
void nm_outbox_add_publisher(struct nm_topic *topic);
void nm_outbox_add(struct nm_topic *topic, struct nm_message *message);
void nm_outbox_drop(struct nm_topic *topic, u64 serial);

/* reclaim.c */
int nm_reclaim_init(void);
void nm_reclaim_exit(void);
bool nm_reclaim(struct nm_user *user, unsigned long pages);
bool nm_reclaim_and_charge(struct nm_user *user, unsigned long pages);

/* inbox.c */
void nm_inbox_init(struct nm_topic *topic);
void nm_inbox_add(struct nm_topic *topic, struct nm_backlog *backlog);
void nm_inbox_remove(struct nm_topic *topic, struct nm_backlog *backlog);

/* view.c */

/* @port is a number that only one port has ever had. */
long nm_view_map(u64 port, struct nm_message *message, bool writable);
struct nm_message *nm_view_revoke(u64 port, unsigned long address);
int nm_view_unmap(u64 port, unsigned long address);
void nm_views_unmap(u64 port);

#endif
