// SPDX-License-Identifier: GPL-2.0
/* What a program may tell the pager about its future. */
#include "discard.h"
#include "errand.h"
#include "evict.h"
#include "readahead.h"
#include "state.h"

static bool still_ours(struct nm_errand *errand, pgoff_t *end)
{
	struct vm_area_struct *vma = nm_errand_vma(errand, errand->next);

	if (vma)
		*end = min3(errand->end, PFN_DOWN(vma->vm_end),
			    errand->next + NM_BATCH);
	return vma;
}

static int fetch_step(struct nm_errand *errand)
{
	unsigned int count, done;
	pgoff_t end;

	if (!still_ours(errand, &end))
		return -EINVAL;
	count = end - errand->next;
	done = nm_fetch(errand->pager, errand->next, 1, count, false);
	errand->next += done;
	if (done == count)
		return 0;

	nm_lock(errand->pager);
	errand->flight = nm_make_room(errand->pager);
	nm_unlock(errand->pager);
	/* It is only a hint, so stop if nothing will change. */
	if (!done && !errand->flight)
		errand->next = errand->end;
	return 0;
}

static int keep_step(struct nm_errand *errand)
{
	struct nm_pager *pager = errand->pager;
	struct nm_frame *frame = NULL;
	struct page *page;
	pgoff_t end;
	int error = 0;

	if (!still_ours(errand, &end))
		return -EINVAL;
	nm_fetch(pager, errand->next, 1, end - errand->next, true);
	page = nm_page_alloc(true);
	if (!page)
		return -ENOMEM;

	nm_lock(pager);
	if (!nm_frame_at(pager, errand->next)) {
		errand->flight = nm_make_room(pager);
		if (!errand->flight) {
			error = nm_frame_bring(pager, errand->next, page, true);
			page = NULL;
		}
	}
	for (; errand->next < end && !errand->flight; errand->next++) {
		frame = nm_frame_at(pager, errand->next);
		if (!frame)
			break;
		if (frame->flight) {
			errand->flight = nm_flight_get(frame->flight);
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
static int evict_step(struct nm_errand *errand)
{
	struct nm_frame *frames[NM_BATCH], *frame;
	struct nm_pager *pager = errand->pager;
	unsigned int count = 0, seen = 0;
	unsigned long index;
	void *entry;

	nm_lock(pager);
	if (pager->frames.saving >= NM_MAX_SAVING) {
		errand->flight = nm_flight_get(list_first_entry(
			&pager->io.flights, struct nm_flight, link));
		goto out;
	}
	xa_for_each_range(&pager->pages, index, entry, errand->next,
			  errand->end - 1) {
		if (count == NM_BATCH || ++seen > 64 * NM_BATCH)
			break;
		frame = nm_as_frame(entry);
		if (!frame || frame->state == NM_SAVING)
			continue;
		if (frame->flight) {
			errand->flight = nm_flight_get(frame->flight);
			break;
		}
		frame->entrance = NM_PROBATION;
		nm_frame_move(pager, frame, NM_MOVING);
		frames[count++] = frame;
	}
	errand->next = entry ? index : errand->end;
	nm_evict_frames(pager, frames, count);
out:
	nm_unlock(pager);
	return 0;
}

static int settle_step(struct nm_errand *errand)
{
	struct nm_pager *pager = errand->pager;
	unsigned int seen = 0;
	struct nm_frame *frame;
	unsigned long index;
	void *entry;

	nm_lock(pager);
	xa_for_each_range(&pager->pages, index, entry, errand->next,
			  errand->end - 1) {
		frame = nm_as_frame(entry);
		if (frame && frame->state == NM_SAVING)
			errand->flight = nm_flight_get(frame->flight);
		else if (frame && frame->node.queue == NM_REFUSED)
			errand->stuck = true;
		if (errand->flight || ++seen > 64 * NM_BATCH)
			break;
	}
	errand->next = entry ? index : errand->end;
	nm_drop_spares(pager);
	nm_unlock(pager);
	return 0;
}

static int evict(struct nm_errand *errand)
{
	pgoff_t start = errand->next;
	int error = nm_errand_run(errand, evict_step);

	errand->next = start;
	return error					  ?:
		       nm_errand_run(errand, settle_step) ?:
		       errand->stuck			  ? -EIO :
							    0;
}

/* Counts the range's kept pages, and lets them go if @release. */
static int scan_kept(struct nm_errand *errand, bool release)
{
	struct nm_pager *pager = errand->pager;
	struct nm_frame *frame;
	unsigned long index;
	void *entry;
	pgoff_t end;

	nm_lock(pager);
	if (!pager->frames.length[NM_KEPT]) {
		errand->next = errand->end;
		goto out;
	}
	end = nm_stint_end(pager, errand->next, errand->end);
	xa_for_each_range(&pager->pages, index, entry, errand->next, end - 1) {
		frame = nm_as_frame(entry);
		if (!frame || frame->node.queue != NM_KEPT)
			continue;
		errand->kept++;
		if (release)
			nm_frame_requeue(pager, frame);
	}
	errand->next = end;
out:
	nm_unlock(pager);
	return 0;
}

static int count_kept_step(struct nm_errand *errand)
{
	return scan_kept(errand, false);
}

static int release_kept_step(struct nm_errand *errand)
{
	return scan_kept(errand, true);
}

static int keep(struct nm_errand *errand)
{
	struct nm_pager *pager = errand->pager;
	pgoff_t start = errand->next;
	int error = nm_errand_run(errand, count_kept_step);
	unsigned long total = READ_ONCE(pager->frames.length[NM_KEPT]) +
			      errand->end - start - errand->kept;

	errand->next = start;
	if (!error && total + NM_MIN_WINDOW > nm_pager_window(pager))
		error = -ENOMEM;
	return error ?: nm_errand_run(errand, keep_step);
}

static int set_pattern(struct nm_errand *errand, enum netmalloc_advice advice)
{
	struct nm_marks *marks = &errand->pager->marks;
	int error;

	if (!nm_pay_ahead())
		return -ENOMEM;
	nm_lock(errand->pager);
	error = nm_ranges_store(marks, &marks->patterns, errand->next,
				errand->end,
				advice ? xa_mk_value(advice) : NULL);
	nm_unlock(errand->pager);
	if (error || advice != NETMALLOC_NORMAL)
		return error;
	return nm_errand_run(errand, release_kept_step);
}

static int discard_step(struct nm_errand *errand)
{
	nm_lock(errand->pager);
	errand->next = nm_discard_some(errand->pager, errand->next,
				       errand->end);
	nm_unlock(errand->pager);
	return 0;
}

static int follow(struct nm_errand *errand, enum netmalloc_advice advice)
{
	switch (advice) {
	case NETMALLOC_WILLNEED:
		errand->end =
			min(errand->end,
			    errand->next + nm_pager_window(errand->pager) / 2);
		return nm_errand_run(errand, fetch_step);
	case NETMALLOC_EVICT:
		return evict(errand);
	case NETMALLOC_DISCARD:
		nm_discard_pay(errand->pager, errand->next, errand->end);
		return nm_errand_run(errand, discard_step);
	case NETMALLOC_KEEP:
		return keep(errand);
	default:
		return set_pattern(errand, advice);
	}
}

int nm_pager_advise(struct nm_pager *pager, pgoff_t start, pgoff_t end,
		    enum netmalloc_advice advice)
{
	struct nm_errand errand = { .pager = pager, .next = start, .end = end };
	struct mem_cgroup *outer = nm_charge_begin(pager);
	int error = start < end ? follow(&errand, advice) : 0;

	nm_charge_end(outer);
	return error;
}
