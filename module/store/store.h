/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The store keeps pages while they are not local. It knows nothing of address
 * spaces. Each file calls only those below it:
 *
 *   store.c      opening and closing the store, and backends by name
 *   transfer.c   requests that move pages to or from slots
 *   extent.c     slots, and trimming those that nobody holds
 *   pool.c       compressed pages on this machine, and server=local
 *   sizeclass.c  the memory that those are packed into
 *   bounce.c     the pages that writes are encrypted into
 *   integrity.c  the checksums and tags of stored pages
 *   cipher.c     encrypting and decrypting a page
 *   wait.c       how long a program's thread waits for the store
 *   backend.c    the backend in use
 *
 * A slot is the place of one page in the store. An owner is a number under
 * which pages are stored, and an extent describes 64 consecutive slots of one
 * owner.
 *
 * A slot is held by each address space whose page it is, of which there are
 * several after a fork, and by transfers in flight. Only a sole holder may
 * write to it, and anyone else must claim another slot. So a slot never has two
 * writes in flight, nor a write and a read.
 *
 * The store's epoch is a number that changes whenever the backend may have lost
 * our pages, as when a server restarts empty.
 *
 * A family is the pools and owners of a process and of those that it has
 * forked. Only they can share slots, and one lock guards them all.
 *
 * Lock order: a family's lock, then the backend's locks. Nothing here waits for
 * the network, and nothing waits for memory if the caller has PF_MEMALLOC.
 */
#ifndef NM_STORE_H
#define NM_STORE_H

#include <linux/completion.h>
#include <linux/mm_types.h>
#include <linux/nodemask.h>
#include <linux/refcount.h>

#include "netmalloc_storage.h"

#define NM_SLOTS BITS_PER_LONG
/* A page that fails verification is read again, as the link may be at fault. */
#define NM_MAX_ATTEMPTS 3
/* An urgent read of more pages would keep its first thread waiting too long. */
#define NM_MAX_URGENT 8
#define NM_CIPHER_KEY 32
/* The objects in a pool have sizes that are multiples of this. */
#define NM_CLASS_STEP 64

struct nm_cipher;
struct nm_counters;
struct nm_family;
struct nm_owner;
struct nm_transfer;

/* What we keep of a stored page in order to verify it when it comes back. */
struct nm_integrity {
	u64 sum;
	/* The rest exists only with encryption: see nm_integrity_size(). */
	u32 counter; /* With @sum, it is the nonce. */
	u8 tag[16];
} __packed __aligned(4);

/* A holder may read all but @holders without the family's lock. */
struct nm_slot {
	u32 number : 6; /* in its extent */
	u32 filled : 1; /* The page is one word, kept in integrity.sum. */
	u32 holders : 25;
	/* This is last, as only nm_integrity_size() of it exists. */
	struct nm_integrity integrity;
};

struct nm_extent {
	struct nm_owner *owner;
	pgoff_t first; /* the page number of slot 0 in the store */
	unsigned long held; /* slots that have holders */
	unsigned long wanted; /* those of them that are not filled */
	unsigned long present; /* slots that the store may have a page for */
	/* This hint for the pager's policy needs no lock. */
	u16 evicted_at[NM_SLOTS];
	u32 slots[];
};

extern size_t nm_slot_size;

static inline struct nm_extent *nm_slot_extent(struct nm_slot *slot)
{
	return (void *)slot - slot->number * nm_slot_size -
	       offsetof(struct nm_extent, slots);
}

/* Returns the slot's index in the store, which stays if the page is moved. */
static inline pgoff_t nm_slot_index(struct nm_slot *slot)
{
	return nm_slot_extent(slot)->first + slot->number;
}

static inline u16 *nm_slot_eviction_time(struct nm_slot *slot)
{
	return &nm_slot_extent(slot)->evicted_at[slot->number];
}

/* The answer is only a hint, as other holders may go at any time. */
static inline bool nm_slot_shared(const struct nm_slot *slot)
{
	return slot->holders > 1;
}

/* May the backend have a page for this slot? The answer is only a hint. */
static inline bool nm_slot_present(struct nm_slot *slot)
{
	return test_bit(slot->number, &nm_slot_extent(slot)->present);
}

/* Does the page consist of one word, repeated? @words is its address. */
static inline bool nm_is_same_filled(const u64 *words)
{
	return words[0] == words[PAGE_SIZE / sizeof(*words) - 1] &&
	       !memcmp(words, words + 1, PAGE_SIZE - sizeof(*words));
}

struct nm_size_class {
	struct list_head pages;
	size_t bytes; /* the total size of its objects */
};

/* Its family's lock guards a pool. Anyone may read the first three fields. */
struct nm_pool {
	unsigned long pages; /* the memory that it takes, slack included */
	unsigned long count; /* the pages that it holds */
	nodemask_t nodes; /* the NUMA nodes that it has taken memory from */
	struct nm_family *family;
	struct list_head sibling; /* in family->pools, until it retires */
	struct nm_counters *counters;
	struct mm_struct *mm; /* Its cgroup pays for objects taken over. */
	struct list_head objects; /* oldest first */
	unsigned long dropped; /* the bytes that were ever pushed out of it */
	struct nm_size_class classes[PAGE_SIZE / NM_CLASS_STEP + 1];
};

/* With server=local, the pools are the whole store. */
extern bool nm_store_is_local;

/* Where a transfer's pages go. A LOAD is always NM_DIRECT. */
enum nm_route {
	NM_DIRECT, /* between the caller's pages and the backend */
	NM_TO_POOL, /* the caller's pages go there, if they compress */
	NM_FROM_POOL, /* from the pool to the backend, through empty pages */
};

/* The store calls this with its answer, in any context but a hard interrupt. */
typedef void nm_end_io_fn(struct nm_transfer *transfer);

/*
 * One request to the store. It has its own references to its pages, and to its
 * slots unless it borrows them.
 */
struct nm_transfer {
	struct storage_request request;
	refcount_t refs;
	nm_end_io_fn *end_io;
	int error;
	u32 capacity;
	u32 epoch; /* the store's epoch when the transfer was made */
	bool bounced; /* Its pages have been replaced by encrypted copies. */
	bool borrows_slots; /* The caller holds them, so we take no lock. */
	/* The caller sets these three before it submits a SAVE. */
	enum nm_route route;
	struct nm_pool *pool;
	/* For NM_TO_POOL: the pages that the backend has too, one in a bit. */
	unsigned long clean;
	unsigned long rejected; /* the pages that the pool did not take */
	struct nm_slot **slots;
	pgoff_t *indices; /* the caller's own index for each page */
};

/* After its user's structure, a transfer has four arrays of @pages words. */
#define NM_TRANSFER_ARRAYS(pages) (4 * (pages) * sizeof(void *))
/* The largest structure that nm_transfer_new() can be asked for. */
#define NM_MAX_TRANSFER (PAGE_SIZE - NM_TRANSFER_ARRAYS(STORAGE_MAX_PAGES))

/* Running averages that decide whether to spin. They need no lock. */
struct nm_poll_stats {
	u64 round_trip_ns, wake_up_ns;
};

/* The store is usable between the two inner calls. */
int nm_store_init(void);
int nm_store_open(void);
void nm_store_close(void);
void nm_store_exit(void);

bool nm_store_pin(void);
void nm_store_unpin(void);
void nm_store_status(struct storage_status *status);
bool nm_store_takes_writes(const struct storage_status *status);
bool nm_store_can_hold(unsigned long pages);
unsigned long nm_write_stall_time(void);
void nm_store_failed(const struct storage_request *request, int error);
const char *nm_store_strerror(int error);
const char *nm_store_cipher(void);

struct nm_pool *nm_pool_new(struct nm_counters *counters, struct mm_struct *mm);
void nm_pool_fork(struct nm_pool *child, struct nm_pool *parent);
bool nm_pool_retire(struct nm_pool *pool);
void nm_pool_free(struct nm_pool *pool);
bool nm_pool_has(struct nm_slot *slot);
int nm_pool_load(struct nm_pool *reader, struct nm_slot *slot,
		 struct page *page, u32 *epoch);
void nm_pool_set_only_copy(struct nm_pool *pool, struct nm_slot *slot,
			   bool only_copy);
int nm_pool_remove(struct nm_slot *slot);
void nm_pool_bypass(struct nm_pool *pool, struct nm_slot *slot);
long nm_pool_distance(struct nm_pool *pool, struct nm_slot *slot);
struct nm_slot *nm_pool_evict(struct nm_pool *pool, struct nm_slot *slot,
			      u32 epoch);
void nm_pool_end_writeback(struct nm_pool *pool, struct nm_slot *slot,
			   bool written);

struct nm_owner *nm_owner_new(struct nm_pool *pool);
void nm_owner_retire(struct nm_owner *owner);

struct nm_slot *nm_slot_claim(struct nm_owner *owner, pgoff_t index,
			      const u64 *fill);
bool nm_slot_try_reuse(struct nm_slot *slot, const u64 *fill);
bool nm_slot_matches(struct nm_slot *slot, struct page *page);
void nm_slot_get(struct nm_slot *slot);
void nm_slot_put(struct nm_slot *slot);
void nm_extents_flush(void);

void *nm_transfer_new(size_t size, enum storage_op op, bool urgent,
		      struct mem_cgroup *memcg, nm_end_io_fn *end_io);
bool nm_transfer_has_room(const struct nm_transfer *transfer,
			  enum storage_op op, struct nm_slot *slot);
void nm_transfer_add(struct nm_transfer *transfer, struct nm_slot *slot,
		     struct page *page, pgoff_t index);
void nm_transfer_submit(struct nm_transfer *transfer);
unsigned long nm_transfer_verify(struct nm_transfer *transfer);
void nm_transfer_release_pages(struct nm_transfer *transfer);
void nm_transfer_put(struct nm_transfer *transfer);

int nm_cipher_new(struct nm_cipher **out, const u8 key[NM_CIPHER_KEY],
		  const char *way_out);
void nm_cipher_free(struct nm_cipher *cipher);
const char *nm_cipher_driver(struct nm_cipher *cipher);
int nm_cipher_run(struct nm_cipher *cipher, struct page *from, struct page *to,
		  u64 nonce, u32 more_nonce, u8 *tag);

/* A thread that sleeps on the store calls nm_wait_check() this often. */
#define NM_WAIT_STEP (HZ / 4)

int nm_wait_check(u64 since_ns);
int nm_wait_for_answer(struct completion *answered, u64 since_ns,
		       bool restartable);
bool nm_is_killed(struct task_struct *task);
void nm_poll_sample(u64 *average, u64 sample_ns);
u64 nm_poll_deadline(const struct nm_poll_stats *poll_stats,
		     unsigned int waiters);

#endif
