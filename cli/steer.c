// SPDX-License-Identifier: MIT
/*
 * --local auto for a job's cgroup. It moves memory.high, which reclaims and
 * never kills, up to the value that the job began with.
 */
#include <sys/param.h>

#include "cgroup.h"
#include "sizer.h"

struct reading {
	double seconds;
	uint64_t stalled_us, faults;
};

struct steering {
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
	struct steering *steering = launch->context;
	struct reading last = steering->last, now;
	const char *job = launch->cgroup;
	struct nm_period period;

	if ((seconds_now() - last.seconds) * 1e9 < NM_SIZER_PERIOD_NS)
		return;
	/* Whoever sets the limit by hand, or lifts it, has the last word. */
	if (cgroup_number(job, "memory.high", "") / PAGE != steering->written) {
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
	steering->last = now;
	steering->sizer = nm_sizer_step(steering->sizer, &steering->goal,
					&period);
	steering->written = MIN(steering->sizer.size, steering->goal.most);
	if (!set_cgroup_number(job, "memory.high", steering->written * PAGE)) {
		warn("the job's size stays as it is: %s/memory.high", job);
		launch->poll = NULL;
	}
}

/* Call once the job's cgroup exists, and before the job starts. */
void steer_budget(struct launch *launch)
{
	static struct steering steering;
	uint64_t high = cgroup_number(launch->cgroup, "memory.high", "");
	uint64_t limit = least_limit(launch->cgroup);
	uint64_t most = MIN(high, limit) / PAGE;

	steering = (struct steering){
		.goal = { launch->share, MIN_BUDGET / PAGE, most },
		.sizer.size = most,
		.last = take_reading(launch->cgroup),
		.written = high / PAGE,
	};
	if (steering.last.stalled_us == NO_NUMBER) {
		remove_job_cgroup(launch->cgroup);
		errx(EXIT_OURS,
		     "with --all, --local auto needs memory.pressure: boot with psi=1");
	}
	launch->poll = step;
	launch->context = &steering;
}
