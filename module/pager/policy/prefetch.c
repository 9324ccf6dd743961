// SPDX-License-Identifier: GPL-2.0
/*
 * A stream is a series of faults that are a constant stride apart. A fault that
 * continues no known stream starts one if, at some stride, most of the four
 * pages before it faulted lately. Those four pages are said to vote.
 *
 * A stream keeps up to twice its depth in pages ahead of the thread, so that
 * one half can be mapped while the other is in flight. The depth doubles when a
 * fault finds its page fetched, and halves when a page that we asked for was
 * evicted before its turn.
 *
 * A thread may scan more ranges at once than it has streams, as when it reads
 * the columns of a table side by side. So we also remember many runs, which are
 * cheaper to match than streams because they only go forwards page by page. A
 * fault in a long run is treated as if the program had promised a scan.
 */
#include <linux/minmax.h>

#include "prefetch.h"

#define VOTERS 4
#define FIRST_DEPTH 4U
#define SLACK 16
#define LONG_RUN 6U
#define MAX_CROWDED_DEPTH 32U

static bool faulted_lately(const struct nm_prefetcher *state, long page)
{
	unsigned int i;

	for (i = 0; i < NM_HISTORY; i++)
		if (state->history[i] == page)
			return page > 0;
	return false;
}

static bool wins_vote(const struct nm_prefetcher *state, long page, long stride)
{
	unsigned int votes = 1, k;

	for (k = 2; k <= VOTERS; k++) {
		votes += faulted_lately(state, page - k * stride);
		/* Three neighbours in a row are evidence enough. */
		if (votes == 2 && k == 2 && (stride == 1 || stride == -1))
			return true;
		if (k - votes >= VOTERS / 2)
			return false;
	}
	return true;
}

/* Returns the stride that leads to @page, or 0. The latest fault goes first. */
static long elect_stride(const struct nm_prefetcher *state, long page)
{
	unsigned int age;
	long before;

	for (age = 1; age <= NM_HISTORY; age++) {
		before = state->history[(state->nr_unmatched - age) %
					NM_HISTORY];
		if (before && before != page &&
		    wins_vote(state, page, page - before))
			return page - before;
	}
	return 0;
}

/*
 * A scan faults next on the first page that we did not map: sooner if pages
 * were late, and later if some were mapped already. Stray faults fall there
 * too, so the longer a stream has been idle, the more exact a fault has to be.
 */
static bool continues(const struct nm_prefetcher *state,
		      const struct nm_stream *stream, long page)
{
	long steps;

	if (!stream->stride || (page - stream->last) % stream->stride)
		return false;
	steps = (page - stream->last) / stream->stride;
	if (state->faults - stream->used > NM_HISTORY)
		return steps == stream->depth;
	return steps > 0 && steps <= stream->depth + SLACK;
}

static struct nm_stream *start_stream(struct nm_prefetcher *state, long page,
				      long stride, unsigned int depth)
{
	struct nm_stream *oldest = state->streams;
	unsigned int i;

	for (i = 1; i < NM_STREAMS; i++)
		if (state->streams[i].used < oldest->used)
			oldest = &state->streams[i];
	/*
	 * Forget its voters, or a later pass would find a false stride in them.
	 */
	for (i = 0; i < NM_HISTORY; i++)
		if ((page - state->history[i]) % stride == 0 &&
		    (unsigned long)((page - state->history[i]) / stride) <=
			    VOTERS)
			state->history[i] = 0;
	*oldest = (struct nm_stream){ .stride = stride,
				      .next = page + stride,
				      .depth = depth };
	return oldest;
}

static struct nm_stream *match_stream(struct nm_prefetcher *state, long page,
				      bool was_local)
{
	struct nm_stream *stream = NULL;
	unsigned int i;

	/* A scan may cross the track of an older one. */
	for (i = 0; i < NM_STREAMS; i++)
		if (continues(state, &state->streams[i], page) &&
		    (!stream || state->streams[i].used > stream->used))
			stream = &state->streams[i];
	if (!stream)
		return NULL;
	/* A stream across the columns of a table visits one with each step. */
	if (stream->stride != 1)
		state->clock += (page - stream->last) / stream->stride - 1;
	if (was_local)
		stream->depth *= 2;
	else if ((stream->next - page) / stream->stride > 0)
		stream->depth /= 2;
	return stream;
}

/* Returns the run that @page continues, or else the oldest run, emptied. */
static struct nm_run *find_run(struct nm_prefetcher *state, long page)
{
	struct nm_run *run, *oldest = state->runs;

	for (run = state->runs; run < state->runs + NM_RUNS; run++) {
		if ((unsigned long)(page - run->next) <= run->mapped)
			return run;
		if (state->clock - run->used > state->clock - oldest->used)
			oldest = run;
	}
	oldest->length = 0;
	return oldest;
}

static struct nm_run *extend_run(struct nm_prefetcher *state, long page)
{
	struct nm_run *run = find_run(state, page);
	unsigned int idle = ++state->clock - run->used;

	/* Laps at a long stride also begin side by side, but seldom. */
	if (idle > 2 * NM_RUNS * (run->mapped + 1U))
		run->length = 0;
	run->period = run->length ? min(idle, NM_RUNS) : 0;
	run->length = min(run->length + 1U, LONG_RUN);
	run->next = page + 1;
	run->used = state->clock;
	run->mapped = 0;
	return run;
}

static unsigned int busy_streams(const struct nm_prefetcher *state)
{
	unsigned int i, busy = 0;

	for (i = 0; i < NM_STREAMS; i++)
		busy += state->streams[i].stride &&
			state->faults - state->streams[i].used < NM_HISTORY;
	return busy;
}

/* Estimates how many scans share the thread's budget. */
static unsigned int nr_scans(const struct nm_prefetcher *state,
			     const struct nm_stream *stream,
			     const struct nm_run *run)
{
	unsigned int busy = busy_streams(state), period = run->period;

	if (busy == NM_STREAMS && stream->stride == 1)
		return max(busy, period);
	return max(busy, 1U);
}

/*
 * Returns the first depth of a scan. While all streams are busy, each fault may
 * start another, and at full depth they would evict each other's pages. So they
 * share one depth, which grows slowly while faults find their pages fetched,
 * and halves when one does not.
 */
static unsigned int scan_depth(struct nm_prefetcher *state, bool was_local,
			       bool promised)
{
	if (busy_streams(state) < NM_STREAMS)
		return promised ? NM_MAX_DEPTH : FIRST_DEPTH;
	if (was_local)
		state->crowded_depth = min(state->crowded_depth + 1,
					   8 * MAX_CROWDED_DEPTH);
	else
		state->crowded_depth /= 2;
	return state->crowded_depth / 8;
}

/**
 * nm_prefetch_plan() - learn from a fault, and say what to fetch
 * @state: the faulting thread's history
 * @page: where it faulted
 * @was_local: the page was in the window already, or on its way
 * @sequential: the program has promised to go through these pages in order
 * @budget: how many pages all the thread's streams may have ahead of it
 * @plan: the answer
 *
 * Return: false if the fault is part of no stream.
 */
bool nm_prefetch_plan(struct nm_prefetcher *state, long page, bool was_local,
		      bool sequential, unsigned long budget,
		      struct nm_plan *plan)
{
	struct nm_stream *stream = match_stream(state, page, was_local);
	struct nm_run *run = extend_run(state, page);
	bool scans = sequential || run->length == LONG_RUN;
	unsigned int most, depth;
	long stride, ahead;

	state->faults++;
	/* Columns of equal length also look like a stream across them. */
	if (!stream || (run->length == LONG_RUN && stream->stride != 1)) {
		stride = scans ? 1 : elect_stride(state, page);
		state->history[state->nr_unmatched++ % NM_HISTORY] = page;
		if (!stride)
			return false;
		depth = scans ? scan_depth(state, was_local, sequential) :
				FIRST_DEPTH;
		stream = start_stream(state, page, stride, depth);
	}
	stream->last = page;
	stream->used = state->faults;
	most = min(budget / 2 / nr_scans(state, stream, run),
		   (unsigned long)NM_MAX_DEPTH);
	stream->depth = max(min(stream->depth, most), 1U);
	if (stream->stride == 1)
		run->mapped = stream->depth - 1;

	ahead = (stream->next - page) / stream->stride - 1;
	if (ahead < 0) {
		stream->next = page + stream->stride;
		ahead = 0;
	}
	*plan = (struct nm_plan){ .stream = stream,
				  .stride = stream->stride,
				  .first = stream->next,
				  .map = stream->depth - 1 };
	/* Wait until a request is worth sending. */
	if (ahead <= (long)stream->depth * 3 / 2)
		plan->count = 2L * stream->depth - ahead;
	return true;
}

/* Records that the first @count pages of @plan are local or on their way. */
void nm_prefetch_issued(const struct nm_plan *plan, unsigned int count)
{
	plan->stream->next = plan->first + count * plan->stride;
}
