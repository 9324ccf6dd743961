// SPDX-License-Identifier: MIT
/*
 * The table, and its list of free slots. The list is a stack, so that the next
 * page goes to memory that is still in the processor's cache.
 */
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/random.h>

#include "table.h"

const int nm_interface = INTERFACE;

/* Returns a mapping that takes memory only where it is touched. */
static void *sparse(size_t size)
{
	void *start = mmap(NULL, size, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (start == MAP_FAILED)
		return NULL;
	madvise(start, size, MADV_NOHUGEPAGE);
	return start;
}

/* The table lasts as long as the process. */
struct table *nm_table_new(char *arena, char *states, _Atomic int *error,
			   int file, uint64_t offset, uint64_t slots,
			   uint64_t quota, uint64_t reservable)
{
	struct table *table = malloc(sizeof(*table));

	if (!table)
		return NULL;
	*table = (struct table){
		.arena = arena,
		.states = states,
		.error = error,
		.file = file,
		.offset = offset,
		.quota = quota,
		.slot_count = slots,
		.slots = sparse(slots * sizeof(*table->slots)),
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.reservable = reservable,
		.free_slots = sparse(slots * sizeof(*table->free_slots)),
	};
	if (table->slots && table->free_slots &&
	    getrandom(&table->seed, sizeof(table->seed), 0) > 0)
		return table;
	free(table);
	return NULL;
}

uint64_t nm_table_held(struct table *table)
{
	return table->held;
}

void nm_table_limit(struct table *table, uint64_t pages)
{
	table->limit = pages;
}

uint64_t nm_table_total(struct table *table, enum total which)
{
	return table->totals[which];
}

/* The slots are taken again in the order in which they are given. */
void nm_table_add_free(struct table *table, const uint32_t *slots,
		       uint64_t count)
{
	pthread_mutex_lock(&table->lock);
	while (count)
		table->free_slots[table->nr_free++] = slots[--count];
	pthread_mutex_unlock(&table->lock);
}

static void take(struct table *table, uint32_t *slots, uint64_t count)
{
	while (count--)
		*slots++ = table->free_slots[--table->nr_free];
}

uint64_t nm_table_take_free(struct table *table, uint64_t keep, uint32_t *slots,
			    uint64_t most)
{
	uint64_t count;

	pthread_mutex_lock(&table->lock);
	count = table->nr_free > keep ? MIN(table->nr_free - keep, most) : 0;
	take(table, slots, count);
	pthread_mutex_unlock(&table->lock);
	return count;
}

/*
 * Takes free slots for pages that are about to arrive. Returns OK or
 * NO_FREE_SLOTS, or UNHANDLED if too many are reserved already.
 */
enum outcome nm_table_reserve(struct table *table, uint32_t *slots,
			      uint32_t count)
{
	enum outcome outcome = OK;

	pthread_mutex_lock(&table->lock);
	if (count > table->reservable) {
		outcome = UNHANDLED;
	} else if (count > table->nr_free) {
		outcome = NO_FREE_SLOTS;
	} else {
		table->reservable -= count;
		take(table, slots, count);
	}
	pthread_mutex_unlock(&table->lock);
	return outcome;
}

/* So many reserved slots are held now, or are free again. */
void nm_table_unreserve(struct table *table, uint32_t count)
{
	pthread_mutex_lock(&table->lock);
	table->reservable += count;
	pthread_mutex_unlock(&table->lock);
}
