// SPDX-License-Identifier: GPL-2.0
/*
 * Allocating and clearing a page costs more than filling it, so a publisher
 * gets the pages of its own earlier messages again. A sealed file of the
 * kernel's shared memory could not be used twice.
 */
#include <linux/highmem.h>
#include <linux/sched/signal.h>

#include "counters/counters.h"
#include "internal.h"

/* A spare page is freed once it has gone unused for so long. */
#define SPARE_TIME (HZ / 2)

struct nm_page_pool {
	struct kref refs; /* its publisher's, and one for each message */
	struct nm_user *user; /* who is charged for its spare pages */
	struct list_head link;
	struct delayed_work trim;
	struct mutex lock; /* guards the rest */
	struct list_head spares; /* the longest unused come last */
	unsigned long count;
	unsigned long unused; /* the least count since the last trim */
	bool closed;
};

static void drop(struct nm_page_pool *pool, struct page *page)
{
	put_page(page);
	nm_user_uncharge(pool->user, 1);
	nm_count_machine(NM_topic_pages, -1);
}

static void drop_all(struct nm_page_pool *pool, struct list_head *pages)
{
	struct page *page, *next;

	list_for_each_entry_safe(page, next, pages, lru) {
		list_del(&page->lru);
		drop(pool, page);
		cond_resched();
	}
}

static void trim_later(struct nm_page_pool *pool)
{
	queue_delayed_work(pool->user->local_wq, &pool->trim, SPARE_TIME);
}

static void trim(struct work_struct *work)
{
	struct nm_page_pool *pool = container_of(work, struct nm_page_pool,
						 trim.work);
	LIST_HEAD(unused);

	mutex_lock(&pool->lock);
	for (; pool->unused; pool->unused--, pool->count--)
		list_move(pool->spares.prev, &unused);
	pool->unused = pool->count;
	if (pool->count && !pool->closed)
		trim_later(pool);
	mutex_unlock(&pool->lock);
	drop_all(pool, &unused);
}

struct nm_page_pool *nm_page_pool_new(struct nm_user *user)
{
	struct nm_page_pool *pool = kzalloc(sizeof(*pool), GFP_KERNEL_ACCOUNT);

	if (!pool)
		return NULL;
	kref_init(&pool->refs);
	INIT_DELAYED_WORK(&pool->trim, trim);
	mutex_init(&pool->lock);
	INIT_LIST_HEAD(&pool->spares);
	pool->user = nm_user_get(user);
	mutex_lock(&user->pools_lock);
	list_add(&pool->link, &user->pools);
	mutex_unlock(&user->pools_lock);
	return pool;
}

static void free_pool(struct kref *refs)
{
	struct nm_page_pool *pool = container_of(refs, struct nm_page_pool,
						 refs);

	nm_user_put(pool->user);
	kfree(pool);
}

static bool drop_spares(struct nm_page_pool *pool)
{
	LIST_HEAD(spares);
	bool any;

	mutex_lock(&pool->lock);
	any = pool->count;
	list_splice_init(&pool->spares, &spares);
	pool->count = 0;
	pool->unused = 0;
	mutex_unlock(&pool->lock);
	drop_all(pool, &spares);
	return any;
}

/* Frees all the user's spare pages. Returns false if there were none. */
bool nm_page_pools_shrink(struct nm_user *user)
{
	struct nm_page_pool *pool;
	bool any = false;

	mutex_lock(&user->pools_lock);
	list_for_each_entry(pool, &user->pools, link)
		any |= READ_ONCE(pool->count) && drop_spares(pool);
	mutex_unlock(&user->pools_lock);
	return any;
}

void nm_page_pool_close(struct nm_page_pool *pool)
{
	mutex_lock(&pool->lock);
	pool->closed = true;
	mutex_unlock(&pool->lock);
	cancel_delayed_work_sync(&pool->trim);
	mutex_lock(&pool->user->pools_lock);
	drop_spares(pool);
	list_del(&pool->link);
	mutex_unlock(&pool->user->pools_lock);
	kref_put(&pool->refs, free_pool);
}

/* Returns true if the page is not mapped, pinned, or in a pipe or a socket. */
static bool is_ours_alone(struct page *page)
{
	return page_ref_count(page) == 1;
}

static void recycle(struct nm_message *message)
{
	struct nm_page_pool *pool = message->pool;
	unsigned long count = 0;
	LIST_HEAD(pages);
	u32 n;

	for (n = 0; n < message->count; n++) {
		if (is_ours_alone(message->pages[n])) {
			list_add_tail(&message->pages[n]->lru, &pages);
			count++;
		} else {
			drop(pool, message->pages[n]);
		}
	}
	mutex_lock(&pool->lock);
	if (!pool->closed) {
		list_splice_init(&pages, &pool->spares);
		pool->count += count;
		trim_later(pool);
	}
	mutex_unlock(&pool->lock);
	drop_all(pool, &pages);
	kref_put(&pool->refs, free_pool);
	kvfree(message);
}

static void last_put(struct kref *refs)
{
	struct nm_message *message = container_of(refs, struct nm_message,
						  refs);
	struct nm_user *user = message->user;

	if (user) {
		spin_lock(&user->lock);
		list_del(&message->queued);
		spin_unlock(&user->lock);
	}
	message->free(message);
	nm_user_put(user);
}

/* It may sleep, but never waits for the network. */
void nm_message_put(struct nm_message *message)
{
	if (message)
		kref_put(&message->refs, last_put);
}

/* Returns a reference that reclaim cannot take away. */
struct nm_message *nm_message_pin(struct nm_message *message)
{
	if (atomic_inc_return(&message->pins) == 1)
		atomic_long_add(message->count, &message->user->pinned);
	return nm_message_get(message);
}

void nm_message_unpin(struct nm_message *message)
{
	if (message && atomic_dec_and_test(&message->pins))
		atomic_long_sub(message->count, &message->user->pinned);
	nm_message_put(message);
}

/* The message is about to wait in this topic, as its user's newest. */
void nm_message_queue(struct nm_message *message,
		      const struct nm_wire_hash *topic)
{
	struct nm_user *user = message->user;

	spin_lock(&user->lock);
	message->topic = *topic;
	message->serial = user->serial++;
	list_add_tail(&message->queued, &user->queued);
	spin_unlock(&user->lock);
}

/* The message waits again, and reclaim may have passed it by meanwhile. */
void nm_message_requeue(struct nm_message *message)
{
	spin_lock(&message->user->lock);
	if (list_empty(&message->queued))
		list_add(&message->queued, &message->user->queued);
	spin_unlock(&message->user->lock);
}

/* Takes the oldest off the user's list. Returns a reference to it, or NULL. */
struct nm_message *nm_message_oldest(struct nm_user *user)
{
	struct nm_message *message;

	spin_lock(&user->lock);
	do {
		message = list_first_entry_or_null(&user->queued,
						   struct nm_message, queued);
		if (message)
			list_del_init(&message->queued);
	} while (message && !kref_get_unless_zero(&message->refs));
	spin_unlock(&user->lock);
	return message;
}

/* Charges for the pages that the spares will not cover, or else takes none. */
static bool add_spares(struct nm_message *message, u32 wanted)
{
	struct nm_page_pool *pool = message->pool;
	struct page *page;
	bool fits;

	mutex_lock(&pool->lock);
	fits = nm_user_try_charge(pool->user,
				  wanted - min_t(u64, wanted, pool->count));
	for (; fits && pool->count && message->count < wanted; pool->count--) {
		page = list_first_entry(&pool->spares, struct page, lru);
		list_del(&page->lru);
		message->pages[message->count++] = page;
	}
	pool->unused = min(pool->unused, pool->count);
	mutex_unlock(&pool->lock);
	return fits;
}

/* A limit on memory is a refusal here, and no reason to kill anybody. */
static bool add_new(struct nm_message *message, u32 wanted)
{
	const gfp_t flags = NM_GFP_MESSAGE | __GFP_ZERO | __GFP_RETRY_MAYFAIL;
	struct page *page;

	while (message->count < wanted) {
		page = fatal_signal_pending(current) ? NULL : alloc_page(flags);
		if (!page)
			return false;
		nm_count_machine(NM_topic_pages, 1);
		message->pages[message->count++] = page;
	}
	return true;
}

/* Returns NULL if memory is short, or if @reclaim cannot make room. */
struct nm_message *nm_message_new(struct nm_page_pool *pool, u64 size,
				  bool (*reclaim)(struct nm_user *user,
						  unsigned long pages))
{
	u32 wanted = nm_message_pages(size), end = size % PAGE_SIZE;
	struct nm_message *message;
	bool may_fit = true;

	/*
	 * A larger message would take all free memory, and others would be
	 * killed.
	 */
	if (wanted > SZ_1M / PAGE_SIZE + READ_ONCE(pool->count) &&
	    wanted > si_mem_available() + READ_ONCE(pool->count))
		return NULL;
	message = kvmalloc(sizeof(*message) + wanted * sizeof(struct page *),
			   GFP_KERNEL_ACCOUNT | __GFP_RETRY_MAYFAIL |
				   __GFP_NOWARN);
	if (!message)
		return NULL;
	*message =
		(struct nm_message){ .refs = KREF_INIT(1),
				     .free = recycle,
				     .size = size,
				     .pages = (void *)(message + 1),
				     .user = nm_user_get(pool->user),
				     .queued = LIST_HEAD_INIT(message->queued),
				     .pool = pool };
	kref_get(&pool->refs);
	while (!add_spares(message, wanted)) {
		if (!may_fit) {
			nm_message_put(message);
			return NULL;
		}
		may_fit = reclaim(pool->user, wanted);
	}
	if (!add_new(message, wanted)) {
		nm_user_uncharge(pool->user, wanted - message->count);
		while (message->count)
			drop(pool, message->pages[--message->count]);
		nm_message_put(message);
		return NULL;
	}
	if (end || !size)
		memzero_page(message->pages[wanted - 1], end, PAGE_SIZE - end);
	return message;
}

/*
 * Makes sure that a message cannot change, once its loan is revoked. Whoever
 * can still write to a page has a reference to it, and keeps that page. The
 * message gets a copy.
 */
int nm_message_freeze(struct nm_message *message)
{
	struct page *copy;
	u32 n;

	for (n = 0; n < message->count; n++) {
		if (likely(is_ours_alone(message->pages[n])))
			continue;
		copy = alloc_page(NM_GFP_MESSAGE);
		if (!copy)
			return -ENOMEM;
		copy_highpage(copy, message->pages[n]);
		put_page(message->pages[n]);
		message->pages[n] = copy;
		cond_resched();
	}
	return 0;
}
