// SPDX-License-Identifier: GPL-2.0
/*
 * A channel is a queue of requests that outlives its connections. Its thread
 * alone opens and closes them, and notices when the server is silent.
 */
#include <linux/delay.h>
#include <linux/kthread.h>
#include <linux/sched/mm.h>

#include "counters/counters.h"
#include "link.h"

#define IDLE_PING (30 * HZ)
#define BUSY_PING (HZ / 4)
#define MAX_BACKOFF (HZ / 2)
/*
 * A refused channel retries this seldom while others carry its requests,
 * because the server logs each refusal.
 */
#define REFUSED_BACKOFF (4 * HZ)
#define RELEASE_TIMEOUT (2 * HZ)

static unsigned int channel_count(struct nm_link *link)
{
	/* Pairs with the store that follows each nm_channel_start(). */
	return smp_load_acquire(&link->channel_count);
}

/* Returns the channel that sends the requests of @channel for now. */
static struct nm_channel *route(struct nm_channel *channel)
{
	struct nm_link *link = channel->link;
	unsigned int id;

	if (likely(!READ_ONCE(channel->refused)))
		return channel;
	for (id = 0; id < channel_count(link); id++)
		if (READ_ONCE(link->channels[id].sock))
			return &link->channels[id];
	return channel;
}

void nm_channel_submit(struct nm_channel *channel,
		       struct storage_request *request)
{
	bool may_send = current->flags & PF_KTHREAD;

	channel = route(channel);
	nm_queue_add(channel, request);
	if (may_send)
		nm_send(channel);
	if (!may_send || !READ_ONCE(channel->sock))
		nm_channel_kick(channel);
}

/*
 * Claims the channel for the caller's program and sends the request. Returns
 * false if the channel is down, or another program has it.
 */
bool nm_channel_claim(struct nm_channel *channel,
		      struct storage_request *request)
{
	if (!READ_ONCE(channel->sock) || !nm_queue_enter(channel, request))
		return false;
	nm_send(channel);
	nm_queue_leave(channel);
	return true;
}

static void time_out(struct nm_channel *channel, const char *reason)
{
	bool gives_up = nm_timeout();

	WRITE_ONCE(channel->link->state,
		   gives_up ? STORAGE_DOWN : STORAGE_RECONNECTING);
	if (!xchg(&channel->link->overdue, true))
		pr_err_ratelimited("server %s: no answer for %lu s (%s)\n",
				   nm_server_name(channel->link),
				   nm_patience() / HZ, reason);
	nm_queue_fail(channel, gives_up ? NM_FAIL_AWAITED : NM_FAIL_FAST);
}

static void attach_socket(struct nm_channel *channel, struct socket *sock)
{
	WRITE_ONCE(channel->broken, NULL);
	WRITE_ONCE(channel->active_at, jiffies);
	nm_receive_start(channel, sock->sk);
	nm_queue_resume(channel);

	mutex_lock(&channel->send_lock);
	WRITE_ONCE(channel->sock, sock);
	mutex_unlock(&channel->send_lock);
	atomic_inc(&channel->link->connected);
	nm_link_answered(channel->link);
}

static void disconnect(struct nm_channel *channel)
{
	struct socket *sock = channel->sock;

	atomic_dec(&channel->link->connected);
	mutex_lock(&channel->send_lock);
	WRITE_ONCE(channel->sock, NULL);
	channel->out.request = NULL;
	channel->blocked = false;
	mutex_unlock(&channel->send_lock);
	nm_receive_stop(channel, sock->sk);
	cmpxchg(&channel->link->state, STORAGE_UP, STORAGE_RECONNECTING);
	nm_socket_close(sock);
	nm_queue_rewind(channel);
}

static void sleep_until_kicked(struct nm_channel *channel, long duration)
{
	wait_event_idle_timeout(channel->wake,
				READ_ONCE(channel->kicked) ||
					kthread_should_stop(),
				duration);
	xchg(&channel->kicked, false);
}

/* Tries each server once, beginning with the one in use. */
static void reconnect(struct nm_channel *channel)
{
	struct nm_link *link = channel->link;
	unsigned int i, server = READ_ONCE(link->server);
	/* Only a try that began after the time-out may fail the requests. */
	bool overdue = nm_queue_overdue(channel);
	char reason[NM_REASON_SIZE] = "";
	struct socket *sock;

	for (i = 0; i < link->server_count && !kthread_should_stop(); i++) {
		sock = nm_connect(link, server, channel->id, reason);
		trace_netmalloc_reconnect(channel->id, server,
					  PTR_ERR_OR_ZERO(sock));
		if (!IS_ERR(sock)) {
			nm_count_machine(NM_reconnects, 1);
			attach_socket(channel, sock);
			return;
		}
		nm_count_machine(NM_errors_connect, 1);
		if (PTR_ERR(sock) == -EXDEV && !nm_link_is_overdue(link))
			pr_warn_ratelimited("server %s: refused: %s\n",
					    link->servers[server].text, reason);
		pr_debug("server %s: %s\n", link->servers[server].text, reason);
		server = (server + 1) % link->server_count;
	}
	WRITE_ONCE(channel->refused, true);
	/* A channel that has a connection takes the requests and the wait. */
	if (overdue && !atomic_read(&link->connected))
		time_out(channel, reason);
}

static long backoff_for(struct nm_channel *channel, long usual)
{
	return channel->refused && atomic_read(&channel->link->connected) ?
		       REFUSED_BACKOFF :
		       usual;
}

static void ping_done(struct storage_request *request, int error)
{
	WRITE_ONCE(container_of(request, struct nm_channel, ping)->pinging,
		   false);
}

/*
 * Returns how long we wait for a reply before we try another connection.
 * Protocol 1 loses its pages with its connection, so it gets the whole
 * time-out.
 */
static unsigned long silence_limit(struct nm_channel *channel)
{
	if (channel->link->v1)
		return nm_timeout() ?: MAX_JIFFY_OFFSET;
	return max_t(unsigned long, nm_patience() / 3, HZ);
}

/* While the store is nearly full, one channel pings it to learn of new room. */
static bool polls_free_space(struct nm_channel *channel)
{
	struct nm_link *link = channel->link;

	return READ_ONCE(link->free) < STORAGE_MAX_PAGES &&
	       route(&link->channels[NM_CHANNEL_PREFETCH]) == channel;
}

/* A reply tells whether there is room, and whether the store is up. */
static unsigned long ping_interval(struct nm_channel *channel)
{
	bool is_up = READ_ONCE(channel->link->state) == STORAGE_UP;

	return is_up && !polls_free_space(channel) ? IDLE_PING : BUSY_PING;
}

static void serve(struct nm_channel *channel)
{
	unsigned long quiet = jiffies - READ_ONCE(channel->active_at);
	unsigned int id;

	for (id = 0; id < channel_count(channel->link); id++)
		nm_queue_take_over(channel, &channel->link->channels[id]);
	if (READ_ONCE(channel->waiting)) {
		/* Look again: the wait may have begun this instant. */
		spin_lock_bh(&channel->lock);
		if (channel->waiting &&
		    time_after(jiffies, READ_ONCE(channel->active_at) +
						silence_limit(channel)))
			nm_channel_break(channel, "it is silent");
		spin_unlock_bh(&channel->lock);
	} else if (!channel->link->v1 && !READ_ONCE(channel->pinging) &&
		   quiet >= ping_interval(channel)) {
		channel->pinging = true;
		nm_channel_submit(channel, &channel->ping);
	}
	nm_send(channel);

	/* A send that lacked memory gets no callback, so poll. */
	if (READ_ONCE(channel->blocked))
		sleep_until_kicked(channel, HZ / 50);
	else
		sleep_until_kicked(channel, polls_free_space(channel) ?
						    BUSY_PING / 2 :
						    HZ / 2);
}

static int channel_thread(void *data)
{
	struct nm_channel *channel = data;
	unsigned long connected_at = jiffies;
	/* Reclaim may be waiting for us to connect. */
	unsigned int flags = memalloc_noreclaim_save();
	const char *reason;
	long backoff = 0;

	/* It sends for programs of any priority. */
	set_user_nice(current, MIN_NICE);
	while (!kthread_should_stop()) {
		reason = READ_ONCE(channel->broken);
		if (!channel->sock) {
			if (backoff)
				sleep_until_kicked(
					channel, backoff_for(channel, backoff));
			reconnect(channel);
			connected_at = jiffies;
			backoff = min_t(long, 2 * backoff + 1, MAX_BACKOFF);
		} else if (reason) {
			pr_debug("channel %d: %s\n", channel->id, reason);
			disconnect(channel);
			/*
			 * The server connects, then stays silent or keeps
			 * closing.
			 */
			if (nm_queue_overdue(channel) &&
			    (time_after(jiffies,
					connected_at + nm_patience() / 4) ||
			     backoff == MAX_BACKOFF))
				time_out(channel, reason);
			if (time_after_eq(channel->waiting_since, connected_at))
				backoff = 0;
		} else {
			serve(channel);
		}
	}
	memalloc_noreclaim_restore(flags);
	return 0;
}

/* Takes over @sock, even on failure. */
int nm_channel_start(struct nm_channel *channel, struct nm_link *link,
		     enum nm_channel_id id, struct socket *sock)
{
	channel->link = link;
	channel->id = id;
	channel->ping.op = NM_OP_PING;
	channel->ping.done = ping_done;
	init_waitqueue_head(&channel->wake);
	mutex_init(&channel->send_lock);
	spin_lock_init(&channel->lock);
	INIT_LIST_HEAD(&channel->queued);
	INIT_LIST_HEAD(&channel->in_flight);
	attach_socket(channel, sock);

	channel->thread = kthread_run(channel_thread, channel, "netmalloc/%d",
				      id);
	if (!IS_ERR(channel->thread))
		return 0;
	disconnect(channel);
	return PTR_ERR(channel->thread);
}

void nm_channels_stop(struct nm_link *link, unsigned int keep)
{
	struct nm_channel *channel;

	while (link->channel_count > keep) {
		channel = &link->channels[--link->channel_count];
		kthread_stop(channel->thread);
		if (channel->sock)
			disconnect(channel);
		nm_queue_fail(channel, NM_FAIL_ALL);
	}
}

struct release_request {
	struct storage_request request;
	struct completion answered;
};

static void release_done(struct storage_request *request, int error)
{
	complete(&container_of(request, struct release_request, request)
			  ->answered);
}

/*
 * Tells the server to free our pages, and stops all channels. A server that
 * does not hear this frees them when it needs their room.
 */
void nm_channels_release(struct nm_link *link)
{
	struct release_request release = {
		.request = { .op = NM_OP_RELEASE, .done = release_done }
	};

	if (!link->channel_count)
		return;
	/* No write may follow the release. */
	nm_channels_stop(link, 1);
	init_completion(&release.answered);
	nm_channel_submit(&link->channels[NM_CHANNEL_DEMAND], &release.request);
	if (!nm_link_is_overdue(link))
		wait_for_completion_timeout(&release.answered, RELEASE_TIMEOUT);
	/* Protocol 1 has no reply to wait for: let the bytes leave. */
	if (link->v1)
		msleep(100);
	nm_channels_stop(link, 0);
}
