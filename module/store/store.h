/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The store: where pages are while they are not local. It knows nothing of
 * address spaces. Each file calls only those below it:
 *
 *   store.c     its start and end, and backends by name
 *   transfer.c  pages on their way to or from slots
 *   pace.c      whether to spin for an answer
 *   extent.c    slots, and the removal of those that nobody holds
 *   seal.c      checksums and encryption
 *   cipher.c    the cipher
 *   local.c     the backend of server=local
 *   backend.c   the backend in use
 *
 * An owner is a number under which pages are stored. An extent describes 64
 * consecutive pages of one owner, a slot each. A slot is held by the address
 * spaces whose page it is, several after a fork, and by transfers in flight.
 * It is written only by a sole holder; anyone else must claim another slot.
 * So a slot never has two writes in flight, nor a write and a read.
 *
 * Lock order: an owner's lock, then the backend's locks. Nothing here waits for
 * the network, and nothing waits for memory if the caller has PF_MEMALLOC.
 */
#ifndef NM_STORE_H
#define NM_STORE_H

#include <linux/completion.h>
#include <linux/mm_types.h>
#include <linux/refcount.h>

#include "netmalloc_storage.h"

#define NM_SLOTS BITS_PER_LONG
/* A page that fails its check may have been damaged on the way back. */
#define NM_MAX_ATTEMPTS 3
/* More would make the first of the threads wait too long for the last. */
#define NM_MAX_URGENT 8
#define NM_CIPHER_KEY 32

struct crypto_aead;
struct nm_owner;
struct nm_transfer;

/* What we keep of a stored page, to know it when it comes back. */
struct nm_seal {
	u64 sum;
	/* The rest exists only with encrypt=1: see nm_seal_size(). */
	u64 nonce;
	u8 tag[16];
} __packed __aligned(4);

/* A holder may read all but @holders without the owner's lock. */
struct nm_slot {
	u32 number : 6; /* in its extent */
	u32 filled : 1; /* the page is one word, kept in seal.sum */
	u32 holders : 25;
	struct nm_seal seal; /* last: only nm_seal_size() of it exists */
};

struct nm_extent {
	struct nm_owner *owner;
	pgoff_t first; /* the page number of slot 0 in the store */
	unsigned long held; /* slots that have holders */
	unsigned long wanted; /* those of them that are not filled */
	unsigned long present; /* slots that the store may have a page for */
	u16 evicted_at[NM_SLOTS]; /* a hint for the policy; not guarded */
	u32 slots[];
};

extern size_t nm_slot_size;

static inline struct nm_extent *nm_slot_extent(struct nm_slot *slot)
{
	return (void *)slot - slot->number * nm_slot_size -
	       offsetof(struct nm_extent, slots);
}

/* Its page number in the store. A page that the program moves keeps it. */
static inline pgoff_t nm_slot_index(struct nm_slot *slot)
{
	return nm_slot_extent(slot)->first + slot->number;
}

static inline u16 *nm_slot_stamp(struct nm_slot *slot)
{
	return &nm_slot_extent(slot)->evicted_at[slot->number];
}

/* Only a hint, as the others may let go at any time. */
static inline bool nm_slot_shared(const struct nm_slot *slot)
{
	return slot->holders > 1;
}

/* What a slot's page is known by. It may outlive the slot. */
struct nm_print {
	u64 word; /* a checksum, or with NM_FILL the page's one word */
	pgoff_t index;
};

#define NM_FILL ULONG_MAX

/* Called with the answer, from any context but a hard interrupt. */
typedef void nm_answered_fn(struct nm_transfer *transfer);

/*
 * One request. It has its own references to its pages, and to its slots unless
 * it borrows them.
 */
struct nm_transfer {
	struct storage_request request;
	refcount_t refs;
	nm_answered_fn *on_answer;
	int error;
	u32 capacity;
	u32 epoch; /* the store's, when it was made */
	bool borrows_slots; /* the caller keeps them, so no lock is taken */
	struct nm_slot **slots;
	pgoff_t *labels; /* what the caller knows each page by */
};

/* Running averages, which need no lock. */
struct nm_pace {
	u64 round_trip_ns, wake_up_ns;
};

/* The store is usable between the two inner calls. */
int nm_store_init(void);
int nm_store_open(const char *server);
void nm_store_close(void);
void nm_store_exit(void);

bool nm_store_pin(void);
void nm_store_unpin(void);
void nm_store_status(struct storage_status *status);
bool nm_store_takes_writes(const struct storage_status *status);
bool nm_store_admits(unsigned long pages);
unsigned long nm_writes_waited(void);
void nm_store_failed(const struct storage_request *request, int error);
const char *nm_store_why(int error);

struct nm_owner *nm_owner_new(void);
void nm_owner_retire(struct nm_owner *owner);

struct nm_slot *nm_slot_claim(struct nm_owner *owner, pgoff_t index,
			      const u64 *fill);
bool nm_slot_reclaim(struct nm_slot *slot, const u64 *fill);
struct nm_print nm_slot_print(struct nm_slot *slot);
bool nm_print_matches(const struct nm_print *print, struct page *page);
void nm_slot_get(struct nm_slot *slot);
void nm_slot_put(struct nm_slot *slot);
void nm_extents_flush(void);

void *nm_transfer_new(size_t size, enum storage_op op, bool urgent,
		      struct mem_cgroup *memcg, nm_answered_fn *on_answer);
bool nm_transfer_has_room(const struct nm_transfer *transfer,
			  enum storage_op op, struct nm_slot *slot);
void nm_transfer_add(struct nm_transfer *transfer, struct nm_slot *slot,
		     struct page *page, pgoff_t label);
void nm_transfer_submit(struct nm_transfer *transfer);
unsigned long nm_transfer_check(struct nm_transfer *transfer);
void nm_transfer_empty(struct nm_transfer *transfer);
void nm_transfer_put(struct nm_transfer *transfer);

int nm_cipher_new(struct crypto_aead **cipher, const char *parameter,
		  const u8 key[NM_CIPHER_KEY]);
int nm_cipher_run(struct crypto_aead *cipher, struct page *from,
		  struct page *to, u64 nonce, u32 more_nonce, u8 *tag);

void nm_pace_sample(u64 *average, u64 sample_ns);
u64 nm_pace_spin_until(const struct nm_pace *pace, unsigned int waiters);

#endif
