/* SPDX-License-Identifier: MIT */
#pragma once
#include <stdint.h>

/* A good 64-bit hash of a counter. */
static inline uint64_t mix(uint64_t x)
{
	x = (x + 1) * 0x9e3779b97f4a7c15;
	x = (x ^ x >> 29) * 0xbf58476d1ce4e5b9;
	return x ^ x >> 32;
}

static inline uint64_t below(uint64_t *state, uint64_t limit)
{
	return mix((*state)++) % limit;
}
