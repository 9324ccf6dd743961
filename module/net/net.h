/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The network: a backend that keeps pages on a server, and a relay through that
 * server for topics. storage_net.c, one folder up, is its top; link.h maps the
 * rest.
 */
#ifndef NM_NET_H
#define NM_NET_H

#include "netmalloc_storage.h"
#include "wire.h"

struct crypto_shash;

extern const struct storage_ops nm_storage_net;

int nm_load_key(struct crypto_shash **hmac, const char *parameter,
		const char *path);

bool nm_relay_exists(void);
const char *nm_relay_why_unusable(void);
bool nm_relay_is_up(void);
bool nm_relay_is_settling(void);
u32 nm_relay_epoch(void);
u32 nm_relay_connections(void);
u64 nm_relay_challenge(void);
int nm_relay_call(enum nm_wire_op op, const void *body, size_t size,
		  struct page *reply);
int nm_relay_pause(void);
void nm_relay_submit(struct storage_request *request);
void nm_relay_close(void);

#endif
