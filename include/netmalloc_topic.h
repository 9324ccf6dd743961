/* SPDX-License-Identifier: MIT */
/*
 * Topics hand large buffers to other processes without copying them, and to
 * other machines through the store. Link with -lnetmalloc. Functions fail with
 * NULL or -1, and set errno; netmalloc_topic(3) has the details.
 */
#ifndef NETMALLOC_TOPIC_H
#define NETMALLOC_TOPIC_H

#include <stddef.h>

#include <netmalloc_ioctl.h>

#ifdef __cplusplus
extern "C" {
#endif

struct netmalloc_topic;

struct netmalloc_topic *netmalloc_topic_advertise(const char *name);
/* It keeps the newest @depth messages that it has not taken. */
struct netmalloc_topic *netmalloc_topic_subscribe(const char *name,
						  unsigned int depth);

/* A buffer to fill. It may hold the bytes of an earlier one. */
void *netmalloc_topic_borrow(struct netmalloc_topic *topic, size_t size);
/* Never waits for a subscriber. The buffer is no longer the caller's. */
int netmalloc_topic_publish(struct netmalloc_topic *topic, void *message);

/* For poll: it is readable while there is a message to take. */
int netmalloc_topic_fd(struct netmalloc_topic *topic);
/* The oldest message, which is read-only. EAGAIN if there is none. */
const void *netmalloc_topic_take(struct netmalloc_topic *topic, size_t *size);
/* How many messages the subscriber has missed in all. */
long netmalloc_topic_missed(struct netmalloc_topic *topic);

/* For a message that was taken, or borrowed and not published. */
int netmalloc_topic_release(struct netmalloc_topic *topic, const void *message);
/* Also releases the messages that the caller still has. */
int netmalloc_topic_close(struct netmalloc_topic *topic);

#ifdef __cplusplus
}
#endif

#endif
