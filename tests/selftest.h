/* SPDX-License-Identifier: MIT */
#pragma once
#include <kselftest_harness.h>

/* Emulated guests, and above all the debug kernel, are slow. */
#undef TEST_TIMEOUT_DEFAULT
#define TEST_TIMEOUT_DEFAULT 1400

#define ASSERT_FAILS(result, failure, error) \
	do {                                 \
		errno = 0;                   \
		ASSERT_EQ(failure, result);  \
		ASSERT_EQ(error, errno);     \
	} while (0)
