// SPDX-License-Identifier: MIT
/* A topic is an open file of the device, and the module keeps all its state. */
#include <stdlib.h>
#include <sys/ioctl.h>

#include <netmalloc_topic.h>

#include "control.h"

struct netmalloc_topic {
	int fd;
};

static int fail(int error)
{
	errno = error;
	return -1;
}

static int call(struct netmalloc_topic *topic, unsigned long request,
		void *argument)
{
	return topic ? ioctl(topic->fd, request, argument) : fail(EINVAL);
}

static int open_port(const char *name, unsigned int depth)
{
	struct netmalloc_port port = { .depth = depth };
	int fd, error;

	if (!name)
		return fail(EINVAL);
	/* The module refuses one that has no end. */
	memcpy(port.name, name, strnlen(name, sizeof(port.name)));
	fd = nm_open_device();
	if (fd < 0 || !ioctl(fd, NETMALLOC_IOC_TOPIC_OPEN, &port))
		return fd;
	error = errno == ENOTTY ? ENOSYS : errno;
	close(fd);
	return fail(error);
}

static struct netmalloc_topic *open_topic(const char *name, unsigned int depth)
{
	struct netmalloc_topic *topic = malloc(sizeof(*topic));

	if (!topic)
		return NULL;
	topic->fd = open_port(name, depth);
	if (topic->fd >= 0)
		return topic;
	free(topic);
	return NULL;
}

struct netmalloc_topic *netmalloc_topic_advertise(const char *name)
{
	return open_topic(name, 0);
}

struct netmalloc_topic *netmalloc_topic_subscribe(const char *name,
						  unsigned int depth)
{
	if (depth)
		return open_topic(name, depth);
	errno = EINVAL;
	return NULL;
}

void *netmalloc_topic_borrow(struct netmalloc_topic *topic, size_t size)
{
	struct netmalloc_region region = { .size = size };

	if (call(topic, NETMALLOC_IOC_TOPIC_BORROW, &region))
		return NULL;
	return (void *)(uintptr_t)region.address;
}

static int hand_in(struct netmalloc_topic *topic, unsigned long request,
		   const void *message)
{
	struct netmalloc_region region = { .address = (uintptr_t)message };

	return message ? call(topic, request, &region) : fail(EINVAL);
}

int netmalloc_topic_publish(struct netmalloc_topic *topic, void *message)
{
	return hand_in(topic, NETMALLOC_IOC_TOPIC_PUBLISH, message);
}

int netmalloc_topic_fd(struct netmalloc_topic *topic)
{
	return topic ? topic->fd : fail(EINVAL);
}

const void *netmalloc_topic_take(struct netmalloc_topic *topic, size_t *size)
{
	struct netmalloc_region region = { 0 };

	if (call(topic, NETMALLOC_IOC_TOPIC_TAKE, &region))
		return NULL;
	if (size)
		*size = region.size;
	return (void *)(uintptr_t)region.address;
}

long netmalloc_topic_missed(struct netmalloc_topic *topic)
{
	__u64 missed = 0;

	return call(topic, NETMALLOC_IOC_TOPIC_MISSED, &missed) ?: (long)missed;
}

int netmalloc_topic_release(struct netmalloc_topic *topic, const void *message)
{
	return hand_in(topic, NETMALLOC_IOC_TOPIC_RELEASE, message);
}

int netmalloc_topic_close(struct netmalloc_topic *topic)
{
	struct netmalloc_region all = { 0 };
	int result = call(topic, NETMALLOC_IOC_TOPIC_RELEASE, &all);

	if (!result)
		result = close(topic->fd);
	free(topic);
	return result;
}

/* Closes the topic, but each message stays until the caller unmaps it. */
void nm_topic_detach(struct netmalloc_topic *topic)
{
	close(topic->fd);
	free(topic);
}
