/* SPDX-License-Identifier: MIT */
/* The state of the kernel's swap, as far as it concerns us. */
#ifndef NM_CLI_SWAPS_H
#define NM_CLI_SWAPS_H

#include "cli.h"

/* The highest there is, and our default: no other device takes pages first. */
#define SWAP_PRIORITY 32767

struct swaps {
	bool on;
	uint64_t size, used; /* ours, in bytes */
	uint64_t room_elsewhere;
	long priority; /* ours */
	/* The other devices, with commas. An equal priority counts as before.
	 */
	char before[512], after[512];
};

/* Why something will not work, and what to do about it. */
struct obstacle {
	const char *finding, *remedy; /* NULL if there is none */
};

struct swaps read_swaps(void);
bool zswap_is_on(void);
struct obstacle swap_obstacle(void);

#endif
