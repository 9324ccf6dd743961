/* SPDX-License-Identifier: GPL-2.0 */
/* Reads and writes of the disk. A list holds bios of whole pages. */
#ifndef NM_SWAP_IO_H
#define NM_SWAP_IO_H

#include "table.h"

/* write.c */
bool nm_writes_refuse(struct bio *bio);
void nm_writes_throttle(void);
void nm_writes_send(struct bio_list *bios);

/* read.c */
void nm_reads_send(struct bio_list *bios, bool may_wait);

/* ahead.c */
int nm_ahead_open(void);
void nm_ahead_close(void);
bool nm_ahead_take(const struct nm_part *part, bool may_wait);
void nm_ahead_missed(pgoff_t first, unsigned int count);
void nm_ahead_forget(pgoff_t index);

/* outage.c */
struct nm_wait {
	struct list_head link;
	unsigned long since;
	unsigned int pages;
};

void nm_outage_open(void);
void nm_outage_close(void);
void nm_wait_begin(struct nm_wait *wait, unsigned int pages);
void nm_wait_end(struct nm_wait *wait);
void nm_note_unreadable(struct page *page);
bool nm_is_forced(void);

#endif
