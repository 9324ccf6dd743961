// SPDX-License-Identifier: MIT
/*
 * --local auto for a job's cgroup. It moves memory.high, which reclaims and
 * never kills, up to the value that the job began with.
 */
#include <sys/param.h>

#include "job.h"
#include "sizer.h"

struct reading {
	double seconds;
	uint64_t stalled_us, faults;
};

struct auto_size {
	struct nm_goal goal;
	struct nm_sizer sizer;
	struct reading last;
	uint64_t written; /* to memory.high, in pages */
};

/* The first line is of the time in which any thread was stalled. */
static uint64_t stalled_us(const char *job)
{
	char *path = text_of("%s/memory.pressure", job),
	     *text = read_file(path);
	const char *total = text ? strstr(text, "total=") : NULL;
	uint64_t us = total ? strtoull(strchr(total, '=') + 1, NULL, 10) :
			      NO_NUMBER;

	free(text);
	free(path);
	return us;
}

static struct reading take_reading(const char *job)
{
	return (struct reading){ seconds_now(), stalled_us(job),
				 cgroup_number(job, "memory.stat",
					       "pgmajfault ") };
}

static void step(struct launch *launch)
{
	struct auto_size *auto_size = launch->context;
	struct reading last = auto_size->last, now;
	const char *job = launch->cgroup;
	struct nm_period period;

	if ((seconds_now() - last.seconds) * 1e9 < NM_SIZER_PERIOD_NS)
		return;
	/* If somebody else has changed the limit, we leave it alone. */
	if (cgroup_number(job, "memory.high", "") / PAGE !=
	    auto_size->written) {
		launch->poll = NULL;
		return;
	}
	now = take_reading(job);
	period = (struct nm_period){
		.elapsed_ns = (uint64_t)((now.seconds - last.seconds) * 1e9),
		.waited_ns = (now.stalled_us - last.stalled_us) * 1000,
		.waits = now.faults - last.faults,
		.used = cgroup_number(job, "memory.current", "") / PAGE,
	};
	auto_size->last = now;
	auto_size->sizer = nm_sizer_step(auto_size->sizer, &auto_size->goal,
					 &period);
	auto_size->written = MIN(auto_size->sizer.size, auto_size->goal.most);
	if (!set_cgroup_number(job, "memory.high", auto_size->written * PAGE)) {
		warn("the job's size stays as it is: %s/memory.high", job);
		launch->poll = NULL;
	}
	/* A kernel without zswap has no such file. */
	if (!launch->no_compress)
		set_cgroup_number(job, "memory.zswap.max",
				  ZSWAP_SHARE(auto_size->written * PAGE));
}

/* Call once the job's cgroup exists, and before the job starts. */
void start_auto_size(struct launch *launch)
{
	static struct auto_size auto_size;
	uint64_t high = cgroup_number(launch->cgroup, "memory.high", "");
	uint64_t limit = least_limit(launch->cgroup);
	uint64_t most = MIN(high, limit) / PAGE;

	auto_size = (struct auto_size){
		.goal = { launch->wait_ppm, MIN_BUDGET / PAGE, most },
		.sizer.size = most,
		.last = take_reading(launch->cgroup),
		.written = high / PAGE,
	};
	if (auto_size.last.stalled_us == NO_NUMBER) {
		remove_job_cgroup(launch->cgroup);
		errx(EXIT_OURS,
		     "with --all, --local auto needs memory.pressure: boot with psi=1");
	}
	launch->poll = step;
	launch->context = &auto_size;
}
