/* SPDX-License-Identifier: MIT */
/* Shared by the heap library and the command. Nothing here calls malloc. */
#ifndef NM_SIZES_H
#define NM_SIZES_H

#include <stdbool.h>
#include <stdint.h>

/* The environment of a program that runs on libnetmalloc-heap. */
#define NM_ENV_LOCAL "NETMALLOC_LOCAL" /* its window, as a size */
#define NM_ENV_JOB "NETMALLOC_JOB" /* private: the job that it joins */

#define NM_MIN_WINDOW 8192 /* two pages */

bool nm_parse_size(const char *text, uint64_t *bytes);
uint64_t nm_default_window(void);

#endif
