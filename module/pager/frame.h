/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A frame is a local page, together with our record of it.
 *
 * The entry for a page in pager->pages gives its state:
 *
 *   none          The page reads as zero.
 *   a slot        The page is in the store, or in a pool in front of it. If it
 *                 consists of one repeated word, called its fill word, the
 *                 slot holds only that word.
 *   a frame       The page is local, and the frame is in one of three states:
 *     LOADING       It is being read, and nobody may see its contents yet.
 *     READY         It can be used. If frame->slot is set and the page is not
 *                   dirty, the store has the same contents.
 *     WRITEBACK     It is being written or compressed, and is freed when the
 *                   store or the pool has taken it. A fault makes it READY
 *                   again, on a copy of the page.
 *
 * A frame is frozen once its page is unmapped and nobody can write to it. A
 * frozen page cannot change, so other processes and sockets may hold references
 * to it. Thawing makes it fit to be mapped again. A page is mapped only while
 * its frame is READY and not frozen.
 */
#ifndef NM_FRAME_H
#define NM_FRAME_H

#include <linux/mm.h>
#include <linux/xarray.h>

#include "policy/replace.h"
#include "store/store.h"

#define NM_GFP_PAGE (GFP_HIGHUSER | __GFP_ACCOUNT | __GFP_NOWARN)

struct nm_pager;

/* The lists that a frame can be on, besides the queues of policy/replace.h. */
enum nm_list {
	/* It is on no list: it has I/O, or is being evicted. */
	NM_ISOLATED = NM_QUEUES,
	NM_HELD, /* It is on a thread's list: see thread.c. */
	NM_KEPT, /* The program has advised NETMALLOC_KEEP. */
	NM_LOCKED, /* The program has called mlock(). */
	NM_PINNED, /* The kernel or a device has a reference to it. */
	NM_REFUSED, /* It is dirty, and the store cannot take it. */
	NM_LISTS
};

enum nm_state {
	NM_LOADING,
	NM_READY,
	NM_WRITEBACK
};

struct nm_frame {
	struct nm_lru_item lru; /* lru.queue may also be an enum nm_list. */
	struct page *page;
	struct nm_slot *slot; /* a reference, or NULL if it has no slot */
	struct nm_io *io; /* its read or write in flight, or NULL */
	u32 epoch; /* the store's epoch when @slot was known to be good */
	u8 state;
	u8 target_queue; /* the policy's queue that it is to join */
	bool dirty : 1; /* The page's own dirty flag may be set instead. */
	bool frozen : 1;
	bool prefetched : 1; /* It was read ahead, and is not mapped yet. */
	bool scanned : 1; /* It came by read-ahead, and was used only once. */
	bool incompressible : 1; /* The pool has just rejected it. */
	bool write_unacked : 1; /* Its latest write was not acknowledged. */
	/* It was locked in an ancestor, and so is not evicted. */
	bool inherited_mlock : 1;
};

/* All of a pager's frames. @resident is the sum of the lists' lengths. */
struct nm_frames {
	unsigned long resident;
	unsigned long nr_writeback; /* how many of them are NM_WRITEBACK */
	struct nm_replacer policy; /* It has the lists below NM_QUEUES. */
	/* unused for NM_ISOLATED and NM_HELD */
	struct list_head lists[NM_LISTS];
	unsigned long length[NM_LISTS];
	struct list_head spares; /* evicted pages that faults may use again */
	unsigned long spare_count;
	/* How many frames were made since a fault last allocated a page. */
	unsigned int unthrottled;
};

#define NM_FRAME_TAG 1

static inline struct nm_frame *nm_as_frame(void *entry)
{
	return xa_pointer_tag(entry) == NM_FRAME_TAG ? xa_untag_pointer(entry) :
						       NULL;
}

/* Is this entry a page that only the store or a pool has? */
static inline bool nm_is_stored(void *entry)
{
	return entry && !nm_as_frame(entry) &&
	       !((struct nm_slot *)entry)->filled;
}

static inline bool nm_frame_mapped(const struct nm_frame *frame)
{
	return folio_mapped(page_folio(frame->page));
}

static inline struct nm_slot *nm_slot_of(void *entry)
{
	return nm_as_frame(entry) ? nm_as_frame(entry)->slot : entry;
}

int nm_frames_init(void);
void nm_frames_exit(void);
struct page *nm_page_alloc(bool may_oom);
bool nm_memcg_throttle(void);
struct page *nm_page_reuse(struct nm_pager *pager);
void nm_drop_spares(struct nm_pager *pager);
struct nm_frame *nm_frame_new(struct nm_pager *pager, pgoff_t index,
			      struct page *page);
void nm_frame_fill(struct nm_frame *frame);
void nm_frame_free(struct nm_pager *pager, struct nm_frame *frame, bool keep);
void nm_frame_unpool(struct nm_frame *frame, bool force);
void nm_frame_move(struct nm_pager *pager, struct nm_frame *frame,
		   enum nm_list list);
void nm_frame_requeue(struct nm_pager *pager, struct nm_frame *frame);
void nm_frame_replace_page(struct nm_pager *pager, struct nm_frame *frame,
			   struct page *page);
bool nm_frame_pinned(const struct nm_frame *frame);
bool nm_frame_freeze(struct nm_pager *pager, struct nm_frame *frame);
bool nm_frame_thaw(struct nm_pager *pager, struct nm_frame *frame,
		   struct page **spare);
void nm_unmap(struct nm_pager *pager, pgoff_t start, pgoff_t end);
void nm_unmap_frames(struct nm_pager *pager, struct nm_frame **frames,
		     unsigned int count);
pgoff_t nm_scan_batch_end(struct nm_pager *pager, pgoff_t start, pgoff_t end);
pgoff_t nm_discard_some(struct nm_pager *pager, pgoff_t start, pgoff_t end);
void nm_discard_throttle(struct nm_pager *pager, pgoff_t start, pgoff_t end);

#endif
