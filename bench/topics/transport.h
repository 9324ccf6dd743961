/* SPDX-License-Identifier: MIT */
/* What driver.c needs of a way to pass messages. A process uses one side. */
#pragma once
#include "../workloads/bench.h"

/* Returns once the subscribers are known to it. */
void advertise(int subscribers, size_t most);
void *borrow(size_t size);
void publish(void *message, size_t size);

void subscribe(void);
/* Sleeps until there is a message. */
const void *take(void);
void release(const void *message);

void leave(void);
