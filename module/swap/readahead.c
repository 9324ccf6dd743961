// SPDX-License-Identifier: GPL-2.0
/*
 * Read-ahead for the swap disk.
 *
 * The kernel reads only a few pages around a fault, and then waits for them.
 * Pages that were swapped out together lie together on the disk, so a scan
 * shows here as misses that move one way. We then fetch a run of pages into a
 * buffer, and the first use of each run starts the next.
 */
#include <linux/highmem.h>

#include "internal.h"

#define RUNS 12
#define FIRST_LENGTH 16
#define HISTORY 8
#define MAX_STRIDE 32
/* A thread that has waited so long for a run asks for its page itself. */
#define RUN_TIMEOUT (HZ / 4)

struct run {
	long first, stride; /* its page n is first + n * stride */
	unsigned int length;
	unsigned long wanted; /* pages that are neither taken nor outdated */
	unsigned long used_at; /* by the clock below */
	bool in_flight, next_started;
	struct work_struct send_work;
	struct page *pages[STORAGE_MAX_PAGES];
};

struct fetch {
	struct nm_transfer transfer; /* Its indices are positions in the run. */
	struct work_struct complete_work;
	struct run *run;
};

static_assert(sizeof(struct fetch) <= NM_MAX_TRANSFER);

static DEFINE_SPINLOCK(runs_lock); /* guards the next four */
static struct run runs[RUNS];
static unsigned long clock;
static struct miss {
	long index, step; /* from the earlier miss that it is near, or 0 */
} history[HISTORY];
static unsigned int misses;

static DECLARE_WAIT_QUEUE_HEAD(run_wait);

static void complete_fetch(struct work_struct *work)
{
	struct fetch *fetch = container_of(work, struct fetch, complete_work);
	unsigned long good = nm_transfer_verify(&fetch->transfer);
	u32 n;

	nm_transfer_release_pages(&fetch->transfer);
	spin_lock(&runs_lock);
	for (n = 0; n < fetch->transfer.request.count; n++)
		if (!test_bit(n, &good))
			__clear_bit(fetch->transfer.indices[n],
				    &fetch->run->wanted);
	WRITE_ONCE(fetch->run->in_flight, false);
	spin_unlock(&runs_lock);
	wake_up_all(&run_wait);
	if (good)
		nm_count_swapped(NULL, NM_reads);
	nm_transfer_put(&fetch->transfer);
}

static void end_io(struct nm_transfer *transfer)
{
	struct fetch *fetch = container_of(transfer, struct fetch, transfer);

	INIT_WORK(&fetch->complete_work, complete_fetch);
	queue_work(nm_swap_workers, &fetch->complete_work);
}

/* Fetches the pages that a run wants. The run stays where it is meanwhile. */
static void send(struct work_struct *work)
{
	struct run *run = container_of(work, struct run, send_work);
	struct nm_alloc_scope scope = nm_alloc_scope_enter();
	unsigned long wanted, asked = 0;
	struct nm_slot *slot;
	struct fetch *fetch;
	unsigned int n;

	fetch = nm_transfer_new(sizeof(*fetch), STORAGE_LOAD, false, NULL,
				end_io);
	mutex_lock(&nm_swap_lock);
	wanted = fetch ? READ_ONCE(run->wanted) : 0;
	for_each_set_bit(n, &wanted, run->length) {
		slot = nm_table_find(run->first + n * run->stride);
		/* Any other holder is a transfer, and may be writing it. */
		if (!slot || nm_slot_shared(slot))
			continue;
		nm_transfer_add(&fetch->transfer, slot, run->pages[n], n);
		nm_count_swapped(NULL, NM_prefetched);
		__set_bit(n, &asked);
	}
	mutex_unlock(&nm_swap_lock);

	spin_lock(&runs_lock);
	run->wanted &= asked;
	WRITE_ONCE(run->in_flight, asked != 0);
	spin_unlock(&runs_lock);
	if (asked) {
		fetch->run = run;
		fetch->transfer.request.failfast = true;
		nm_transfer_submit(&fetch->transfer);
	} else {
		wake_up_all(&run_wait);
		if (fetch)
			nm_transfer_put(&fetch->transfer);
	}
	nm_alloc_scope_leave(scope);
}

/* Returns the run that has the page or is fetching it, and sets *@pos. */
static struct run *find(long index, unsigned int *pos)
{
	struct run *run;
	long offset;

	lockdep_assert_held(&runs_lock);
	for (run = runs; run < runs + RUNS; run++) {
		offset = index - run->first;
		if (!run->wanted || abs(offset) > MAX_STRIDE * run->length ||
		    offset % run->stride)
			continue;
		*pos = offset / run->stride;
		if (*pos < run->length && test_bit(*pos, &run->wanted))
			return run;
	}
	return NULL;
}

static struct run *find_lru_run(void)
{
	struct run *run, *found = NULL;

	for (run = runs; run < runs + RUNS; run++) {
		if (run->in_flight)
			continue;
		if (!run->wanted)
			return run;
		if (!found || run->used_at < found->used_at)
			found = run;
	}
	return found;
}

/* Gives a run these pages to fetch, if one is free and the store has any. */
static void start_run(long first, long stride, unsigned int length)
{
	struct run *run = find_lru_run();
	struct storage_status store;
	unsigned long wanted = 0;
	unsigned int n, pos;
	long index;

	/* Each read that is being given up would first wait for the run. */
	nm_store_status(&store);
	if (!run || store.overdue)
		return;
	run->wanted = 0;
	for (n = 0, index = first; n < length && index > 0;
	     n++, index += stride)
		if (nm_table_find(index) && !find(index, &pos))
			__set_bit(n, &wanted);
	run->wanted = wanted;
	run->first = first;
	run->stride = stride;
	run->length = length;
	run->used_at = ++clock;
	run->next_started = false;
	run->in_flight = wanted;
	if (run->in_flight)
		queue_work(nm_swap_workers, &run->send_work);
}

static void start_next_run(struct run *run)
{
	run->used_at = ++clock;
	if (run->next_started)
		return;
	run->next_started = true;
	start_run(run->first + run->length * run->stride, run->stride,
		  min(2 * run->length, (unsigned int)STORAGE_MAX_PAGES));
}

/* Ends the segment, and returns true, if its page has been read ahead. */
bool nm_swap_ra_take(const struct nm_segment *segment, bool may_wait)
{
	unsigned int pos;
	struct run *run;

	spin_lock(&runs_lock);
	run = find(segment->index, &pos);
	if (run && run->in_flight && may_wait) {
		start_next_run(run);
		spin_unlock(&runs_lock);
		wait_event_killable_timeout(run_wait,
					    !READ_ONCE(run->in_flight),
					    RUN_TIMEOUT);
		spin_lock(&runs_lock);
		run = find(segment->index, &pos);
	}
	if (!run || run->in_flight) {
		spin_unlock(&runs_lock);
		return false;
	}
	copy_highpage(segment->page, run->pages[pos]);
	__clear_bit(pos, &run->wanted);
	start_next_run(run);
	spin_unlock(&runs_lock);

	nm_count_swapped(segment->page, NM_prefetch_hits);
	nm_count_swapped(segment->page, NM_pages_in);
	bio_endio(segment->bio);
	return true;
}

/* The latest miss that is near, but at another page; or NULL. */
static const struct miss *neighbour(long index)
{
	const struct miss *miss;
	unsigned int age;

	for (age = 1; age <= HISTORY; age++) {
		miss = &history[(misses - age) % HISTORY];
		if (miss->index != index &&
		    abs(index - miss->index) <= MAX_STRIDE)
			return miss;
	}
	return NULL;
}

/* So many pages from @first on were not read ahead. Three misses are a scan. */
void nm_swap_ra_missed(pgoff_t first, unsigned int count)
{
	const struct miss *before;
	long step, stride;

	spin_lock(&runs_lock);
	before = neighbour(first);
	step = before ? (long)first - before->index : 0;
	if (before && step * before->step > 0) {
		stride = count == 1 && step == before->step ? step :
							      step / abs(step);
		start_run(first + (stride > 0 ? count * stride : stride),
			  stride, FIRST_LENGTH);
	}
	history[misses++ % HISTORY] = (struct miss){ first, step };
	spin_unlock(&runs_lock);
}

/* The page is about to be written. */
void nm_swap_ra_invalidate(pgoff_t index)
{
	unsigned int pos;
	struct run *run;

	lockdep_assert_held(&nm_swap_lock);
	spin_lock(&runs_lock);
	run = find(index, &pos);
	if (run)
		__clear_bit(pos, &run->wanted);
	spin_unlock(&runs_lock);
}

/* This waits for runs that are still in flight, as nobody else does. */
void nm_swap_ra_close(void)
{
	struct run *run;
	unsigned int n;

	for (run = runs; run < runs + RUNS; run++) {
		wait_event_idle(run_wait, !READ_ONCE(run->in_flight));
		for (n = 0; n < STORAGE_MAX_PAGES && run->pages[n]; n++)
			put_page(run->pages[n]);
		memset(run, 0, sizeof(*run));
	}
}

int nm_swap_ra_open(void)
{
	struct run *run;
	unsigned int n;

	for (run = runs; run < runs + RUNS; run++) {
		INIT_WORK(&run->send_work, send);
		for (n = 0; n < STORAGE_MAX_PAGES; n++) {
			run->pages[n] = alloc_page(GFP_KERNEL);
			if (!run->pages[n]) {
				nm_swap_ra_close();
				return -ENOMEM;
			}
		}
	}
	return 0;
}
