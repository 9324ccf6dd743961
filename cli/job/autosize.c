// SPDX-License-Identifier: MIT
/*
 * --local auto for a job's cgroup. It moves memory.high, which reclaims and
 * never kills, up to the value that the job began with.
 *
 * Whoever lowers memory.high does the reclaim, and waits for the store. Only
 * SIGKILL ends that wait, so a process of its own does the sizing.
 */
#include <signal.h>
#include <sys/param.h>
#include <sys/prctl.h>
#include <sys/wait.h>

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

/* Returns false if there are to be no more steps. */
static bool step(struct auto_size *auto_size, const struct launch *launch)
{
	struct reading last = auto_size->last, now;
	const char *job = launch->cgroup;
	struct nm_period period;

	/* If somebody else has changed the limit, we leave it alone. */
	if (cgroup_number(job, "memory.high", "") / PAGE != auto_size->written)
		return false;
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
		return false;
	}
	/* A kernel without zswap has no such file. */
	if (!launch->no_compress)
		set_cgroup_number(job, "memory.zswap.max",
				  ZSWAP_SHARE(auto_size->written * PAGE));
	return true;
}

static _Noreturn void keep_sizing(struct auto_size *auto_size,
				  const struct launch *launch, pid_t parent)
{
	sigset_t all;

	/* Signals for our process group are meant for the command. */
	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, NULL);
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	closefrom(STDERR_FILENO + 1);
	do
		usleep(NM_SIZER_PERIOD_NS / 1000);
	while (getppid() == parent && step(auto_size, launch));
	/* If our parent ignores SIGCHLD, ending would free our process id. */
	while (getppid() == parent)
		pause();
	_exit(0);
}

/*
 * Call once the job's cgroup exists, and before the job starts. Returns the
 * process to pass to stop_auto_size().
 */
pid_t start_auto_size(const struct launch *launch)
{
	uint64_t high = cgroup_number(launch->cgroup, "memory.high", "");
	uint64_t limit = least_limit(launch->cgroup);
	uint64_t most = MIN(high, limit) / PAGE;
	struct auto_size auto_size = {
		.goal = { launch->wait_ppm, MIN_BUDGET / PAGE, most },
		.sizer.size = most,
		.last = take_reading(launch->cgroup),
		.written = high / PAGE,
	};
	pid_t sizer, parent = getpid();

	if (auto_size.last.stalled_us == NO_NUMBER) {
		remove_job_cgroup(launch->cgroup);
		errx(EXIT_OURS,
		     "with --all, --local auto needs memory.pressure: boot with psi=1");
	}
	sizer = fork();
	if (sizer < 0)
		err(EXIT_OURS, "fork");
	if (!sizer)
		keep_sizing(&auto_size, launch, parent);
	return sizer;
}

void stop_auto_size(pid_t sizer)
{
	kill(sizer, SIGKILL);
	waitpid(sizer, NULL, 0);
}
