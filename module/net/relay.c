// SPDX-License-Identifier: GPL-2.0
/*
 * The link of topics. It is a client of its own, so that its pages are the ones
 * that all machines share. It connects when it is first needed.
 */
#include <linux/random.h>
#include <linux/sched/mm.h>

#include "link.h"

#define PAUSE (HZ / 2)

/* What each of the relay's channels carries. */
enum {
	READS = NM_CHANNEL_DEMAND,
	CALLS = NM_CHANNEL_PREFETCH,
	WRITES = NM_CHANNEL_WRITE,
	POLLS,
	RELAY_CHANNELS
};

struct call {
	struct storage_request request;
	struct completion answered;
	int error;
};

static struct nm_link relay;
static DEFINE_MUTEX(opening);
static DECLARE_RWSEM(open_for_requests);
static DECLARE_WAIT_QUEUE_HEAD(closing);
static bool closed;

/* With NULL, the main link is about to go. Nothing uses the relay by then. */
void nm_relay_init(struct nm_link *paging)
{
	relay.paging = paging;
	if (!paging)
		return;
	relay.net = paging->net;
	relay.key = paging->key;
	memcpy(relay.servers, paging->servers, sizeof(relay.servers));
	relay.server_count = paging->server_count;
	get_random_bytes(relay.client, sizeof(relay.client));
	mutex_init(&relay.lock);
}

bool nm_relay_exists(void)
{
	return relay.paging && !relay.paging->v1;
}

/*
 * Returns why the relay cannot be used, or NULL. If the relay exists, a newer
 * server can mend that.
 */
const char *nm_relay_why_unusable(void)
{
	if (!relay.paging)
		return "the store is not a server";
	if (relay.paging->v1)
		return "protocol 1 has no topics";
	if (!READ_ONCE(relay.paging->has_topics))
		return "the server is too old to have topics: upgrade it";
	return NULL;
}

/* Is an answer to be expected soon? Either link may be the first to connect. */
bool nm_relay_is_up(void)
{
	return !nm_relay_why_unusable() && !nm_link_is_overdue(&relay) &&
	       (atomic_read(&relay.connected) ||
		atomic_read(&relay.paging->connected));
}

/* The store is new, and other machines may not have subscribed again yet. */
bool nm_relay_is_settling(void)
{
	u64 now = get_jiffies_64();

	return now < READ_ONCE(relay.settled_at) ||
	       now < READ_ONCE(relay.paging->settled_at);
}

/* It changes when the server has forgotten our subscriptions and holds. */
u32 nm_relay_epoch(void)
{
	return READ_ONCE(relay.epoch);
}

/* Returns how often the channel of nm_relay_call() has connected. */
u32 nm_relay_connections(void)
{
	/* Pairs with nm_connect(), so that the challenge is no older. */
	return smp_load_acquire(&relay.handshakes[CALLS]);
}

u64 nm_relay_challenge(void)
{
	return READ_ONCE(relay.challenge);
}

static int open_channels(void)
{
	unsigned int id, server = READ_ONCE(relay.paging->server);
	unsigned int flags;
	char reason[NM_REASON_SIZE];
	struct socket *sock;
	int error = 0;

	mutex_lock(&opening);
	flags = memalloc_noio_save();
	while (!error && !READ_ONCE(closed) &&
	       relay.channel_count < RELAY_CHANNELS) {
		id = relay.channel_count;
		sock = nm_connect(&relay, server, id, reason);
		error = PTR_ERR_OR_ZERO(sock) ?:
				nm_channel_start(&relay.channels[id], &relay,
						 id, sock);
		if (IS_ERR(sock) && nm_relay_is_up())
			pr_warn_ratelimited(
				"server %s: no way for topics: %s\n",
				relay.servers[server].text, reason);
		/* Pairs with channel_count() in channel.c. */
		smp_store_release(&relay.channel_count, id + !error);
	}
	memalloc_noio_restore(flags);
	mutex_unlock(&opening);
	return error;
}

static void submit(unsigned int id, struct storage_request *request)
{
	down_read(&open_for_requests);
	if (closed)
		request->done(request, -ESHUTDOWN);
	else
		nm_channel_submit(&relay.channels[id], request);
	up_read(&open_for_requests);
}

/* Submits a LOAD or a SAVE for the pages of a message. */
void nm_relay_submit(struct storage_request *request)
{
	submit(request->op == STORAGE_LOAD ? READS : WRITES, request);
}

/* Waits between two tries. Returns an error if further tries are in vain. */
int nm_relay_pause(void)
{
	if (wait_event_idle_timeout(closing, READ_ONCE(closed), PAUSE))
		return -ESHUTDOWN;
	return nm_relay_why_unusable() ? -EOPNOTSUPP : 0;
}

static void call_done(struct storage_request *request, int error)
{
	struct call *call = container_of(request, struct call, request);

	call->error = error;
	complete(&call->answered);
}

/*
 * Makes a request about topics. It waits through any outage, so only workers
 * call it. Returns the size of the @reply, -ENOSPC if the server refuses, or an
 * error of nm_relay_pause().
 */
int nm_relay_call(enum nm_wire_op op, const void *body, size_t size,
		  struct page *reply)
{
	struct call call = { .request = { .op = NM_OWN_OP(op),
					  .count = size / sizeof(u64),
					  .addresses = (unsigned long *)body,
					  .pages = &reply,
					  .done = call_done } };
	int error = nm_relay_why_unusable() ? -EOPNOTSUPP : 0;

	for (; !error; error = nm_relay_pause()) {
		if (open_channels())
			continue;
		init_completion(&call.answered);
		submit(op == NM_WIRE_POLL ? POLLS : CALLS, &call.request);
		wait_for_completion_state(&call.answered, TASK_IDLE);
		if (call.error != -ETIMEDOUT)
			return call.error ?:
				       nm_request_state(&call.request)->count *
					       sizeof(u64);
	}
	return error;
}

/* Every request and call ends, and later ones fail. */
void nm_relay_close(void)
{
	down_write(&open_for_requests);
	WRITE_ONCE(closed, true);
	up_write(&open_for_requests);
	wake_up_all(&closing);
	mutex_lock(&opening);
	nm_channels_release(&relay);
	mutex_unlock(&opening);
}
