/* SPDX-License-Identifier: MIT */
/*
 * Sizes and windows as users write them, for the heap library, the command and
 * the Python package. Nothing here calls malloc.
 */
#ifndef NM_SIZES_H
#define NM_SIZES_H

#include <stdbool.h>
#include <stdint.h>

/* The environment of a program that runs on libnetmalloc-heap. */
#define NM_ENV_LOCAL "NETMALLOC_LOCAL" /* its window: a size, or auto */
#define NM_ENV_COMPRESS "NETMALLOC_COMPRESS" /* 1 for a pool, 0 for none */
#define NM_ENV_JOB "NETMALLOC_JOB" /* private: the job that it joins */

#define NM_MIN_WINDOW 8192 /* two pages */
#define NM_COMPRESS_RULE "it must be 0 or 1"
#define NM_AUTO_RULE "auto takes a percentage from 0.001 to 99, such as auto:5"

struct nm_window {
	uint64_t bytes;
	uint64_t wait_ppm; /* Unless this is 0, it finds its own size. */
};

bool nm_parse_size(const char *text, uint64_t *bytes);
bool nm_is_auto(const char *text);
uint32_t nm_parse_auto(const char *text);
uint64_t nm_default_window(void);
const char *nm_parse_window(const char *text, struct nm_window *window);
int nm_apply_window(const struct nm_window *window);
int nm_apply_compression(const char *text);

#endif
