/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Inside the TCP backend. A link is our session with a store. It has several
 * channels, and a channel is a queue of requests with one connection at a time.
 * Each file calls only those below it:
 *
 *   storage_net.c  the storage_ops, and the main link
 *   relay.c        a second link, for topics
 *   address.c      parsing server=
 *   channel.c      one channel's life through outages
 *   handshake.c    connecting, and the protocol's handshake
 *   reserves.c     keeping memory for our answers when none is free
 *   key.c          reading the files that hold keys
 *   send.c         turning requests into bytes
 *   receive.c      turning bytes into completed requests
 *   queue.c        a channel's requests, from submission to their end
 *   wire.c         parsing the protocol's messages
 *
 * After its handshake, a socket never blocks. The submitting thread sends what
 * fits, the channel's thread sends the rest, and replies are parsed in the
 * socket's callback. So no signal can tear a message, and a reply wakes its
 * waiter with no thread in between.
 *
 * A program's thread can be throttled or niced at any point, and must not hold
 * up others then. So it sends only on an exclusive channel, which its program
 * claims and has to itself until the channel is idle. Only kernel threads send
 * on the channels that all programs share.
 *
 * The server may have room for fewer connections than we have channels. The
 * requests of a channel that cannot connect then travel on one that can. Tags
 * rise across the whole link, so the server orders writes as it did before.
 *
 * Lock order: channel->send_lock, the socket, channel->lock.
 */
#ifndef NM_LINK_H
#define NM_LINK_H

#include <linux/net.h>
#include <linux/socket.h>

#include "net.h"
#include "params.h"

#define NM_MAX_SERVERS 8
#define NM_REASON_SIZE 96

/* Operations of our own, which travel as storage requests. */
#define NM_OWN_OPS 0x100
#define NM_OWN_OP(wire_op) ((enum storage_op)(NM_OWN_OPS + (wire_op)))
#define NM_OP_PING NM_OWN_OP(NM_WIRE_PING)
#define NM_OP_RELEASE NM_OWN_OP(NM_WIRE_RELEASE)

enum nm_channel_id {
	NM_CHANNEL_DEMAND,
	NM_CHANNEL_PREFETCH,
	NM_CHANNEL_WRITE,
	/* From here on, each has one program's demand reads. */
	NM_CHANNEL_EXCLUSIVE,
	NM_MAX_CHANNELS = NM_CHANNEL_EXCLUSIVE + 8
};

/* Which of a channel's requests fail. Each kind includes those before it. */
enum nm_failing {
	NM_FAIL_FAST,
	NM_FAIL_AWAITED,
	NM_FAIL_ALL
};

struct nm_address {
	struct sockaddr_storage socket;
	char text[80];
};

/* What we keep in a request's scratch space. */
struct nm_request_state {
	u64 tag;
	int error;
	u16 count; /* the reply's */
	bool sent, answered; /* It is complete once both are true. */
};

static inline struct nm_request_state *nm_request_state(
	struct storage_request *request)
{
	static_assert(sizeof(struct nm_request_state) <=
		      sizeof(request->scratch));
	return (struct nm_request_state *)request->scratch;
}

/* The part of a request that is being sent: @head, then @pages. */
struct nm_outgoing {
	struct storage_request *request;
	u32 encoded; /* how many of the request's pages are covered so far */
	size_t head_size, offset;
	struct page **pages;
	u32 page_count;
	u8 head[STORAGE_MAX_PAGES *
		sizeof(struct nm_wire_v1_request)] __aligned(8);
};

struct nm_channel {
	struct nm_link *link;
	enum nm_channel_id id;
	struct task_struct *thread;
	wait_queue_head_t wake;
	bool kicked; /* The thread has something to look at. */
	const char *broken; /* why the connection must go; set once */
	unsigned long active_at; /* when bytes last moved */

	bool send_wanted; /* Whoever holds send_lock must look again. */
	struct mutex send_lock; /* guards the next three */
	struct socket *sock;
	struct nm_outgoing out;
	bool blocked;

	/* Guarded by the socket's lock. */
	struct nm_parser parser;
	struct storage_request *incoming;
	void (*old_data_ready)(struct sock *sk);
	void (*old_write_space)(struct sock *sk);
	void (*old_state_change)(struct sock *sk);

	spinlock_t lock; /* guards the rest */
	struct list_head queued, in_flight;
	bool refused; /* Its latest attempt to connect has failed. */
	pid_t claimed_by; /* the program that claimed it last */
	unsigned int senders; /* its threads that may hold send_lock */
	bool waiting; /* for a reply or a connection, since @waiting_since */
	unsigned long waiting_since;
	struct storage_request ping;
	bool pinging;
};

struct nm_link {
	struct nm_link *paging; /* the main link, if this is that of topics */
	struct net *net;
	bool v1;
	u8 client[NM_WIRE_ID];
	struct crypto_shash *key; /* or NULL */
	struct nm_address servers[NM_MAX_SERVERS];
	unsigned int server_count;
	struct nm_channel channels[NM_MAX_CHANNELS];
	unsigned int channel_count;

	struct mutex lock; /* guards the next four */
	unsigned int server; /* the server of the latest handshake */
	bool has_session;
	u8 store[NM_WIRE_ID];
	u64 session;

	/* Read without a lock. */
	u64 capacity, free;
	u32 epoch;
	u32 handshakes[NM_MAX_CHANNELS]; /* that each channel has completed */
	u64 challenge; /* the server's random bytes in the latest of them */
	bool wrote; /* This session has pages to lose. */
	bool has_topics; /* The server of the latest handshake has topics. */
	u64 settled_at; /* in jiffies: see nm_relay_is_settling() */
	atomic_t connected; /* channels */
	atomic64_t last_tag;
	/*
	 * A lost connection makes the state RECONNECTING. After nm_patience()
	 * the link is overdue, and also DOWN unless timeout=0. Any handshake or
	 * reply, on any channel, makes it UP again.
	 */
	enum storage_state state;
	bool overdue;
};

void nm_relay_init(struct nm_link *paging);

int nm_parse_servers(struct nm_link *link, const char *list);

struct socket *nm_connect(struct nm_link *link, unsigned int server,
			  enum nm_channel_id id, char *reason);
void nm_socket_close(struct socket *sock);

void nm_reserves_protect(void);
void nm_reserves_unprotect(void);

int nm_channel_start(struct nm_channel *channel, struct nm_link *link,
		     enum nm_channel_id id, struct socket *sock);
void nm_channels_stop(struct nm_link *link, unsigned int keep);
void nm_channels_release(struct nm_link *link);
void nm_channel_submit(struct nm_channel *channel,
		       struct storage_request *request);
bool nm_channel_claim(struct nm_channel *channel,
		      struct storage_request *request);

void nm_send(struct nm_channel *channel);

void nm_receive_start(struct nm_channel *channel, struct sock *sk);
void nm_receive_stop(struct nm_channel *channel, struct sock *sk);

void nm_queue_add(struct nm_channel *channel, struct storage_request *request);
bool nm_queue_enter(struct nm_channel *channel,
		    struct storage_request *request);
void nm_queue_leave(struct nm_channel *channel);
void nm_queue_advance(struct nm_channel *channel,
		      struct storage_request *request, bool sent,
		      bool answered);
void nm_queue_resume(struct nm_channel *channel);
void nm_queue_rewind(struct nm_channel *channel);
void nm_queue_take_over(struct nm_channel *channel, struct nm_channel *from);
void nm_queue_fail(struct nm_channel *channel, enum nm_failing which);
bool nm_queue_overdue(struct nm_channel *channel);
void nm_channel_break(struct nm_channel *channel, const char *reason);
void nm_channel_kick(struct nm_channel *channel);
void nm_link_answered(struct nm_link *link);
enum nm_wire_op nm_wire_op_of(const struct storage_request *request);

static inline bool nm_link_is_overdue(struct nm_link *link)
{
	return READ_ONCE(link->overdue) && READ_ONCE(link->state) != STORAGE_UP;
}

static inline const char *nm_server_name(struct nm_link *link)
{
	return link->servers[READ_ONCE(link->server)].text;
}

static inline unsigned long nm_timeout(void)
{
	return READ_ONCE(nm_params.timeout) * (unsigned long)HZ;
}

static inline unsigned long nm_patience(void)
{
	return nm_timeout() ?: NM_PATIENCE * HZ;
}

#endif
