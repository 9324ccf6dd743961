/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NM_BACKENDS_H
#define NM_BACKENDS_H

#include "netmalloc_storage.h"

extern const struct storage_ops nm_storage_net;
extern const struct storage_ops nm_storage_local;

int nm_backends_init(const char *server);
void nm_backends_exit(void);

#endif
