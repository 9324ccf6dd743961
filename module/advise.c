// SPDX-License-Identifier: GPL-2.0
/*
 * What a program may tell the pager about its future. Work is done a batch at
 * a time under mmap_lock, and waits are made without it.
 */
#include <linux/sched/signal.h>

#include "pager_internal.h"

struct job {
	struct nm_pager *pager;
	pgoff_t next, end;
	struct nm_transfer *transfer; /* to be awaited before the next step */
	bool stuck; /* the store refused a page */
};

/* Does a batch, and moves job->next past what is settled. */
typedef int step_fn(struct job *job);

/* The range may have been unmapped since we were called. */
static bool still_ours(struct job *job, pgoff_t *end)
{
	struct vm_area_struct *vma = vma_lookup(job->pager->mm,
						job->next << PAGE_SHIFT);

	if (!vma || !vma->vm_file ||
	    vma->vm_file->f_mapping != job->pager->mapping)
		return false;
	*end = min3(job->end, PFN_DOWN(vma->vm_end), job->next + NM_BATCH);
	return true;
}

static int run(struct job *job, step_fn *step)
{
	struct mm_struct *mm = job->pager->mm;
	int error = 0;

	while (!error && job->next < job->end) {
		if (mmap_read_lock_killable(mm))
			return -EINTR;
		error = step(job);
		mmap_read_unlock(mm);
		if (job->transfer) {
			bool load = job->transfer->request.op == STORAGE_LOAD;
			int result = nm_transfer_await(job->transfer);

			job->transfer = NULL;
			if (result && load)
				error = -EIO;
		}
		if (fatal_signal_pending(current))
			error = -EINTR;
		cond_resched();
	}
	return error;
}

static int fetch_step(struct job *job)
{
	unsigned int count, done;
	pgoff_t end;

	if (!still_ours(job, &end))
		return -EINVAL;
	count = end - job->next;
	done = nm_fetch(job->pager, job->next, 1, count, false);
	job->next += done;
	if (done == count)
		return 0;

	nm_lock(job->pager);
	job->transfer = nm_make_room(job->pager);
	nm_unlock(job->pager);
	/* It is only a hint, so stop if nothing will change. */
	if (!done && !job->transfer)
		job->next = job->end;
	return 0;
}

static int keep_step(struct job *job)
{
	struct nm_pager *pager = job->pager;
	struct nm_frame *frame = NULL;
	struct page *page;
	pgoff_t end;
	int error = 0;

	if (!still_ours(job, &end))
		return -EINVAL;
	nm_fetch(pager, job->next, 1, end - job->next, true);
	page = nm_page_alloc(true);
	if (!page)
		return -ENOMEM;

	nm_lock(pager);
	if (!nm_frame_at(pager, job->next)) {
		job->transfer = nm_make_room(pager);
		if (!job->transfer) {
			error = nm_frame_bring(pager, job->next, page, true);
			page = NULL;
		}
	}
	for (; job->next < end && !job->transfer; job->next++) {
		frame = nm_frame_at(pager, job->next);
		if (!frame)
			break;
		if (frame->transfer) {
			job->transfer = nm_transfer_get(frame->transfer);
			break;
		}
		nm_frame_move(pager, frame, NM_KEPT);
	}
	nm_unlock(pager);
	if (page)
		put_page(page);
	return error;
}

/* Starts the evictions; settle_step() waits for them. */
static int evict_step(struct job *job)
{
	struct nm_frame *frames[NM_BATCH], *frame;
	struct nm_pager *pager = job->pager;
	unsigned int count = 0, seen = 0;
	unsigned long index;
	void *entry;

	nm_lock(pager);
	if (pager->saving >= 8 * NM_BATCH) {
		job->transfer = nm_transfer_get(list_first_entry(
			&pager->transfers, struct nm_transfer, link));
		goto out;
	}
	xa_for_each_range(&pager->pages, index, entry, job->next,
			  job->end - 1) {
		if (count == NM_BATCH || ++seen > 64 * NM_BATCH)
			break;
		frame = nm_as_frame(entry);
		if (!frame || frame->state == NM_SAVING)
			continue;
		if (frame->transfer) {
			job->transfer = nm_transfer_get(frame->transfer);
			break;
		}
		frame->entrance = NM_PROBATION;
		nm_frame_move(pager, frame, NM_MOVING);
		frames[count++] = frame;
	}
	job->next = entry ? index : job->end;
	nm_evict_frames(pager, frames, count);
out:
	nm_unlock(pager);
	return 0;
}

static int settle_step(struct job *job)
{
	struct nm_pager *pager = job->pager;
	unsigned int seen = 0;
	struct nm_frame *frame;
	unsigned long index;
	void *entry;

	nm_lock(pager);
	xa_for_each_range(&pager->pages, index, entry, job->next,
			  job->end - 1) {
		frame = nm_as_frame(entry);
		if (frame && frame->state == NM_SAVING)
			job->transfer = nm_transfer_get(frame->transfer);
		else if (frame && frame->node.queue == NM_REFUSED)
			job->stuck = true;
		if (job->transfer || ++seen > 64 * NM_BATCH)
			break;
	}
	job->next = entry ? index : job->end;
	nm_drop_spares(pager);
	nm_unlock(pager);
	return 0;
}

static int evict(struct job *job)
{
	pgoff_t start = job->next;
	int error = run(job, evict_step);

	job->next = start;
	return error ?: run(job, settle_step) ?: job->stuck ? -EIO : 0;
}

/* Returns how many pages of the range are kept; lets them go if @release. */
static unsigned long scan_kept(struct job *job, bool release)
{
	struct nm_frame *frame, *next;
	unsigned long count = 0;

	list_for_each_entry_safe(frame, next, &job->pager->lists[NM_KEPT],
				 node.link) {
		if (frame->node.index < job->next ||
		    frame->node.index >= job->end)
			continue;
		count++;
		if (release)
			nm_frame_requeue(job->pager, frame);
	}
	return count;
}

static int keep(struct job *job)
{
	struct nm_pager *pager = job->pager;
	unsigned long total;

	nm_lock(pager);
	total = pager->length[NM_KEPT] + job->end - job->next -
		scan_kept(job, false);
	nm_unlock(pager);
	if (total + NM_MIN_WINDOW > nm_pager_window(pager))
		return -ENOMEM;
	return run(job, keep_step);
}

static int set_pattern(struct job *job, enum netmalloc_advice advice)
{
	struct page *payment = nm_page_alloc(true);
	int error;

	/* Allocations under the lock do not reclaim; that one did. */
	if (!payment)
		return -ENOMEM;
	put_page(payment);

	nm_lock(job->pager);
	if (advice == NETMALLOC_NORMAL)
		scan_kept(job, true);
	error = mtree_store_range(&job->pager->patterns, job->next,
				  job->end - 1,
				  advice ? xa_mk_value(advice) : NULL,
				  GFP_KERNEL_ACCOUNT);
	nm_unlock(job->pager);
	return error;
}

static int discard_step(struct job *job)
{
	nm_pager_discard(job->pager, job->next, job->end);
	job->next = job->end;
	return 0;
}

static int follow(struct job *job, enum netmalloc_advice advice)
{
	switch (advice) {
	case NETMALLOC_WILLNEED:
		job->end = min(job->end,
			       job->next + nm_pager_window(job->pager) / 2);
		return run(job, fetch_step);
	case NETMALLOC_EVICT:
		return evict(job);
	case NETMALLOC_DISCARD:
		return run(job, discard_step);
	case NETMALLOC_KEEP:
		return keep(job);
	default:
		return set_pattern(job, advice);
	}
}

int nm_pager_advise(struct nm_pager *pager, pgoff_t start, pgoff_t end,
		    enum netmalloc_advice advice)
{
	struct job job = { .pager = pager, .next = start, .end = end };
	struct mem_cgroup *outer = nm_charge_begin(pager);
	int error = start < end ? follow(&job, advice) : 0;

	nm_charge_end(outer);
	return error;
}
