// SPDX-License-Identifier: MIT
/*
 * A job that systemd does not let stay below its caller gets a scope of its
 * own. It takes along the limits of the cgroups that it has left.
 */
#include <dirent.h>
#include <fnmatch.h>
#include <math.h>

#include "cgroup.h"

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

static void keep_limit(const char *from, const char *job, const char *name)
{
	char *path = text_of("%s/%s", from, name), *text = read_file(path);
	char *target = text_of("%s/%s", job, name),
	     *present = read_file(target);
	char *controller = text_of("%.*s", (int)strcspn(name, "."), name);
	char *parent = text_of("%s", job), *rest = text, *line;

	go_up(parent);
	while ((line = strsep(&rest, "\n")))
		if (is_tighter(name, line, present) &&
		    !(enable_controller(parent, controller) &&
		      write_file(job, name, line)))
			err(EXIT_OURS, "cannot hold the job to the limit in %s",
			    path);
	free(parent);
	free(controller);
	free(present);
	free(target);
	free(text);
	free(path);
}

static void keep_limits_of(const char *cgroup, const char *job)
{
	DIR *directory = opendir(cgroup);
	const struct dirent *entry;

	while (directory && (entry = readdir(directory)))
		if (entry->d_type == DT_REG && is_limit(entry->d_name))
			keep_limit(cgroup, job, entry->d_name);
	if (directory)
		closedir(directory);
}

/* Gives @job the limits that apply in @from, and would not apply to it. */
void keep_limits(const char *from, const char *job)
{
	char *cgroup;

	for (size_t end = strlen(CGROUPS) + 1; end <= strlen(from); end++) {
		if (from[end] && from[end] != '/')
			continue;
		cgroup = text_of("%.*s", (int)end, from);
		if (!is_within(job, cgroup))
			keep_limits_of(cgroup, job);
		free(cgroup);
	}
}
