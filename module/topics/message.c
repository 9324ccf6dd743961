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
	struct delayed_work trim;
	struct mutex lock; /* guards the rest */
	struct list_head spares; /* the longest unused come last */
	unsigned long count;
	unsigned long unused; /* the least count since the last trim */
	bool closed;
};

struct workqueue_struct *nm_topic_local_wq;

static void drop(struct page *page)
{
	put_page(page);
	nm_count_machine(NM_topic_pages, -1);
}

static void drop_all(struct list_head *pages)
{
	struct page *page, *next;

	list_for_each_entry_safe(page, next, pages, lru) {
		list_del(&page->lru);
		drop(page);
		cond_resched();
	}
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
		queue_delayed_work(nm_topic_local_wq, &pool->trim, SPARE_TIME);
	mutex_unlock(&pool->lock);
	drop_all(&unused);
}

struct nm_page_pool *nm_page_pool_new(void)
{
	struct nm_page_pool *pool = kzalloc(sizeof(*pool), GFP_KERNEL_ACCOUNT);

	if (!pool)
		return NULL;
	kref_init(&pool->refs);
	INIT_DELAYED_WORK(&pool->trim, trim);
	mutex_init(&pool->lock);
	INIT_LIST_HEAD(&pool->spares);
	return pool;
}

static void free_pool(struct kref *refs)
{
	kfree(container_of(refs, struct nm_page_pool, refs));
}

void nm_page_pool_close(struct nm_page_pool *pool)
{
	mutex_lock(&pool->lock);
	pool->closed = true;
	mutex_unlock(&pool->lock);
	cancel_delayed_work_sync(&pool->trim);
	drop_all(&pool->spares);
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
			drop(message->pages[n]);
		}
	}
	mutex_lock(&pool->lock);
	if (!pool->closed) {
		list_splice_init(&pages, &pool->spares);
		pool->count += count;
		queue_delayed_work(nm_topic_local_wq, &pool->trim, SPARE_TIME);
	}
	mutex_unlock(&pool->lock);
	drop_all(&pages);
	kref_put(&pool->refs, free_pool);
	kvfree(message);
}

static void last_put(struct kref *refs)
{
	struct nm_message *message = container_of(refs, struct nm_message,
						  refs);

	message->free(message);
}

/* It may sleep, but never waits for the network. */
void nm_message_put(struct nm_message *message)
{
	if (message)
		kref_put(&message->refs, last_put);
}

static void add_spares(struct nm_message *message, u32 wanted)
{
	struct nm_page_pool *pool = message->pool;
	struct page *page;

	mutex_lock(&pool->lock);
	for (; pool->count && message->count < wanted; pool->count--) {
		page = list_first_entry(&pool->spares, struct page, lru);
		list_del(&page->lru);
		message->pages[message->count++] = page;
	}
	pool->unused = min(pool->unused, pool->count);
	mutex_unlock(&pool->lock);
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

/* Returns NULL if memory is short. */
struct nm_message *nm_message_new(struct nm_page_pool *pool, u64 size)
{
	u32 wanted = nm_message_pages(size), end = size % PAGE_SIZE;
	struct nm_message *message;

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
	*message = (struct nm_message){ .refs = KREF_INIT(1),
					.free = recycle,
					.size = size,
					.pages = (void *)(message + 1),
					.pool = pool };
	kref_get(&pool->refs);
	add_spares(message, wanted);
	if (!add_new(message, wanted)) {
		while (message->count)
			drop(message->pages[--message->count]);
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
