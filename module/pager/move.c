// SPDX-License-Identifier: GPL-2.0
/* Gives pages new addresses. In the store they keep their names. */
#include "discard.h"
#include "errand.h"
#include "state.h"

/* Gives a page another number. It is not mapped, and has no flight. */
static int renumber(struct nm_pager *pager, void *entry, pgoff_t from,
		    pgoff_t to)
{
	struct nm_frame *frame = nm_as_frame(entry);
	int error = xa_insert(&pager->pages, to, entry,
			      GFP_KERNEL | __GFP_NOWARN);

	if (error)
		return error;
	xa_erase(&pager->pages, from);
	if (frame)
		frame->node.index = to;
	if (frame && !frame->frozen)
		page_folio(frame->page)->index = to;
	return 0;
}

static bool is_writable(const struct vm_area_struct *vma)
{
	return vma && (vma->vm_flags & VM_WRITE);
}

static int move_step(struct nm_errand *errand)
{
	struct vm_area_struct *from = nm_errand_vma(errand, errand->next);
	struct vm_area_struct *to = nm_errand_vma(errand,
						  errand->next + errand->shift);
	struct nm_pager *pager = errand->pager;
	struct nm_frame *frame;
	unsigned long index;
	int error = 0;
	void *entry;
	pgoff_t end;

	if (!is_writable(from) || !is_writable(to))
		return -EINVAL;
	if (!nm_pay_ahead())
		return -ENOMEM;
	end = min3(errand->end, PFN_DOWN(from->vm_end),
		   PFN_DOWN(to->vm_end) - errand->shift);

	nm_lock(pager);
	end = nm_stint_end(pager, errand->next, end);
	end = nm_discard_some(pager, errand->next + errand->shift,
			      end + errand->shift) -
	      errand->shift;
	nm_unmap(pager, errand->next, end);
	xa_for_each_range(&pager->pages, index, entry, errand->next, end - 1) {
		frame = nm_as_frame(entry);
		if (frame && frame->flight)
			errand->flight = nm_flight_get(frame->flight);
		else
			error = renumber(pager, entry, index,
					 index + errand->shift);
		if (errand->flight || error)
			break;
	}
	errand->next = entry ? index : end;
	nm_unlock(pager);
	return error;
}

/* Returns how many pages it moved. The ranges do not overlap. */
unsigned long nm_pager_move(struct nm_pager *pager, pgoff_t to, pgoff_t from,
			    unsigned long count)
{
	struct nm_errand errand = { .pager = pager,
				    .next = from,
				    .end = from + count,
				    .shift = to - from };
	struct mem_cgroup *outer = nm_charge_begin(pager);

	nm_errand_run(&errand, move_step);
	nm_charge_end(outer);
	return errand.next - from;
}
