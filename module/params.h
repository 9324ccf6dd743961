/* SPDX-License-Identifier: GPL-2.0 */
/* The module's parameters. netmalloc.c defines and describes them. */
#ifndef NM_PARAMS_H
#define NM_PARAMS_H

#include <linux/types.h>

#define NM_MIN_WINDOW 2UL
#define NM_MAX_WINDOW (1UL << 40)
/* With timeout=0, a store that is away for so many seconds is overdue. */
#define NM_PATIENCE 30UL

enum {
	NM_TOPICS_ON,
	NM_TOPICS_LOCAL,
	NM_TOPICS_OFF
};

struct nm_params {
	char *server;
	unsigned long local_pages;
	unsigned int protocol;
	unsigned int timeout;
	char *key_file;
	char *topic_key_file;
	bool encrypt, encrypt_given; /* If not given, the store decides. */
	bool compress;
	unsigned long local_capacity; /* bytes; 0 for the default */
	unsigned long topic_user_limit; /* the same */
	unsigned int topics;
};

extern struct nm_params nm_params;

#endif
