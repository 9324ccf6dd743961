/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A topic carries messages that never change, and that are shared by mapping
 * their pages. Each file calls only those below it:
 *
 *   port.c     a port, which is a publisher or a subscriber, and its calls
 *   view.c     a view, which is a message mapped into an address space
 *   inbox.c    subscribing at the server, and the notices that it sends
 *   reclaim.c  dropping the oldest messages when memory is short
 *   outbox.c   messages on their way to other machines
 *   topic.c    topics by name, and their subscribers' backlogs
 *   remote.c   a message of another machine, fetched as it is touched
 *   secret.c   hashing and encrypting what the server may not read or change
 *   message.c  a message's pages, and their reuse
 *   user.c     each user's limit on memory, and work queues
 *
 * No program's thread ever waits for the network while it holds a lock of ours.
 *
 * Lock order: a topic or a user's list of page pools; a page pool or a backlog;
 * a user; the list of users.
 */
#ifndef NM_TOPICS_H
#define NM_TOPICS_H

#include <linux/poll.h>
#include <linux/seq_file.h>

struct nm_port;

int nm_topics_init(void);
void nm_topics_exit(void);
int nm_topics_show(struct seq_file *out, void *unused);
int nm_topics_show_all(struct seq_file *out, void *unused);

struct nm_port *nm_port_open(const char *name, u64 depth);
void nm_port_close(struct nm_port *port);

/* These return an address, or a negative errno. */
long nm_port_borrow(struct nm_port *port, u64 size);
long nm_port_take(struct nm_port *port, u64 *size);

int nm_port_publish(struct nm_port *port, unsigned long address);
int nm_port_release(struct nm_port *port, unsigned long address);
int nm_port_missed(struct nm_port *port, u64 *missed);
__poll_t nm_port_poll(struct nm_port *port, struct file *file,
		      poll_table *table);

#endif
