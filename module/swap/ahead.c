// SPDX-License-Identifier: GPL-2.0
/*
 * The kernel reads a few pages around a fault, and then waits for them. Pages
 * that left together lie together on the disk, so a scan shows here as misses
 * that move one way. We then fetch a run of pages into a buffer, and the first
 * use of each run starts the next.
 */
#include <linux/highmem.h>

#include "io.h"

#define RUNS 12
#define FIRST_LENGTH 16
#define HISTORY 8
#define MAX_STRIDE 32
/* A thread that has waited so long for a run asks for its page itself. */
#define PATIENCE (HZ / 4)

struct run {
	long first, stride; /* its page n is first + n * stride */
	unsigned int length;
	unsigned long wanted; /* pages that are neither taken nor outdated */
	unsigned long used_at; /* by the clock below */
	bool flying, followed;
	struct work_struct sending;
	struct page *pages[STORAGE_MAX_PAGES];
};

struct fetch {
	struct nm_transfer transfer; /* its labels are places in the run */
	struct work_struct landing;
	struct run *run;
};

static DEFINE_SPINLOCK(runs_lock); /* guards the next four */
static struct run runs[RUNS];
static unsigned long clock;
static struct miss {
	long index, step; /* from the earlier miss that it is near, or 0 */
} history[HISTORY];
static unsigned int misses;

static DECLARE_WAIT_QUEUE_HEAD(landed);

static void land(struct work_struct *work)
{
	struct fetch *fetch = container_of(work, struct fetch, landing);
	unsigned long good = nm_transfer_check(&fetch->transfer);
	u32 n;

	nm_transfer_empty(&fetch->transfer);
	spin_lock(&runs_lock);
	for (n = 0; n < fetch->transfer.request.count; n++)
		if (!test_bit(n, &good))
			__clear_bit(fetch->transfer.labels[n],
				    &fetch->run->wanted);
	WRITE_ONCE(fetch->run->flying, false);
	spin_unlock(&runs_lock);
	wake_up_all(&landed);
	if (good)
		nm_count_swapped(NULL, NM_reads);
	nm_transfer_put(&fetch->transfer);
}

static void on_answer(struct nm_transfer *transfer)
{
	struct fetch *fetch = container_of(transfer, struct fetch, transfer);

	INIT_WORK(&fetch->landing, land);
	queue_work(nm_swap_workers, &fetch->landing);
}

/* Fetches the pages that a run wants. Its place and length stay meanwhile. */
static void send(struct work_struct *work)
{
	struct run *run = container_of(work, struct run, sending);
	struct nm_scope scope = nm_scope_enter();
	unsigned long wanted, asked = 0;
	struct nm_slot *slot;
	struct fetch *fetch;
	unsigned int n;

	fetch = nm_transfer_new(sizeof(*fetch), STORAGE_LOAD, false, NULL,
				on_answer);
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
	WRITE_ONCE(run->flying, asked != 0);
	spin_unlock(&runs_lock);
	if (asked) {
		fetch->run = run;
		nm_transfer_submit(&fetch->transfer);
	} else {
		wake_up_all(&landed);
		if (fetch)
			nm_transfer_put(&fetch->transfer);
	}
	nm_scope_leave(scope);
}

/* Returns the run that has the page, or is fetching it, and its place there. */
static struct run *find(long index, unsigned int *place)
{
	struct run *run;
	long offset;

	lockdep_assert_held(&runs_lock);
	for (run = runs; run < runs + RUNS; run++) {
		offset = index - run->first;
		if (!run->wanted || abs(offset) > MAX_STRIDE * run->length ||
		    offset % run->stride)
			continue;
		*place = offset / run->stride;
		if (*place < run->length && test_bit(*place, &run->wanted))
			return run;
	}
	return NULL;
}

static struct run *least_needed(void)
{
	struct run *run, *found = NULL;

	for (run = runs; run < runs + RUNS; run++) {
		if (run->flying)
			continue;
		if (!run->wanted)
			return run;
		if (!found || run->used_at < found->used_at)
			found = run;
	}
	return found;
}

/* Gives a run these pages to fetch, if one is free and the store has any. */
static void plan(long first, long stride, unsigned int length)
{
	struct run *run = least_needed();
	struct storage_status store;
	unsigned long wanted = 0;
	unsigned int n, place;
	long index;

	/* Each read that is being given up would first wait for the run. */
	nm_store_status(&store);
	if (!run || store.state == STORAGE_DOWN)
		return;
	run->wanted = 0;
	for (n = 0, index = first; n < length && index > 0;
	     n++, index += stride)
		if (nm_table_find(index) && !find(index, &place))
			__set_bit(n, &wanted);
	run->wanted = wanted;
	run->first = first;
	run->stride = stride;
	run->length = length;
	run->used_at = ++clock;
	run->followed = false;
	run->flying = wanted;
	if (run->flying)
		queue_work(nm_swap_workers, &run->sending);
}

static void follow(struct run *run)
{
	run->used_at = ++clock;
	if (run->followed)
		return;
	run->followed = true;
	plan(run->first + run->length * run->stride, run->stride,
	     min(2 * run->length, (unsigned int)STORAGE_MAX_PAGES));
}

/* Ends the part, and returns true, if its page has been read ahead. */
bool nm_ahead_take(const struct nm_part *part, bool may_wait)
{
	unsigned int place;
	struct run *run;

	spin_lock(&runs_lock);
	run = find(part->index, &place);
	if (run && run->flying && may_wait) {
		follow(run);
		spin_unlock(&runs_lock);
		wait_event_killable_timeout(landed, !READ_ONCE(run->flying),
					    PATIENCE);
		spin_lock(&runs_lock);
		run = find(part->index, &place);
	}
	if (!run || run->flying) {
		spin_unlock(&runs_lock);
		return false;
	}
	copy_highpage(part->page, run->pages[place]);
	__clear_bit(place, &run->wanted);
	follow(run);
	spin_unlock(&runs_lock);

	nm_count_swapped(part->page, NM_prefetch_hits);
	nm_count_swapped(part->page, NM_pages_in);
	bio_endio(part->bio);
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

/* So many pages from @first on had to be asked for. Three misses are a scan. */
void nm_ahead_missed(pgoff_t first, unsigned int count)
{
	const struct miss *before;
	long step, stride;

	spin_lock(&runs_lock);
	before = neighbour(first);
	step = before ? (long)first - before->index : 0;
	if (before && step * before->step > 0) {
		stride = count == 1 && step == before->step ? step :
							      step / abs(step);
		plan(first + (stride > 0 ? count * stride : stride), stride,
		     FIRST_LENGTH);
	}
	history[misses++ % HISTORY] = (struct miss){ first, step };
	spin_unlock(&runs_lock);
}

/* The page is about to be written. */
void nm_ahead_forget(pgoff_t index)
{
	unsigned int place;
	struct run *run;

	lockdep_assert_held(&nm_swap_lock);
	spin_lock(&runs_lock);
	run = find(index, &place);
	if (run)
		__clear_bit(place, &run->wanted);
	spin_unlock(&runs_lock);
}

/* It waits for runs that are in flight, which nobody else does. */
void nm_ahead_close(void)
{
	struct run *run;
	unsigned int n;

	for (run = runs; run < runs + RUNS; run++) {
		wait_event_idle(landed, !READ_ONCE(run->flying));
		for (n = 0; n < STORAGE_MAX_PAGES && run->pages[n]; n++)
			put_page(run->pages[n]);
		memset(run, 0, sizeof(*run));
	}
}

int nm_ahead_open(void)
{
	struct run *run;
	unsigned int n;

	for (run = runs; run < runs + RUNS; run++) {
		INIT_WORK(&run->sending, send);
		for (n = 0; n < STORAGE_MAX_PAGES; n++) {
			run->pages[n] = alloc_page(GFP_KERNEL);
			if (!run->pages[n]) {
				nm_ahead_close();
				return -ENOMEM;
			}
		}
	}
	return 0;
}
