// SPDX-License-Identifier: GPL-2.0
/*
 * Reads and maps pages before they are needed, as policy/prefetch.c plans it.
 * Callers hold mmap_lock, or the lock of the VMA that has the pages.
 */
#include "internal.h"

/* Gives frames to pages until @spares run out. Returns how far it got. */
static unsigned int fill(struct nm_pager *pager, pgoff_t index, long stride,
			 unsigned int count, bool zeros, struct page **spares,
			 unsigned int *spare_count)
{
	unsigned int done, asked = 0;
	bool remote;
	void *entry;

	for (done = 0; done < count; done++, index += stride) {
		entry = xa_load(&pager->pages, index);
		if (nm_as_frame(entry) || (!entry && !zeros))
			continue;
		remote = nm_is_stored(entry) && !nm_pool_has(entry);
		if (!*spare_count || nm_nr_free(pager) <= 0 ||
		    nm_page_in(pager, index, spares[--*spare_count], false))
			break;
		asked += remote;
	}
	nm_count(pager->counters, NM_prefetched, asked);
	return done;
}

/* Makes room, allocates pages outside the lock, and starts the reads. */
static unsigned int fetch_batch(struct nm_pager *pager, pgoff_t first,
				long stride, unsigned int count, bool zeros)
{
	unsigned int i, done, spare_count = 0;
	struct page *spares[NM_BATCH];
	long wanted = 0, lacking;
	void *entry;

	nm_lock(pager);
	for (i = 0; i < count; i++) {
		entry = xa_load(&pager->pages, first + i * stride);
		wanted += !nm_as_frame(entry) && (entry || zeros);
	}
	nm_adjust_reserve(pager, wanted);
	lacking = wanted - nm_nr_free_soon(pager);
	if (wanted && lacking > 0)
		nm_evict(pager, lacking);
	wanted = min(wanted, nm_nr_free(pager));
	while (spare_count < wanted && pager->frames.spare_count)
		spares[spare_count++] = nm_page_reuse(pager);
	nm_unlock(pager);

	while (spare_count < wanted &&
	       (spares[spare_count] = nm_page_alloc(false)))
		spare_count++;

	nm_lock(pager);
	done = fill(pager, first, stride, count, zeros, spares, &spare_count);
	nm_unlock(pager);
	while (spare_count)
		put_page(spares[--spare_count]);
	return done;
}

/*
 * Starts to make @count pages local, as far as that needs no waiting. It skips
 * pages that were never written, unless @zeros is set. Returns how many of the
 * pages it dealt with.
 */
unsigned int nm_fetch(struct nm_pager *pager, pgoff_t first, long stride,
		      unsigned int count, bool zeros)
{
	unsigned int done = 0, batch, got;

	do {
		batch = min_t(unsigned int, count - done, NM_BATCH);
		got = fetch_batch(pager, first + done * stride, stride, batch,
				  zeros);
		done += got;
	} while (got == batch && done < count);
	return done;
}

/* How many of @count pages, @stride apart from @first on, lie in the VMA? */
static unsigned int clip(const struct vm_area_struct *vma, long first,
			 long stride, unsigned int count)
{
	long low = vma->vm_pgoff, high = PFN_DOWN(vma->vm_end) - 1;

	if (first < low || first > high)
		return 0;
	return min_t(long, count,
		     ((stride > 0 ? high : low) - first) / stride + 1);
}

/* Shows a new fault to the policy, and leaves its answer in thread->plan. */
void nm_plan_ahead(struct nm_pager *pager, struct nm_thread *thread,
		   bool was_local)
{
	enum netmalloc_advice pattern = nm_pattern_at(pager, thread->index);
	struct nm_plan *plan = &thread->plan;
	unsigned long budget;

	lockdep_assert_held(&pager->lock);
	nm_nr_free(pager);
	budget = nm_replacer_readahead_limit(&pager->frames.policy);
	plan->count = 0;
	plan->map = 0;
	if (budget >= 2 && pattern != NETMALLOC_RANDOM)
		nm_prefetch_plan(&thread->prefetcher, thread->index, was_local,
				 pattern == NETMALLOC_SEQUENTIAL,
				 2 * budget / pager->threads.active, plan);
}

/* Starts the reads that thread->plan asks for. */
void nm_fetch_ahead(struct nm_pager *pager, struct nm_thread *thread,
		    const struct vm_area_struct *vma)
{
	struct nm_plan *plan = &thread->plan;
	unsigned int count = clip(vma, plan->first, plan->stride, plan->count);
	/* Zeros would fill the holes of a core file. */
	bool zeros = !(current->flags & PF_DUMPCORE);

	plan->count = 0;
	if (count)
		nm_prefetch_issued(plan, nm_fetch(pager, plan->first,
						  plan->stride, count, zeros));
}

static void insert_run(struct vm_area_struct *vma, pgoff_t lowest,
		       struct page **pages, unsigned long count)
{
	/* A page that this fails to map is mapped by its own fault. */
	if (count == 1)
		vm_insert_page(vma, lowest << PAGE_SHIFT, pages[0]);
	else if (count)
		vm_insert_pages(vma, lowest << PAGE_SHIFT, pages, &count);
}

/* Maps those of @count pages that are ready, from the lowest address up. */
static void map_upwards(struct nm_pager *pager, struct vm_area_struct *vma,
			pgoff_t index, long step, unsigned int count)
{
	struct page *run[NM_BATCH], *no_spare = NULL;
	struct nm_frame *frame;
	unsigned int length = 0;
	pgoff_t lowest = 0;

	for (; count; count--, index += step) {
		frame = nm_frame_at(pager, index);
		if (!frame || frame->state != NM_READY ||
		    nm_frame_mapped(frame) ||
		    !nm_frame_thaw(pager, frame, &no_spare))
			continue;
		/*
		 * Its time on the read-ahead queue counts from its first use.
		 */
		if (frame->lru.queue <= NM_PROBATION) {
			frame->target_queue = NM_READAHEAD;
			nm_frame_requeue(pager, frame);
		}
		if (length == NM_BATCH || index != lowest + length) {
			insert_run(vma, lowest, run, length);
			lowest = index;
			length = 0;
		}
		run[length++] = frame->page;
	}
	insert_run(vma, lowest, run, length);
}

/* Maps the stream's next pages, so that they cause no faults. */
void nm_map_ahead(struct nm_pager *pager, struct nm_thread *thread,
		  struct vm_area_struct *vma)
{
	long stride = thread->plan.stride, first = thread->index + stride;
	unsigned int count = clip(vma, first, stride, thread->plan.map);

	if (!count)
		return;
	if (stride < 0)
		first += (count - 1) * stride;
	nm_lock(pager);
	map_upwards(pager, vma, first, abs(stride), count);
	nm_unlock(pager);
}
