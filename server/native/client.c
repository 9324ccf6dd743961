// SPDX-License-Identifier: MIT
/*
 * One client's pages. Each of its owners has a hash table of slot numbers, with
 * linear probing. The keys are in the slots' records, so a page costs about 30
 * bytes in all.
 */
#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "table.h"

#define NONE UINT32_MAX
#define MIN_CELLS 4
#define WRITING (1U << 31)

struct owner {
	uint64_t number;
	uint64_t size, used; /* the size is a power of two */
	uint32_t *cells;
};

static int by_number(const void *a, const void *b)
{
	uint64_t x = ((const struct owner *)a)->number;
	uint64_t y = ((const struct owner *)b)->number;

	return (x > y) - (x < y);
}

static struct owner *find_owner(struct client_table *client, uint64_t number)
{
	struct owner **node = tfind(&(struct owner){ .number = number },
				    &client->owners, by_number);

	return node ? *node : NULL;
}

static uint64_t hash_of(const struct table *table, const struct owner *owner,
			uint64_t address)
{
	uint64_t hash = (address ^ table->seed) * 0x9e3779b97f4a7c15;

	hash = (hash ^ hash >> 32) * 0x9e3779b97f4a7c15;
	return hash >> (__builtin_clzll(owner->size) + 1);
}

/* Returns the cell that has the address, or the empty one where it would go. */
static uint32_t *cell_for(const struct table *table, const struct owner *owner,
			  uint64_t address)
{
	uint64_t at = hash_of(table, owner, address);

	while (owner->cells[at] != NONE &&
	       table->slots[owner->cells[at]].address != address)
		at = (at + 1) & (owner->size - 1);
	return &owner->cells[at];
}

static uint32_t look_up(const struct table *table, const struct owner *owner,
			uint64_t address)
{
	return owner ? *cell_for(table, owner, address) : NONE;
}

static bool resize(const struct table *table, struct owner *owner,
		   uint64_t size)
{
	uint32_t *old = owner->cells, *cells = malloc(size * sizeof(*cells));
	uint64_t old_size = owner->size;

	if (!cells)
		return false;
	owner->cells = memset(cells, 0xff, size * sizeof(*cells));
	owner->size = size;
	for (uint64_t at = 0; at < old_size; at++)
		if (old[at] != NONE)
			*cell_for(table, owner,
				  table->slots[old[at]].address) = old[at];
	free(old);
	return true;
}

static void forget_owner(struct client_table *client, struct owner *owner)
{
	tdelete(owner, &client->owners, by_number);
	free(owner->cells);
	free(owner);
}

/* Returns the owner, with room for so many more pages; or NULL. */
static struct owner *make_room(struct client_table *client, uint64_t number,
			       uint64_t more)
{
	struct owner *owner = find_owner(client, number);
	uint64_t size;

	if (!owner && (owner = calloc(1, sizeof(*owner)))) {
		owner->number = number;
		if (!tsearch(owner, &client->owners, by_number)) {
			free(owner);
			return NULL;
		}
	}
	if (!owner)
		return NULL;
	for (size = MAX(owner->size, MIN_CELLS);
	     2 * (owner->used + more) > size;)
		size *= 2;
	if (size == owner->size || resize(client->table, owner, size))
		return owner;
	if (!owner->used)
		forget_owner(client, owner);
	return NULL;
}

static void shrink_owner(struct client_table *client, struct owner *owner)
{
	uint64_t size = owner->size;

	while (size > 8 * MAX_PAGES && 8 * owner->used < size)
		size /= 2;
	if (!owner->used)
		forget_owner(client, owner);
	else if (size != owner->size)
		resize(client->table, owner, size);
}

/* Closes the gap, so that every later cell can still be reached. */
static void erase(const struct table *table, struct owner *owner, uint64_t gap)
{
	uint64_t mask = owner->size - 1, at = gap, wanted;

	while (owner->cells[at = (at + 1) & mask] != NONE) {
		wanted = hash_of(table, owner,
				 table->slots[owner->cells[at]].address);
		if (((at - wanted) & mask) >= ((at - gap) & mask)) {
			owner->cells[gap] = owner->cells[at];
			gap = at;
		}
	}
	owner->cells[gap] = NONE;
	owner->used--;
}

/* Counts one more slot as held, if the limits allow it. */
static bool charge(struct client_table *client)
{
	struct table *table = client->table;
	uint64_t held = table->held;

	do {
		if (held >= table->limit || client->held >= table->quota)
			return false;
	} while (!atomic_compare_exchange_weak(&table->held, &held, held + 1));
	client->held++;
	return true;
}

/* The slot is freed before the count falls, so whoever sees room finds it. */
static void unref(struct client_table *client, uint32_t slot)
{
	if (--client->table->slots[slot].refs)
		return;
	nm_table_add_free(client->table, &slot, 1);
	client->table->held--;
	client->held--;
}

/*
 * Gives a filled slot its address, unless a newer page has that. Leaves in
 * *@slot the slot that is now unused, or NONE.
 */
static bool commit_slot(struct client_table *client, struct owner *owner,
			uint64_t tag, uint64_t address, uint32_t *slot)
{
	struct slot *slots = client->table->slots;
	uint32_t *cell = cell_for(client->table, owner, address), old = *cell;
	bool replaces = old != NONE && slots[old].refs == 1;

	if (old != NONE && slots[old].tag > tag)
		return true;
	if (!replaces && !charge(client))
		return false;
	slots[*slot] = (struct slot){ address, tag, 1 };
	*cell = *slot;
	*slot = replaces ? old : NONE;
	if (old == NONE)
		owner->used++;
	else
		slots[old].refs--;
	return true;
}

/* Takes the slots, and returns whether every page was stored. */
bool nm_client_commit(struct client_table *client,
		      const struct request *request, const uint32_t *slots)
{
	uint32_t unused[MAX_PAGES], count = 0;
	struct owner *owner;
	bool all = true;

	pthread_mutex_lock(&client->lock);
	owner = make_room(client, request->owner, request->count);
	for (uint32_t n = 0; n < request->count; n++) {
		unused[count] = slots[n];
		all &= owner &&
		       commit_slot(client, owner, request->tag,
				   request->addresses[n], &unused[count]);
		count += unused[count] != NONE;
	}
	if (owner)
		shrink_owner(client, owner);
	pthread_mutex_unlock(&client->lock);
	nm_table_add_free(client->table, unused, count);
	return all;
}

/* Claims a page's slot for an overwrite, unless it is in use or is newer. */
static uint32_t begin_overwrite(struct client_table *client,
				const struct owner *owner, uint64_t tag,
				uint64_t address)
{
	uint32_t slot = look_up(client->table, owner, address);
	struct slot *slots = client->table->slots;

	if (slot == NONE || slots[slot].refs != 1 || slots[slot].tag > tag)
		return NONE;
	slots[slot] = (struct slot){ address, tag, WRITING | 2 };
	return slot;
}

/*
 * As nm_client_commit(), for pages that are still to be written to the disk. A
 * page keeps its slot if it can, or neighbours would scatter over the file.
 */
bool nm_client_write(struct client_table *client, const struct request *request,
		     uint32_t *reserved, const char *pages)
{
	uint32_t slots[MAX_PAGES], claimed[MAX_PAGES], nr_claimed = 0;
	struct request rest = { .owner = request->owner, .tag = request->tag };
	struct table *table = client->table;
	const struct owner *owner;
	bool written;

	nm_sort_slots(reserved, request->count);
	pthread_mutex_lock(&client->lock);
	owner = find_owner(client, request->owner);
	for (uint32_t n = 0; n < request->count; n++) {
		slots[n] = begin_overwrite(client, owner, request->tag,
					   request->addresses[n]);
		if (slots[n] != NONE) {
			claimed[nr_claimed++] = slots[n];
		} else {
			slots[n] = reserved[rest.count];
			rest.addresses[rest.count++] = request->addresses[n];
		}
	}
	pthread_mutex_unlock(&client->lock);
	written = nm_file_write(table, slots, request->count, pages);
	nm_table_add_free(table, reserved + rest.count, nr_claimed);

	pthread_mutex_lock(&client->lock);
	while (nr_claimed--) {
		table->slots[claimed[nr_claimed]].refs &= ~WRITING;
		unref(client, claimed[nr_claimed]);
	}
	pthread_cond_broadcast(&client->written);
	pthread_mutex_unlock(&client->lock);
	if (written)
		return nm_client_commit(client, &rest, reserved);
	nm_table_add_free(table, reserved, rest.count);
	return false;
}

/* Returns false if a page is missing. It waits until none is half written. */
static bool find_whole(struct client_table *client, uint64_t number,
		       const uint64_t *addresses, uint32_t count,
		       uint32_t *slots)
{
	const struct owner *owner = find_owner(client, number);
	uint32_t n = 0;

	while (n < count) {
		slots[n] = look_up(client->table, owner, addresses[n]);
		if (slots[n] == NONE)
			return false;
		if (client->table->slots[slots[n++]].refs & WRITING) {
			pthread_cond_wait(&client->written, &client->lock);
			owner = find_owner(client, number);
			n = 0;
		}
	}
	return true;
}

/* Keeps all the request's slots as they are, or none if one is missing. */
bool nm_client_pin(struct client_table *client, const struct request *request,
		   uint32_t *slots)
{
	bool all;

	pthread_mutex_lock(&client->lock);
	all = find_whole(client, request->owner, request->addresses,
			 request->count, slots);
	for (uint32_t n = 0; all && n < request->count; n++)
		client->table->slots[slots[n]].refs++;
	pthread_mutex_unlock(&client->lock);
	return all;
}

void nm_client_unpin(struct client_table *client, const uint32_t *slots,
		     uint32_t count)
{
	pthread_mutex_lock(&client->lock);
	while (count)
		unref(client, slots[--count]);
	pthread_mutex_unlock(&client->lock);
}

struct client_table *nm_client_new(struct table *table)
{
	struct client_table *client = malloc(sizeof(*client));

	if (client)
		*client = (struct client_table){
			.table = table,
			.lock = PTHREAD_MUTEX_INITIALIZER,
			.written = PTHREAD_COND_INITIALIZER,
		};
	return client;
}

void nm_client_close(struct client_table *client)
{
	free(client);
}

uint64_t nm_client_held(struct client_table *client)
{
	return client->held;
}

uint64_t nm_client_free(struct client_table *client)
{
	int64_t all = (int64_t)(client->table->limit - client->table->held);
	int64_t own = (int64_t)(client->table->quota - client->held);

	return MAX(MIN(all, own), 0);
}

bool nm_client_fits(struct client_table *client, uint64_t number,
		    const uint64_t *addresses, uint64_t count)
{
	uint64_t room = nm_client_free(client), new = 0;
	const struct owner *owner;

	if (count <= room)
		return true;
	pthread_mutex_lock(&client->lock);
	owner = find_owner(client, number);
	while (count)
		new += look_up(client->table, owner, addresses[--count]) ==
		       NONE;
	pthread_mutex_unlock(&client->lock);
	return new <= room;
}

static enum outcome put(struct client_table *client, struct owner *owner,
			uint64_t tag, uint64_t address, const char *page)
{
	struct table *table = client->table;
	uint32_t slot = look_up(table, owner, address);
	bool stored;

	if (slot != NONE && table->slots[slot].tag > tag)
		return OK;
	if (slot != NONE && table->slots[slot].refs == 1) {
		table->slots[slot].tag = tag;
		return nm_file_write(table, &slot, 1, page) ? OK : FULL;
	}
	if (!nm_client_free(client))
		return FULL;
	if (!nm_table_take_free(table, 0, &slot, 1))
		return NO_FREE_SLOTS;
	stored = nm_file_write(table, &slot, 1, page) &&
		 commit_slot(client, owner, tag, address, &slot);
	nm_table_add_free(table, &slot, slot != NONE);
	return stored ? OK : FULL;
}

enum outcome nm_client_put(struct client_table *client, uint64_t number,
			   uint64_t tag, uint64_t address, const char *page)
{
	enum outcome outcome = FULL;
	struct owner *owner;

	pthread_mutex_lock(&client->lock);
	owner = make_room(client, number, 1);
	if (owner) {
		outcome = put(client, owner, tag, address, page);
		shrink_owner(client, owner);
	}
	pthread_mutex_unlock(&client->lock);
	return outcome;
}

bool nm_client_get(struct client_table *client, uint64_t number,
		   uint64_t address, char *page)
{
	const struct table *table = client->table;
	uint32_t slot;
	bool found;

	pthread_mutex_lock(&client->lock);
	found = find_whole(client, number, &address, 1, &slot) &&
		nm_file_read(table, &slot, 1, page);
	pthread_mutex_unlock(&client->lock);
	return found;
}

void nm_client_remove(struct client_table *client, uint64_t number,
		      uint64_t tag, uint64_t address, uint64_t count)
{
	const struct table *table = client->table;
	struct owner *owner;
	uint32_t *cell, slot;

	/* The range ends at the last address there is. */
	count = MIN(count, ~address / PAGE + 1);
	pthread_mutex_lock(&client->lock);
	owner = find_owner(client, number);
	for (; owner && owner->used && count; count--, address += PAGE) {
		cell = cell_for(table, owner, address);
		slot = *cell;
		if (slot == NONE || table->slots[slot].tag > tag)
			continue;
		erase(table, owner, cell - owner->cells);
		unref(client, slot);
	}
	if (owner)
		shrink_owner(client, owner);
	pthread_mutex_unlock(&client->lock);
}

static struct owner *next_to_drop(struct client_table *client, uint64_t number)
{
	if (number != ALL_OWNERS)
		return find_owner(client, number);
	return client->owners ? *(struct owner **)client->owners : NULL;
}

void nm_client_drop(struct client_table *client, uint64_t number)
{
	struct owner *owner;

	pthread_mutex_lock(&client->lock);
	while ((owner = next_to_drop(client, number))) {
		tdelete(owner, &client->owners, by_number);
		/* On a disk, each hole that is punched takes long. */
		if (!client->table->arena) {
			pthread_mutex_unlock(&client->lock);
			nm_sort_slots(owner->cells, owner->size);
			pthread_mutex_lock(&client->lock);
		}
		for (uint64_t at = 0; at < owner->size; at++)
			if (owner->cells[at] != NONE)
				unref(client, owner->cells[at]);
		free(owner->cells);
		free(owner);
	}
	pthread_mutex_unlock(&client->lock);
}

/*
 * Lists up to @most more pages, and returns how many. This takes the table
 * apart: an owner's size counts the cells that are still to be listed.
 */
uint64_t nm_client_take_entries(struct client_table *client,
				struct page_entry *entries, uint64_t most)
{
	const struct slot *slots = client->table->slots;
	struct owner *owner;
	uint64_t count = 0;
	uint32_t slot;

	while (count < most && (owner = next_to_drop(client, ALL_OWNERS))) {
		slot = owner->cells[--owner->size];
		if (slot != NONE)
			entries[count++] =
				(struct page_entry){ owner->number,
						     slots[slot].address,
						     slots[slot].tag, slot };
		if (!owner->size)
			forget_owner(client, owner);
	}
	return count;
}

/* Pages that were stored stay, even if the limits have been lowered since. */
bool nm_client_restore(struct client_table *client,
		       const struct page_entry *entries, uint64_t count)
{
	struct table *table = client->table;
	struct owner *owner;

	for (const struct page_entry *entry = entries; count--; entry++) {
		if (entry->slot >= table->slot_count ||
		    !(owner = make_room(client, entry->owner, 1)))
			return false;
		table->slots[entry->slot] = (struct slot){ entry->address,
							   entry->tag, 1 };
		table->states[entry->slot] = 1;
		*cell_for(table, owner, entry->address) = entry->slot;
		owner->used++;
		client->held++;
		table->held++;
	}
	return true;
}
