// SPDX-License-Identifier: GPL-2.0
/*
 * This policy follows 2Q and S3-FIFO. A new page goes on probation, and reaches
 * the main queue by being used again there, or by a refault soon after its
 * eviction. It stays in the main queue for as long as each turn of the clock
 * finds it used. A scan therefore passes through probation and leaves the main
 * queue alone.
 *
 * A loop in order refaults through read-ahead. Were its pages to enter the main
 * queue, a loop that is a little too large would always evict what it needs
 * next. Such refaults instead make us check the main queue's oldest pages. If
 * one is unused, its place goes to probation. So probation grows until it
 * holds the loop, but only at the cost of pages that nobody uses.
 *
 * A small window has no room to learn in, and is first in, first out.
 */
#include <linux/minmax.h>

#include "replace.h"

#define SMALL_WINDOW 32
#define MAX_READAHEAD 2048UL
#define MAX_FAULTED 8UL
#define MAX_SECOND_CHANCES 256
/* At the pace of a loop, checks would evict each page just before its turn. */
#define REFAULTS_PER_CHECK 2
#define TIME_UNITS_PER_WINDOW 16

void nm_replacer_init(struct nm_replacer *policy, unsigned long window)
{
	unsigned int i;

	*policy = (struct nm_replacer){ .window = window };
	for (i = 0; i < NM_QUEUES; i++)
		INIT_LIST_HEAD(&policy->queue[i]);
}

/* How many of the latest arrivals are safe from eviction. */
unsigned long nm_replacer_readahead_limit(const struct nm_replacer *policy)
{
	unsigned long limit = min((policy->window + policy->pool) / 8,
				  policy->window / 3);

	return min(limit, MAX_READAHEAD);
}

static unsigned long limit_of(const struct nm_replacer *policy,
			      enum nm_queue queue)
{
	unsigned long limit = nm_replacer_readahead_limit(policy);

	if (queue == NM_FAULTED)
		return min(limit, MAX_FAULTED);
	/* A scan that has ended does not keep its part of the window. */
	return policy->since_readahead < TIME_UNITS_PER_WINDOW ? limit : 0;
}

/* Adds a page at the back of a queue. A refault asks for NM_MAIN. */
void nm_replacer_add(struct nm_replacer *policy, struct nm_lru_item *item,
		     enum nm_queue queue)
{
	if (policy->window < SMALL_WINDOW)
		queue = NM_PROBATION;
	if (queue == NM_READAHEAD)
		policy->since_readahead = 0;
	item->queue = queue;
	list_add_tail(&item->link, &policy->queue[queue]);
	policy->length[queue]++;
}

/* Makes a page that is on a queue the next victim from probation. */
void nm_replacer_put_back(struct nm_replacer *policy, struct nm_lru_item *item)
{
	nm_replacer_remove(policy, item);
	item->queue = NM_PROBATION;
	list_add(&item->link, &policy->queue[NM_PROBATION]);
	policy->length[NM_PROBATION]++;
}

void nm_replacer_remove(struct nm_replacer *policy, struct nm_lru_item *item)
{
	list_del(&item->link);
	policy->length[item->queue]--;
}

static struct nm_lru_item *dequeue(struct nm_replacer *policy,
				   enum nm_queue queue)
{
	struct nm_lru_item *item = list_entry(policy->queue[queue].next,
					      struct nm_lru_item, link);

	nm_replacer_remove(policy, item);
	return item;
}

static bool overflows(const struct nm_replacer *policy, enum nm_queue queue)
{
	unsigned long limit = limit_of(policy, queue);

	return policy->length[queue] > limit + min(limit, 32UL);
}

/* Returns true once nm_replacer_age() has a batch of work. */
bool nm_replacer_needs_ageing(const struct nm_replacer *policy)
{
	return overflows(policy, NM_READAHEAD) || overflows(policy, NM_FAULTED);
}

/* Puts pages that are no longer new on probation, and forgets their use. */
void nm_replacer_age(struct nm_replacer *policy, nm_used_fn *used,
		     void *context)
{
	unsigned int batch = 1024;
	struct nm_lru_item *item;
	enum nm_queue queue;

	for (queue = NM_READAHEAD; queue < NM_PROBATION; queue++) {
		for (; batch && policy->length[queue] > limit_of(policy, queue);
		     batch--) {
			item = dequeue(policy, queue);
			used(item, context);
			nm_replacer_add(policy, item, NM_PROBATION);
		}
	}
}

static unsigned long probation_target(const struct nm_replacer *policy)
{
	return policy->window / 16 +
	       min(policy->extra_probation, policy->window / 2);
}

static void shorten_probation(struct nm_replacer *policy)
{
	if (policy->extra_probation)
		policy->extra_probation--;
}

static enum nm_queue victim_queue(const struct nm_replacer *policy)
{
	/* While new pages wait to be aged, probation only looks short. */
	if (policy->length[NM_MAIN] && !nm_replacer_needs_ageing(policy) &&
	    policy->length[NM_PROBATION] <= probation_target(policy))
		return NM_MAIN;
	if (policy->length[NM_PROBATION])
		return NM_PROBATION;
	return policy->length[NM_FAULTED] ? NM_FAULTED : NM_READAHEAD;
}

/* The clock advances once in so many evictions. */
static unsigned long time_unit(const struct nm_replacer *policy)
{
	return policy->window / TIME_UNITS_PER_WINDOW + 1;
}

/* Makes a check that is due. Returns the main queue's oldest page if unused. */
static struct nm_lru_item *check_main(struct nm_replacer *policy,
				      nm_used_fn *used, void *context)
{
	struct nm_lru_item *item;

	if (!policy->length[NM_MAIN])
		policy->refaults = 0;
	if (policy->refaults < REFAULTS_PER_CHECK)
		return NULL;
	policy->refaults -= REFAULTS_PER_CHECK;
	item = dequeue(policy, NM_MAIN);
	if (!used(item, context)) {
		policy->extra_probation = min(policy->extra_probation + 1,
					      policy->window / 2);
		return item;
	}
	shorten_probation(policy);
	nm_replacer_add(policy, item, NM_MAIN);
	return NULL;
}

/* Takes the next victim off the queues. Returns NULL if they are empty. */
struct nm_lru_item *nm_replacer_pick(struct nm_replacer *policy,
				     nm_used_fn *used, void *context)
{
	unsigned int chances = MAX_SECOND_CHANCES;
	struct nm_lru_item *item = check_main(policy, used, context);
	enum nm_queue queue;

	while (!item) {
		queue = victim_queue(policy);
		if (!policy->length[queue])
			return NULL;
		item = dequeue(policy, queue);
		if (queue < NM_PROBATION || policy->window < SMALL_WINDOW ||
		    !used(item, context))
			break;
		/*
		 * Probation runs out by itself, but the clock could turn for
		 * ever.
		 */
		if (queue == NM_MAIN && !chances--)
			break;
		nm_replacer_add(policy, item, NM_MAIN);
		item = NULL;
	}
	if (++policy->evictions >= time_unit(policy)) {
		policy->evictions = 0;
		policy->clock++;
		policy->since_readahead++;
	}
	return item;
}

/* Returns the time, counted in evictions, to keep with an evicted page. */
u16 nm_replacer_eviction_time(const struct nm_replacer *policy)
{
	return policy->clock;
}

/* Returns about how many pages were evicted after this one. */
unsigned long nm_replacer_distance(const struct nm_replacer *policy,
				   u16 evicted_at)
{
	return (u16)(policy->clock - evicted_at) * time_unit(policy);
}

/* Was the page evicted so lately that the main queue would have kept it? */
static bool is_refault(const struct nm_replacer *policy, u16 evicted_at)
{
	u16 age = policy->clock - evicted_at;

	return policy->window >= SMALL_WINDOW &&
	       age < TIME_UNITS_PER_WINDOW * 3 / 4;
}

/* An evicted page is coming back. Returns the queue that it is to join. */
enum nm_queue nm_replacer_page_in(struct nm_replacer *policy, u16 evicted_at,
				  bool read_ahead)
{
	if (!is_refault(policy, evicted_at))
		return read_ahead ? NM_READAHEAD : NM_FAULTED;
	if (read_ahead) {
		policy->refaults = min(policy->refaults + 1, MAX_READAHEAD);
		return NM_READAHEAD;
	}
	shorten_probation(policy);
	return NM_MAIN;
}
