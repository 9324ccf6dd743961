// SPDX-License-Identifier: GPL-2.0
/*
 * A page fault, in the order in which it happens. The common case is a page
 * that is in the store, and it goes round the loop of nm_pager_fault() twice:
 *
 *   1. It gets a page, makes a frame of it and sends the read. While that
 *      travels it reads ahead and evicts. Then it waits, and checks the reply.
 *   2. It lands the reply, finds the frame ready, and maps it.
 *
 * A page that is local or new is mapped in the first round.
 */
#include <linux/file.h>
#include <linux/mm.h>

#include "evict.h"
#include "fault.h"
#include "readahead.h"
#include "tend.h"

/* Evicting this many takes less time than a round trip. */
#define SHADOW_BATCH 32

static enum nm_step attempt(struct nm_fault *fault);
static enum nm_step advance(struct nm_fault *fault);
static void begin(struct nm_fault *fault, bool is_local);
static enum nm_step start_read(struct nm_fault *fault);
static enum nm_step map(struct nm_fault *fault, struct nm_frame *frame);
static void look_ahead(struct nm_fault *fault, enum nm_step step, bool due);
static vm_fault_t finish(struct nm_fault *fault, vm_fault_t result);

vm_fault_t nm_pager_fault(struct nm_pager *pager, struct vm_fault *vmf)
{
	struct nm_fault fault = { .pager = pager,
				  .vmf = vmf,
				  .index = vmf->pgoff };
	struct mem_cgroup *outer = nm_charge_begin(pager);
	vm_fault_t result = 0;
	enum nm_step step;

	while (!result) {
		step = attempt(&fault);
		if (step == NM_MAPPED)
			result = VM_FAULT_NOPAGE;
		else if (step == NM_FAILED)
			result = VM_FAULT_SIGBUS;
		else
			result = nm_fault_wait(&fault);
	}
	result |= finish(&fault, result);
	nm_charge_end(outer);
	if (fault.file)
		fput(fault.file);
	return result;
}

/*
 * Bookkeeping and page tables are allocated under pager->lock, which never
 * waits for memory and so ignores every limit. A program whose faults only
 * reuse its evicted pages could pile them up without end. So now and then a
 * fault allocates a page that it may not need, and that waits for them too.
 */
static bool should_allocate(struct nm_fault *fault)
{
	struct nm_pager *pager = fault->pager;

	if (fault->spare || fault->arrived)
		return false;
	return READ_ONCE(pager->frames.unpaid) >= NM_BATCH ||
	       (!READ_ONCE(pager->frames.spare_count) &&
		!nm_frame_at(pager, fault->index));
}

/* One round: until the page is mapped, cannot be, or has to be waited for. */
static enum nm_step attempt(struct nm_fault *fault)
{
	struct nm_pager *pager = fault->pager;
	bool due, needs_page = should_allocate(fault);
	enum nm_step step;

	do {
		/* This may wait for memory, so it comes before the lock. */
		if (needs_page)
			fault->spare = nm_page_alloc(false);
		if (unlikely(needs_page && !fault->spare)) {
			step = nm_fault_make_memory(fault);
			if (step != NM_NEEDS_PAGE)
				return step;
		}
		nm_lock(pager);
		if (needs_page && fault->spare)
			WRITE_ONCE(pager->frames.unpaid, 0);
		step = advance(fault);
		due = nm_needs_tending(pager);
		if (step == NM_NEEDS_FLIGHT && !fault->faulter->waiting_since &&
		    !READ_ONCE(fault->flight->answered.done))
			fault->faulter->waiting_since = ktime_get_ns();
		nm_unlock(pager); /* the read leaves here */
		needs_page = !fault->spare;
	} while (step == NM_NEEDS_PAGE);

	if (step == NM_MAPPED || step == NM_NEEDS_FLIGHT)
		look_ahead(fault, step, due);
	return step;
}

/* Goes as far as it can under pager->lock. */
static enum nm_step advance(struct nm_fault *fault)
{
	struct nm_pager *pager = fault->pager;
	struct nm_frame *frame;
	enum nm_step step;
	void *entry;

	if (fault->arrived) {
		nm_flight_unload(fault->arrived);
		nm_flight_put(fault->arrived);
		fault->arrived = NULL;
	}
	entry = xa_load(&pager->pages, fault->index);
	frame = nm_as_frame(entry);
	if (unlikely(pager->doomed))
		return NM_FAILED;
	fault->faulter = fault->faulter ?: nm_faulter_enter(pager);
	if (unlikely(!fault->faulter))
		return NM_NEEDS_MEMORY;
	if (unlikely(current->flags & PF_DUMPCORE) &&
	    nm_fault_is_hole_in_core(entry))
		return NM_FAILED;

	if (!fault->faulter->retrying || fault->faulter->index != fault->index)
		begin(fault, frame);
	if (!frame) {
		step = start_read(fault);
		if (step != NM_HAS_FRAME)
			return step;
		frame = nm_frame_at(pager, fault->index);
	}
	nm_faulter_hold(pager, fault->faulter, frame);
	if (frame->state != NM_LOADING)
		return map(fault, frame);
	fault->flight = nm_flight_get(frame->flight);
	return NM_NEEDS_FLIGHT;
}

/* The first round of a new fault: the policies get to see it. */
static void begin(struct nm_fault *fault, bool is_local)
{
	struct nm_faulter *faulter = fault->faulter;

	faulter->index = fault->index;
	faulter->retrying = true;
	faulter->error = 0;
	faulter->attempts = 0;
	faulter->waiting_since = 0;
	if (!is_local) {
		nm_faulter_miss(fault->pager, faulter);
		nm_adjust_reserve(fault->pager, -1);
	}
	nm_plan_ahead(fault->pager, faulter, is_local);
}

/* Gives the page a frame. A page that was never stored needs no read. */
static enum nm_step start_read(struct nm_fault *fault)
{
	struct page *page;

	if (unlikely(fault->faulter->error) && nm_fault_gives_up(fault))
		return NM_FAILED;
	fault->flight = nm_make_room(fault->pager);
	if (fault->flight)
		return NM_NEEDS_FLIGHT;
	page = fault->spare ?: nm_page_reuse(fault->pager);
	if (!page)
		return NM_NEEDS_PAGE;
	fault->spare = NULL;
	if (nm_frame_bring(fault->pager, fault->index, page, true))
		return NM_NEEDS_MEMORY;
	return NM_HAS_FRAME;
}

static enum nm_step map(struct nm_fault *fault, struct nm_frame *frame)
{
	int error;

	if (!nm_frame_thaw(fault->pager, frame, &fault->spare))
		return NM_NEEDS_PAGE;
	error = vm_insert_page(fault->vmf->vma, fault->vmf->address,
			       frame->page);
	if (likely(!error || error == -EBUSY))
		return NM_MAPPED;
	return error == -ENOMEM ? NM_NEEDS_MEMORY :
				  nm_fault_refuse(fault, error);
}

/* The page that is needed now is mapped or on its way; the next ones follow. */
static void look_ahead(struct nm_fault *fault, enum nm_step step, bool due)
{
	struct nm_faulter *faulter = fault->faulter;
	struct nm_pager *pager = fault->pager;

	if (faulter->plan.count) {
		nm_fetch_ahead(pager, faulter, fault->vmf->vma);
		due = true;
	}
	if (step == NM_MAPPED && faulter->plan.map)
		nm_map_ahead(pager, faulter, fault->vmf->vma);
	if (!due)
		return;

	/* Time that would be spent waiting is free, and needs no other CPU. */
	nm_lock(pager);
	if (step == NM_NEEDS_FLIGHT || !faulter->plan.map)
		nm_tend_window(pager, step == NM_MAPPED ? 0 : SHADOW_BATCH);
	if (nm_needs_tending(pager))
		nm_kick(pager);
	nm_unlock(pager);
}

/*
 * With VM_FAULT_RETRY the fault is not over, and is counted by a later call.
 * Returns VM_FAULT_MAJOR if it is over and has waited for the store.
 */
static vm_fault_t finish(struct nm_fault *fault, vm_fault_t result)
{
	u32 flags = result == VM_FAULT_NOPAGE ? 0 : NETMALLOC_FAULT_FAILED;
	struct nm_faulter *faulter = fault->faulter;
	u64 since = 0;

	if (faulter && result != VM_FAULT_RETRY) {
		since = faulter->waiting_since;
		if (fault->vmf->flags & FAULT_FLAG_WRITE)
			flags |= NETMALLOC_FAULT_WRITE;
		nm_count_fault(fault->pager->counters, fault->vmf->address,
			       since ? ktime_get_ns() - since : 0, flags);
		faulter->waiting_since = 0;
		faulter->retrying = false;
	}
	if (faulter)
		nm_faulter_leave(faulter);
	if (fault->spare)
		put_page(fault->spare);
	if (!since)
		return 0;
	nm_sizing_waited(fault->pager, since);
	count_vm_event(PGMAJFAULT);
	return VM_FAULT_MAJOR;
}
