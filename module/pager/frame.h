/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A frame is a local page.
 *
 * The states of a page, by its entry in pager->pages:
 *
 *   none        It reads as zero.
 *   a slot      The slot has it: in the store, or as a fill word.
 *   a frame     It is local, and the frame is
 *     LOADING     being read; nobody may see its contents yet.
 *     READY       usable. If frame->copy is set and the page is not dirty, the
 *                 store has the same contents.
 *     SAVING      being written, and to be freed when that is acknowledged. A
 *                 touch makes it READY again, on a copy of the page.
 *
 * A page is mapped only while its frame is READY and not frozen. A frozen page
 * cannot change, so relatives and sockets may hold references to it.
 */
#ifndef NM_FRAME_H
#define NM_FRAME_H

#include <linux/mm.h>
#include <linux/xarray.h>

#include "policy/replace.h"
#include "store/store.h"

#define NM_GFP_PAGE (GFP_HIGHUSER | __GFP_ACCOUNT | __GFP_NOWARN)

struct nm_pager;

/* Where a frame is, besides the policy's queues. */
enum nm_place {
	NM_MOVING = NM_QUEUES, /* on no list: in a flight, or being evicted */
	NM_LEAVING, /* chosen by tend.c; anyone may take it back */
	NM_HELD, /* on a faulter's list */
	NM_KEPT, /* the program wants it local */
	NM_LOCKED, /* the program forbids it to leave */
	NM_PINNED, /* the kernel or a device is using it */
	NM_REFUSED, /* dirty, and the store cannot take it */
	NM_PLACES
};

enum nm_state {
	NM_LOADING,
	NM_READY,
	NM_SAVING
};

struct nm_frame {
	struct nm_node node; /* node.queue is an enum nm_place */
	struct page *page;
	struct nm_slot *copy; /* which it holds */
	struct nm_flight *flight;
	u32 epoch; /* the store's, when @copy was known to be there */
	u8 state;
	u8 entrance; /* the queue by which it joins the policy */
	bool dirty : 1; /* the page's own flag may be set instead */
	bool frozen : 1;
	bool unchecked : 1; /* frozen, but its checksum may yet make it dirty */
	bool guessed : 1; /* prefetched, and not yet mapped */
	bool unsaved : 1; /* its latest write has not been acknowledged */
	bool secret : 1; /* an ancestor had it locked */
};

/* Each frame is in one place, and @resident is the sum of their lengths. */
struct nm_frames {
	unsigned long resident;
	unsigned long saving; /* those of them that are NM_SAVING */
	struct nm_replacer policy; /* has the places below NM_QUEUES */
	struct list_head lists[NM_PLACES]; /* but for NM_MOVING and NM_HELD */
	unsigned long length[NM_PLACES];
	struct list_head spares; /* evicted pages, to be used again */
	unsigned long spare_count;
	unsigned int unpaid; /* frames made since a fault allocated a page */
	struct rw_semaphore
		unmapping; /* read by those who unmap with no lock */
};

struct nm_run {
	pgoff_t start, end;
};

#define NM_FRAME_TAG 1

static inline struct nm_frame *nm_as_frame(void *entry)
{
	return xa_pointer_tag(entry) == NM_FRAME_TAG ? xa_untag_pointer(entry) :
						       NULL;
}

/* Is this entry a page that only the store has? */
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
	return nm_as_frame(entry) ? nm_as_frame(entry)->copy : entry;
}

int nm_frames_init(void);
void nm_frames_exit(void);
struct page *nm_page_alloc(bool insist);
bool nm_pay_ahead(void);
struct page *nm_page_reuse(struct nm_pager *pager);
void nm_drop_spares(struct nm_pager *pager);
struct nm_frame *nm_frame_new(struct nm_pager *pager, pgoff_t index,
			      struct page *page);
void nm_frame_fill(struct nm_frame *frame);
void nm_frame_free(struct nm_pager *pager, struct nm_frame *frame, bool keep);
void nm_frame_move(struct nm_pager *pager, struct nm_frame *frame,
		   enum nm_place place);
void nm_frame_requeue(struct nm_pager *pager, struct nm_frame *frame);
void nm_frame_swap_page(struct nm_pager *pager, struct nm_frame *frame,
			struct page *page);
bool nm_frame_pinned(const struct nm_frame *frame);
bool nm_frame_still(struct nm_pager *pager, struct nm_frame *frame);
void nm_frame_checked(struct nm_frame *frame, bool matches);
bool nm_frame_freeze(struct nm_pager *pager, struct nm_frame *frame);
bool nm_frame_thaw(struct nm_pager *pager, struct nm_frame *frame,
		   struct page **spare);
void nm_unmap(struct nm_pager *pager, pgoff_t start, pgoff_t end);
unsigned int nm_next_run(struct nm_pager *pager, struct nm_frame **frames,
			 unsigned int count, struct nm_run *run);
void nm_unmap_frames(struct nm_pager *pager, struct nm_frame **frames,
		     unsigned int count);

#endif
