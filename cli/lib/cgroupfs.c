// SPDX-License-Identifier: MIT
/* Reads and walks the tree of cgroup v2. A cgroup is named by its directory. */
#include <ftw.h>
#include <sys/param.h>
#include <sys/xattr.h>

#include "lib.h"

/* A job's cgroup has this attribute, since --local auto moves its limit. */
#define BUDGET "user.netmalloc.budget"

static char *overcommitted;

/* Returns NULL if there is no cgroup v2 in its usual place. */
char *own_cgroup(void)
{
	char *text = read_file("/proc/self/cgroup"), *rest = text, *line;
	char *found = NULL;

	while ((line = strsep(&rest, "\n")))
		if (!found && !strncmp(line, "0::/", 4) &&
		    !access(CGROUPS "/cgroup.controllers", F_OK))
			found = text_of(CGROUPS "%s", line[4] ? line + 3 : "");
	free(text);
	return found;
}

/* Turns a name into its parent's. False at the top. */
bool go_up(char *cgroup)
{
	if (!strcmp(cgroup, CGROUPS))
		return false;
	*strrchr(cgroup, '/') = '\0';
	return true;
}

bool is_within(const char *cgroup, const char *above)
{
	size_t length = strlen(above);

	return !strncmp(cgroup, above, length) &&
	       (!cgroup[length] || cgroup[length] == '/');
}

/* May we make cgroups below it, and move processes among them? */
bool may_manage(const char *cgroup)
{
	char *path = text_of("%s/cgroup.procs", cgroup);
	bool allowed = !access(cgroup, W_OK) && !access(path, W_OK);

	free(path);
	return allowed;
}

uint64_t cgroup_number(const char *cgroup, const char *file, const char *key)
{
	char *path = text_of("%s/%s", cgroup, file);
	uint64_t number = number_in(path, key);

	free(path);
	return number;
}

/* NO_NUMBER stands for "max", as it does when reading. */
bool set_cgroup_number(const char *cgroup, const char *file, uint64_t number)
{
	char *text = text_of("%lu", number);
	bool written = write_file(cgroup, file,
				  number == NO_NUMBER ? "max" : text);

	free(text);
	return written;
}

bool cgroup_has(const char *cgroup, const char *file, const char *word)
{
	char *path = text_of("%s/%s", cgroup, file), *text = read_file(path);
	char *rest = text, *each;

	while ((each = strsep(&rest, " \n")) && strcmp(each, word) != 0)
		;
	free(text);
	free(path);
	return each;
}

/*
 * Enables a controller for the cgroup's children. The kernel refuses that while
 * the cgroup has processes, unless it is the root.
 */
bool enable_controller(const char *cgroup, const char *name)
{
	char *change = text_of("+%s", name);
	bool enabled = cgroup_has(cgroup, "cgroup.subtree_control", name) ||
		       write_file(cgroup, "cgroup.subtree_control", change);

	free(change);
	return enabled;
}

static int remove_one(const char *path, const struct stat *info, int kind,
		      struct FTW *where)
{
	return kind == FTW_DP ? rmdir(path) : 0;
}

/* Removes it with those below it, unless there are processes in them. */
void remove_cgroup(const char *cgroup)
{
	if (!cgroup_number(cgroup, "cgroup.events", "populated "))
		nftw(cgroup, remove_one, 16, FTW_PHYS | FTW_DEPTH);
}

bool record_budget(const char *job, uint64_t budget)
{
	char *text = text_of("%lu", budget);
	bool recorded = !setxattr(job, BUDGET, text, strlen(text), 0);

	free(text);
	return recorded;
}

/* NO_NUMBER unless it is a job's. Raising memory.high raises the budget. */
uint64_t budget_of(const char *cgroup)
{
	uint64_t recorded, high;
	char text[32] = "";

	if (getxattr(cgroup, BUDGET, text, sizeof(text) - 1) <= 0)
		return NO_NUMBER;
	recorded = strtoull(text, NULL, 10);
	high = cgroup_number(cgroup, "memory.high", "");
	return MAX(recorded, high);
}

/* A process is killed if the cgroup cannot stay below this. */
static uint64_t limit_of(const char *cgroup)
{
	uint64_t max = cgroup_number(cgroup, "memory.max", "");
	uint64_t budget = budget_of(cgroup);

	return MIN(max, budget);
}

/* The least such limit of a cgroup and those above it. */
uint64_t least_limit(const char *cgroup)
{
	char *each = text_of("%s", cgroup);
	uint64_t least = NO_NUMBER, limit;

	do {
		limit = limit_of(each);
		least = MIN(least, limit);
	} while (go_up(each));
	free(each);
	return least;
}

static int note_if_overcommitted(const char *path, const struct stat *info,
				 int kind, struct FTW *where)
{
	uint64_t limit, swapped, needed;

	if (kind != FTW_D)
		return 0;
	limit = limit_of(path);
	swapped = cgroup_number(path, "memory.swap.current", "");
	if (limit == NO_NUMBER || swapped == NO_NUMBER || !swapped)
		return 0;
	needed = swapped + cgroup_number(path, "memory.current", "") -
		 cgroup_number(path, "memory.stat", "swapcached ") -
		 cgroup_number(path, "memory.stat", "active_file ") -
		 cgroup_number(path, "memory.stat", "inactive_file ");
	if ((int64_t)needed > (int64_t)limit)
		overcommitted = text_of("%s", path);
	return !!overcommitted;
}

/* Returns a cgroup whose swapped pages would not fit its limit, or NULL. */
char *find_overcommitted_cgroup(void)
{
	overcommitted = NULL;
	nftw(CGROUPS, note_if_overcommitted, 16, FTW_PHYS);
	return overcommitted;
}
