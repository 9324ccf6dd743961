/* SPDX-License-Identifier: MIT */
/*
 * The built-in store's table, in C. netmalloc_server/builtin/table.py says what
 * each call does, and native.py beside it makes the calls. Each file calls only
 * those below it:
 *
 *   serve.c     GET and PUT, between a socket and the arena
 *   client.c    one client's pages
 *   file.c      reading and writing slots without the mapping
 *   freelist.c  the slots that no client holds
 *
 * An allocated slot is on the free list, reserved for a page that is arriving,
 * or held by a client. A held slot has one reference for its address, and one
 * for each reply that is being sent from it or write that is going to it. So no
 * lock is held while serve.c waits for a socket or a disk.
 *
 * Lock order: a client's table, then the table.
 */
#ifndef NM_TABLE_H
#define NM_TABLE_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* Raise it, here and in native.py, with any change to what Python sees. */
#define INTERFACE 3
#define PAGE 4096UL
#define MAX_PAGES 256
#define ALL_OWNERS UINT64_MAX

enum outcome {
	OK,
	MISSING,
	FULL,
	NO_FREE_SLOTS = -1, /* The free list has too few slots. */
	UNHANDLED = -2, /* The caller must answer the next request. */
	CUT = -3, /* The connection ended inside a request. */
	BROKEN = -4, /* see errno */
};

enum total {
	PAGES_READ,
	PAGES_WRITTEN,
	READS_MISSING,
	WRITES_REFUSED,
	TOTALS
};

/* The lock of the client that holds a slot guards this record of it. */
struct slot {
	uint64_t address, tag;
	uint32_t refs; /* and the bit WRITING of client.c */
} __attribute__((packed, aligned(4)));

struct table {
	char *arena; /* its mapping, or NULL if it is on a disk */
	char *states;
	int file;
	_Atomic int *error; /* the file's latest errno, for the log */
	uint64_t offset, quota, slot_count;
	struct slot *slots;
	_Atomic uint64_t held, limit, totals[TOTALS];
	uint64_t seed;

	pthread_mutex_t lock; /* guards the rest */
	uint64_t reservable, nr_free;
	uint32_t *free_slots;
};

struct client_table {
	struct table *table;
	_Atomic uint64_t held;
	pthread_mutex_t lock;
	pthread_cond_t written; /* An overwrite in place has ended. */
	void *owners; /* a tree of tsearch() */
};

struct page_entry {
	uint64_t owner, address, tag, slot;
};

struct request {
	uint16_t op, reserved;
	uint32_t owner;
	uint64_t tag;
	uint32_t count, reserved2;
	uint64_t addresses[MAX_PAGES];
};

struct connection {
	_Atomic double *deadline;
	double timeout;
	int socket;
	uint32_t have; /* bytes of @unread */
	struct request unread;
};

struct table *nm_table_new(char *arena, char *states, _Atomic int *error,
			   int file, uint64_t offset, uint64_t slots,
			   uint64_t quota, uint64_t reservable);
uint64_t nm_table_held(struct table *table);
void nm_table_limit(struct table *table, uint64_t pages);
void nm_table_add_free(struct table *table, const uint32_t *slots,
		       uint64_t count);
uint64_t nm_table_take_free(struct table *table, uint64_t keep, uint32_t *slots,
			    uint64_t most);
uint64_t nm_table_total(struct table *table, enum total which);
enum outcome nm_table_reserve(struct table *table, uint32_t *slots,
			      uint32_t count);
void nm_table_unreserve(struct table *table, uint32_t count);

uint32_t nm_run_length(const uint32_t *slots, uint32_t count);
void nm_sort_slots(uint32_t *slots, uint64_t count);
bool nm_file_read(const struct table *table, const uint32_t *slots,
		  uint32_t count, char *pages);
bool nm_file_write(const struct table *table, const uint32_t *slots,
		   uint32_t count, const char *pages);

struct client_table *nm_client_new(struct table *table);
void nm_client_close(struct client_table *client);
uint64_t nm_client_held(struct client_table *client);
uint64_t nm_client_free(struct client_table *client);
bool nm_client_fits(struct client_table *client, uint64_t owner,
		    const uint64_t *addresses, uint64_t count);
enum outcome nm_client_put(struct client_table *client, uint64_t owner,
			   uint64_t tag, uint64_t address, const char *page);
bool nm_client_get(struct client_table *client, uint64_t owner,
		   uint64_t address, char *page);
void nm_client_remove(struct client_table *client, uint64_t owner, uint64_t tag,
		      uint64_t address, uint64_t count);
void nm_client_drop(struct client_table *client, uint64_t owner);
uint64_t nm_client_take_entries(struct client_table *client,
				struct page_entry *entries, uint64_t most);
bool nm_client_restore(struct client_table *client,
		       const struct page_entry *entries, uint64_t count);
bool nm_client_pin(struct client_table *client, const struct request *request,
		   uint32_t *slots);
void nm_client_unpin(struct client_table *client, const uint32_t *slots,
		     uint32_t count);
bool nm_client_commit(struct client_table *client,
		      const struct request *request, const uint32_t *slots);
bool nm_client_write(struct client_table *client, const struct request *request,
		     uint32_t *reserved, const char *pages);

enum outcome nm_client_serve(struct client_table *client,
			     struct connection *connection);

#endif
