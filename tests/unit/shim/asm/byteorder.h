/* SPDX-License-Identifier: MIT */
#pragma once
#include <endian.h>

#define le16_to_cpu le16toh
#define le32_to_cpu le32toh
#define le64_to_cpu le64toh
