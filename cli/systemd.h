/* SPDX-License-Identifier: MIT */
/* What jobs and swap need of systemd, on a machine that runs it. */
#ifndef NM_CLI_SYSTEMD_H
#define NM_CLI_SYSTEMD_H

#include "swaps.h"

bool needs_scope(const char *cgroup);
struct obstacle scope_obstacle(const char *cgroup);
int enter_scope(const char *cgroup);
void stop_scope(void);
bool arrange_swap_off(void);

#endif
