/* SPDX-License-Identifier: MIT */
/* These headers give the module's plain C what it needs in user space. */
#pragma once
#include_next <linux/types.h>
#include <stdbool.h>
#include <stddef.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
