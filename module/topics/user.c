// SPDX-License-Identifier: GPL-2.0
/*
 * What one user's topics have to themselves: a limit on their memory, and work
 * queues. A user whose processes are busy or throttled can fill only their own
 * queues. What all users share is guarded by spinlocks, since a process cannot
 * be throttled while it holds one.
 */
#include "internal.h"
#include "params.h"

/* So many of a user's topics may wait for the server at once. */
#define RELAY_WORKERS 16

struct workqueue_struct *nm_topic_shared_wq;

static DEFINE_SPINLOCK(users_lock);
static LIST_HEAD(users);
static DECLARE_WAIT_QUEUE_HEAD(user_left);

static void free_user(struct work_struct *work)
{
	struct nm_user *user = container_of(work, struct nm_user, free_work);

	if (user->relay_wq)
		destroy_workqueue(user->relay_wq);
	if (user->local_wq)
		destroy_workqueue(user->local_wq);
	kfree(user);
}

static struct nm_user *new_user(kuid_t uid)
{
	struct nm_user *user = kzalloc(sizeof(*user), GFP_KERNEL_ACCOUNT);

	if (!user)
		return NULL;
	refcount_set(&user->refs, 1);
	user->uid = uid;
	INIT_WORK(&user->free_work, free_user);
	spin_lock_init(&user->lock);
	INIT_LIST_HEAD(&user->topics);
	INIT_LIST_HEAD(&user->queued);
	mutex_init(&user->pools_lock);
	INIT_LIST_HEAD(&user->pools);
	user->relay_wq = alloc_workqueue("netmalloc-relay", WQ_UNBOUND,
					 RELAY_WORKERS);
	user->local_wq = alloc_workqueue("netmalloc-topics", WQ_UNBOUND, 0);
	if (user->relay_wq && user->local_wq)
		return user;
	free_user(&user->free_work);
	return NULL;
}

/* Returns a reference to the user. If there is none, it adds any @fresh one. */
static struct nm_user *find_or_add(kuid_t uid, struct nm_user *fresh)
{
	struct nm_user *user, *found = fresh;

	spin_lock(&users_lock);
	list_for_each_entry(user, &users, link)
		if (uid_eq(user->uid, uid))
			found = nm_user_get(user);
	if (fresh && found == fresh)
		list_add_tail(&fresh->link, &users);
	spin_unlock(&users_lock);
	return found;
}

/* Returns a reference, or NULL if the user has no topics or messages here. */
struct nm_user *nm_user_find(kuid_t uid)
{
	return find_or_add(uid, NULL);
}

/* Returns a reference, or NULL if memory is short. */
struct nm_user *nm_user_find_or_create(kuid_t uid)
{
	struct nm_user *fresh, *user = nm_user_find(uid);

	if (user)
		return user;
	fresh = new_user(uid);
	user = find_or_add(uid, fresh);
	if (fresh && user != fresh)
		free_user(&fresh->free_work);
	return user;
}

/* The caller may be work on one of the user's queues, so they end elsewhere. */
void nm_user_put(struct nm_user *user)
{
	if (!user || !refcount_dec_and_lock(&user->refs, &users_lock))
		return;
	list_del(&user->link);
	queue_work(nm_topic_shared_wq, &user->free_work);
	spin_unlock(&users_lock);
	wake_up(&user_left);
}

/* Puts @user, and gets the next one. NULL begins and ends the list. */
struct nm_user *nm_user_next(struct nm_user *user)
{
	struct nm_user *next = NULL;
	struct list_head *link;

	spin_lock(&users_lock);
	link = user ? user->link.next : users.next;
	if (link != &users)
		next = nm_user_get(list_entry(link, struct nm_user, link));
	spin_unlock(&users_lock);
	nm_user_put(user);
	return next;
}

/* Returns how many pages each user's topics may take. */
unsigned long nm_user_limit(void)
{
	unsigned long bytes = READ_ONCE(nm_params.topic_user_limit);

	return bytes ? PFN_DOWN(bytes) : totalram_pages() / 4;
}

bool nm_user_try_charge(struct nm_user *user, unsigned long pages)
{
	long old = atomic_long_read(&user->pages);

	do {
		if (pages && old + pages > nm_user_limit())
			return false;
	} while (!atomic_long_try_cmpxchg(&user->pages, &old, old + pages));
	return true;
}

int nm_users_init(void)
{
	nm_topic_shared_wq = alloc_workqueue("netmalloc-users", WQ_UNBOUND, 0);
	return nm_topic_shared_wq ? 0 : -ENOMEM;
}

static bool no_user_is_left(void)
{
	bool none;

	spin_lock(&users_lock);
	none = list_empty(&users);
	spin_unlock(&users_lock);
	return none;
}

/* Waits for the work that holds the last references to topics and messages. */
void nm_users_exit(void)
{
	wait_event(user_left, no_user_is_left());
	destroy_workqueue(nm_topic_shared_wq);
}
