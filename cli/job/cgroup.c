// SPDX-License-Identifier: MIT
/*
 * A job's cgroup, for --all. It lies below the caller's, so that whatever
 * restricts or stops the caller reaches the job too:
 *
 *   the caller's cgroup, or a scope in its place: see systemd.c
 *     netmalloc.callers   the processes that were there
 *     netmalloc-XXXXXX    the budget, in memory.high: see monitor.c
 *       job               the job's processes
 *
 * The first child is needed because the kernel allows no limit below a cgroup
 * that has processes, except below the root. The last one is needed because
 * some runtimes size their heaps by the memory.high of their own cgroup.
 */
#include <dirent.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <glob.h>
#include <math.h>
#include <sys/file.h>
#include <sys/param.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#include "job.h"

#define CALLERS "netmalloc.callers"
#define LEAF "job"
/* Processes may be born, or may be slow to die, while we move the others. */
#define MAX_TRIES 200
#define PAUSE_US 10000
/* In less, reclaim can find all of a job's few huge pages busy, and kill it. */
#define ROOM_FOR_HUGE_PAGES (64UL << 20)

static char *parent; /* of our jobs */
static char *left; /* the cgroup that we have left for a scope, or NULL */
static int caller_socket = -1; /* from enter_scope() */
static char *unfinished; /* a job's cgroup, to be removed if we give up */

/* The cgroup that we would be in if no other job had moved us. */
static char *callers_cgroup(void)
{
	char *cgroup = own_cgroup();

	if (cgroup && !strcmp(basename(cgroup), CALLERS))
		go_up(cgroup);
	return cgroup;
}

/* A job that may not swap would be killed at its budget. */
static struct problem swap_is_forbidden(char *cgroup)
{
	static const char *const files[] = { "memory.swap.max",
					     "memory.zswap.writeback" };

	do {
		for (size_t i = 0; i < ARRAY_SIZE(files); i++)
			if (!cgroup_number(cgroup, files[i], ""))
				return (struct problem){
					text_of("%s/%s is 0, which forbids swap",
						cgroup, files[i]),
					text_of("run 'echo %s | sudo tee %s/%s'",
						i ? "1" : "max", cgroup,
						files[i])
				};
	} while (go_up(cgroup));
	return (struct problem){ 0 };
}

static struct problem lack_of_delegation(const char *cgroup)
{
	if (may_manage(cgroup))
		return (struct problem){ 0 };
	if (!geteuid())
		return (struct problem){ "no cgroup can be made in " CGROUPS,
					 "run 'mount -o remount,rw " CGROUPS
					 "'" };
	return (struct problem){
		NOT_DELEGATED,
		"use sudo, or run this in a cgroup that belongs to the user"
	};
}

static struct problem find_problem(const char *cgroup, bool *in_a_scope)
{
	struct problem problem;
	char *each;

	if (!cgroup)
		return (struct problem){
			CGROUPS " is cgroup v1, or is not mounted",
			"boot with systemd.unified_cgroup_hierarchy=1, or run 'sudo mount -t cgroup2 none " CGROUPS
			"'"
		};
	if (!cgroup_has(CGROUPS, "cgroup.controllers", "memory"))
		return (struct problem){
			"cgroup v2 has no memory controller",
			"boot with cgroup_no_v1=memory cgroup_enable=memory"
		};
	each = text_of("%s", cgroup);
	problem = swap_is_forbidden(each);
	free(each);
	if (problem.finding)
		return problem;
	*in_a_scope = needs_scope(cgroup);
	return *in_a_scope ? scope_problem(cgroup) : lack_of_delegation(cgroup);
}

/* What would keep this user from making a job's cgroup? */
struct problem cgroup_problem(void)
{
	char *cgroup = callers_cgroup();
	bool in_a_scope;
	struct problem problem = find_problem(cgroup, &in_a_scope);

	free(cgroup);
	return problem;
}

/* Keeps other jobs of the caller from coming or going. Close it to unlock. */
static int lock_parent(void)
{
	int lock = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	/* Any user could hold it, so the wait has an end. */
	for (int tries = 0; tries < MAX_TRIES && flock(lock, LOCK_EX | LOCK_NB);
	     tries++)
		usleep(PAUSE_US);
	return lock;
}

static void move_processes(const char *from, const char *to)
{
	char *path = text_of("%s/cgroup.procs", from), *text = read_file(path);
	char *rest = text, *pid;

	/* A process that is in no namespace of ours is listed as 0. */
	while ((pid = strsep(&rest, "\n")))
		if (*pid && *pid != '0')
			write_file(to, "cgroup.procs", pid);
	free(text);
	free(path);
}

/* Lets the parent's children have limits. The caller holds the lock. */
static bool empty_parent(void)
{
	char *callers = text_of("%s/" CALLERS, parent), *each;
	bool done = false;

	for (size_t end = strlen(CGROUPS); parent[end]; end++) {
		each = text_of("%.*s", (int)end, parent);
		if (parent[end] == '/')
			enable_controller(each, "memory");
		free(each);
	}
	for (int tries = 0; tries < MAX_TRIES; tries++) {
		done = enable_controller(parent, "memory");
		if (done || errno != EBUSY)
			break;
		usleep(tries ? PAUSE_US : 0);
		mkdir(callers, 0755);
		move_processes(parent, callers);
	}
	free(callers);
	return done;
}

static bool has_jobs(void)
{
	int directory = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	char *pattern = text_of("/proc/self/fd/%d/netmalloc-??????", directory);
	glob_t found;
	bool any = !glob(pattern, 0, NULL, &found);

	globfree(&found);
	free(pattern);
	close(directory);
	return any;
}

/* Puts the caller's processes back once its last job has gone. */
static void restore_parent(void)
{
	char *callers = text_of("%s/" CALLERS, parent);

	/* Nobody else uses a scope of ours. */
	if (!left && !access(callers, F_OK) && !has_jobs() &&
	    write_file(parent, "cgroup.subtree_control", "-memory"))
		for (int tries = 0;
		     tries < MAX_TRIES && rmdir(callers) && errno == EBUSY;
		     tries++) {
			usleep(tries ? PAUSE_US : 0);
			move_processes(callers, parent);
		}
	free(callers);
}

/* Does nothing while the job still has processes. */
void remove_job_cgroup(const char *job)
{
	int lock = lock_parent();

	remove_cgroup(job);
	restore_parent();
	close(lock);
}

static void remove_unfinished(void)
{
	if (unfinished)
		remove_job_cgroup(unfinished);
}

/* Exits with a message unless a job's pages really would go to the store. */
void prepare_job_cgroup(void)
{
	struct problem problem = swap_problem();
	bool in_a_scope = false;

	parent = callers_cgroup();
	if (!problem.finding)
		problem = find_problem(parent, &in_a_scope);
	if (problem.finding)
		errx(EXIT_OURS, "%s: %s", problem.finding, problem.remedy);
	if (in_a_scope) {
		left = parent;
		caller_socket = enter_scope(left);
		parent = own_cgroup();
	}
	atexit(remove_unfinished);
}

/*
 * A job that systemd does not let stay below its caller gets a scope of its
 * own. It takes along the limits of the cgroups that it has left.
 */

static bool is_limit(const char *name)
{
	static const char *const patterns[] = { "*.max", "*.high",
						"cpuset.cpus", "cpuset.mems" };

	for (size_t i = 0; i < ARRAY_SIZE(patterns); i++)
		if (!fnmatch(patterns[i], name, 0))
			return true;
	return false;
}

/* Of "N" or "QUOTA PERIOD". What is not such a number sets no bound. */
static double allowance(const char *line)
{
	char *end;
	double amount = strtod(line, &end), period = strtod(end, NULL);

	if (end == line)
		return INFINITY;
	return period > 0 ? amount / period : amount;
}

/* The job's limit is @present, which is NULL if it has no such file yet. */
static bool is_tighter(const char *name, const char *line, const char *present)
{
	const char *last = strrchr(line, ' ') ?: line;

	if (!*line || !strncmp(line, "max", 3) || !strcmp(last, " max"))
		return false;
	/* Sets and tables: we come from above, and the inner one wins. */
	if (!strncmp(name, "cpuset.", 7) || strpbrk(line, ":=") ||
	    allowance(line) == INFINITY)
		return true;
	return !present || allowance(line) < allowance(present);
}

static void copy_limit(const char *from, const char *job, const char *name)
{
	char *path = text_of("%s/%s", from, name), *text = read_file(path);
	char *target = text_of("%s/%s", job, name),
	     *present = read_file(target);
	char *controller = text_of("%.*s", (int)strcspn(name, "."), name);
	char *above = text_of("%s", job), *rest = text, *line;

	go_up(above);
	while ((line = strsep(&rest, "\n")))
		if (is_tighter(name, line, present) &&
		    !(enable_controller(above, controller) &&
		      write_file(job, name, line)))
			err(EXIT_OURS, "cannot hold the job to the limit in %s",
			    path);
	free(above);
	free(controller);
	free(present);
	free(target);
	free(text);
	free(path);
}

static void copy_limits_of(const char *cgroup, const char *job)
{
	DIR *directory = opendir(cgroup);
	const struct dirent *entry;

	while (directory && (entry = readdir(directory)))
		if (entry->d_type == DT_REG && is_limit(entry->d_name))
			copy_limit(cgroup, job, entry->d_name);
	if (directory)
		closedir(directory);
}

/* Gives @job the limits that apply in @from, and would not apply to it. */
static void copy_limits(const char *from, const char *job)
{
	char *cgroup;

	for (size_t end = strlen(CGROUPS) + 1; end <= strlen(from); end++) {
		if (from[end] && from[end] != '/')
			continue;
		cgroup = text_of("%.*s", (int)end, from);
		if (!is_within(job, cgroup))
			copy_limits_of(cgroup, job);
		free(cgroup);
	}
}

static char *make_empty_cgroup(void)
{
	char *job = text_of("%s/netmalloc-XXXXXX", parent);
	int lock = lock_parent();
	bool vacated = empty_parent(), made = vacated && mkdtemp(job);
	int error = errno;

	unfinished = job;
	close(lock);
	if (!vacated)
		errx(EXIT_OURS,
		     "cannot enable the memory controller below %s (%s): run this in a cgroup that has it in cgroup.controllers, as Delegate=yes gives it",
		     parent, strerror(error));
	if (!made)
		errx(EXIT_OURS, "cannot make a cgroup in %s: %s", parent,
		     strerror(error));
	return job;
}

char *make_job_cgroup(uint64_t budget, bool compress)
{
	char *job = make_empty_cgroup(), *leaf = text_of("%s/" LEAF, job);

	/* systemd-oomd chooses among leaves that have the memory controller. */
	if (chmod(job, 0755) || !enable_controller(job, "memory") ||
	    mkdir(leaf, 0755) || !record_budget(job, budget) ||
	    !set_cgroup_number(job, "memory.high", budget))
		err(EXIT_OURS, "cannot make a cgroup in %s", parent);
	/* A kernel without zswap has no such file. */
	if (!set_cgroup_number(job, "memory.zswap.max",
			       compress ? ZSWAP_SHARE(MIN(budget,
							  least_limit(job))) :
					  0) &&
	    errno != ENOENT)
		err(EXIT_OURS, "cannot limit the job's use of zswap");
	if (left)
		copy_limits(left, job);
	if (start_monitor(job, caller_socket)) {
		remove_job_cgroup(job);
		_exit(0);
	}
	unfinished = NULL;
	free(leaf);
	return job;
}

void enter_job_cgroup(const char *job)
{
	if (!write_file(job, LEAF "/cgroup.procs", "0"))
		err(EXIT_OURS, "cannot enter %s", job);
	if (least_limit(job) < ROOM_FOR_HUGE_PAGES &&
	    prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0))
		err(EXIT_OURS, "cannot turn huge pages off");
}
