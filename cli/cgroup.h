/* SPDX-License-Identifier: MIT */
/* Cgroups, each named by its directory. */
#ifndef NM_CLI_CGROUP_H
#define NM_CLI_CGROUP_H

#include "swaps.h"

#define CGROUPS "/sys/fs/cgroup"
/* Below this, all that a job has could be on its way out at once. */
#define MIN_BUDGET (4UL << 20)

#define NOT_DELEGATED "the memory controller is not delegated to this user"

/* cgroup.c */
char *own_cgroup(void);
bool go_up(char *cgroup);
bool is_within(const char *cgroup, const char *above);
bool may_manage(const char *cgroup);
uint64_t cgroup_number(const char *cgroup, const char *file, const char *key);
bool set_cgroup_number(const char *cgroup, const char *file, uint64_t number);
bool cgroup_has(const char *cgroup, const char *file, const char *word);
bool enable_controller(const char *cgroup, const char *name);
void remove_cgroup(const char *cgroup);
bool record_budget(const char *job, uint64_t budget);
uint64_t budget_of(const char *cgroup);
uint64_t least_limit(const char *cgroup);
char *find_crowded_cgroup(void);

/* limits.c */
void keep_limits(const char *from, const char *job);

/* steer.c */
void steer_budget(struct launch *launch);

/* janitor.c */
bool look_after(const char *job, int caller_socket);

/* confine.c */
struct obstacle cgroup_obstacle(void);
void prepare_confinement(void);
char *make_job_cgroup(uint64_t budget);
void enter_job_cgroup(const char *job);
void remove_job_cgroup(const char *job);

#endif
