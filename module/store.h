/* SPDX-License-Identifier: GPL-2.0 */
/* The backend in use, with every backend made to look asynchronous. */
#ifndef NM_STORE_H
#define NM_STORE_H

#include "netmalloc_storage.h"

int nm_store_attach(const struct storage_ops *ops, const char *param);
void nm_store_detach(void);
bool nm_store_pin(void);
void nm_store_unpin(void);

void nm_store_submit(struct storage_request *request);
void nm_store_perform(const struct storage_ops *ops,
		      struct storage_request *request);
void nm_store_failed(const struct storage_request *request, int error);

void nm_store_status(struct storage_status *status);
bool nm_store_takes_writes(const struct storage_status *status);
bool nm_store_admits(unsigned long pages);

#endif
