/* SPDX-License-Identifier: GPL-2.0 */
/* Forgetting pages, here and in the store. It never waits for either. */
#ifndef NM_DISCARD_H
#define NM_DISCARD_H

#include "frame.h"

pgoff_t nm_stint_end(struct nm_pager *pager, pgoff_t start, pgoff_t end);
void nm_discard_pay(struct nm_pager *pager, pgoff_t start, pgoff_t end);
pgoff_t nm_discard_some(struct nm_pager *pager, pgoff_t start, pgoff_t end);

#endif
