// SPDX-License-Identifier: GPL-2.0
/*
 * A channel is a queue of requests that outlives its connections. Its thread
 * alone opens and closes them. When one breaks, every unanswered request goes
 * back to the front of the queue with its tag, to be sent again.
 */
#include <linux/kthread.h>
#include <linux/sched/mm.h>

#include "counters.h"
#include "net.h"
#include "params.h"
#include "trace.h"

#define IDLE_PING (30 * HZ)
#define FULL_PING (HZ / 4)
#define MAX_BACKOFF (HZ / 2)

static unsigned long timeout(void)
{
	return READ_ONCE(nm_params.timeout) * (unsigned long)HZ;
}

void nm_channel_alert(struct nm_channel *channel)
{
	WRITE_ONCE(channel->attention, true);
	wake_up(&channel->wake);
}

/* The one way to give a connection up. Any context. */
void nm_channel_break(struct nm_channel *channel, const char *why)
{
	cmpxchg(&channel->broken, NULL, why);
	nm_channel_alert(channel);
}

static bool is_idle(struct nm_channel *channel)
{
	lockdep_assert_held(&channel->lock);
	return list_empty(&channel->queued) && list_empty(&channel->flying);
}

static void start_waiting(struct nm_channel *channel)
{
	lockdep_assert_held(&channel->lock);
	if (channel->waiting)
		return;
	channel->waiting = true;
	WRITE_ONCE(channel->active_at, jiffies);
	/* If another channel has sat the time-out through, that counts. */
	channel->waiting_since =
		jiffies - (READ_ONCE(channel->link->down) ? timeout() : 0);
}

void nm_channel_submit(struct nm_channel *channel,
		       struct storage_request *request)
{
	spin_lock_bh(&channel->lock);
	*nm_flight(request) = (struct nm_flight){ .tag = channel->next_tag++ };
	list_add_tail(&request->link, &channel->queued);
	start_waiting(channel);
	spin_unlock_bh(&channel->lock);

	nm_send(channel);
	if (!READ_ONCE(channel->sock))
		nm_channel_alert(channel);
}

/* A reply can overtake the sender's return, so either may come last. */
void nm_channel_advance(struct nm_channel *channel,
			struct storage_request *request, bool sent,
			bool answered)
{
	struct nm_flight *flight = nm_flight(request);
	bool complete;

	spin_lock_bh(&channel->lock);
	flight->sent |= sent;
	flight->answered |= answered;
	complete = flight->sent && flight->answered;
	if (complete) {
		list_del(&request->link);
		channel->waiting = !is_idle(channel);
		channel->waiting_since = jiffies;
	}
	spin_unlock_bh(&channel->lock);
	if (!complete)
		return;
	if (request->op == STORAGE_SAVE)
		WRITE_ONCE(channel->link->wrote, true);
	request->done(request, flight->error);
}

/*
 * Removals have nobody waiting for them, and the server would keep their pages
 * if we forgot them. They stay until the channel stops.
 */
static void fail_queued(struct nm_channel *channel, int error, bool removals)
{
	struct storage_request *request, *next;
	LIST_HEAD(failed);

	spin_lock_bh(&channel->lock);
	list_for_each_entry_safe(request, next, &channel->queued, link)
		if (removals || (request->op != STORAGE_REMOVE &&
				 request->op != STORAGE_DROP))
			list_move_tail(&request->link, &failed);
	spin_unlock_bh(&channel->lock);
	list_for_each_entry_safe(request, next, &failed, link)
		request->done(request, error);
}

static const char *server_name(struct nm_channel *channel)
{
	return channel->link->servers[READ_ONCE(channel->link->server)].text;
}

static bool is_overdue(struct nm_channel *channel)
{
	bool overdue;

	spin_lock_bh(&channel->lock);
	overdue = timeout() && channel->waiting &&
		  time_after_eq(jiffies, channel->waiting_since + timeout());
	spin_unlock_bh(&channel->lock);
	return overdue;
}

static void time_out(struct nm_channel *channel, const char *why)
{
	if (!xchg(&channel->link->down, true))
		pr_err_ratelimited("server %s: no answer for %lu s (%s)\n",
				   server_name(channel), timeout() / HZ, why);
	fail_queued(channel, -ETIMEDOUT, false);
}

static void adopt(struct nm_channel *channel, struct socket *sock)
{
	WRITE_ONCE(channel->broken, NULL);
	WRITE_ONCE(channel->active_at, jiffies);
	nm_receive_start(channel, sock->sk);

	spin_lock_bh(&channel->lock);
	channel->waiting = !is_idle(channel);
	spin_unlock_bh(&channel->lock);

	mutex_lock(&channel->send_lock);
	WRITE_ONCE(channel->sock, sock);
	mutex_unlock(&channel->send_lock);
	atomic_inc(&channel->link->connected);
	if (xchg(&channel->link->down, false))
		pr_info_ratelimited("server %s is back\n",
				    server_name(channel));
}

static void disconnect(struct nm_channel *channel)
{
	struct socket *sock = channel->sock;
	struct storage_request *request;

	atomic_dec(&channel->link->connected);
	mutex_lock(&channel->send_lock);
	WRITE_ONCE(channel->sock, NULL);
	channel->out.request = NULL;
	channel->blocked = false;
	mutex_unlock(&channel->send_lock);
	nm_receive_stop(channel, sock->sk);
	nm_hang_up(sock);

	spin_lock_bh(&channel->lock);
	list_for_each_entry(request, &channel->flying, link)
		*nm_flight(request) =
			(struct nm_flight){ .tag = nm_flight(request)->tag };
	list_splice_init(&channel->flying, &channel->queued);
	start_waiting(channel);
	spin_unlock_bh(&channel->lock);
}

static void nap(struct nm_channel *channel, long duration)
{
	wait_event_idle_timeout(channel->wake,
				READ_ONCE(channel->attention) ||
					kthread_should_stop(),
				duration);
	xchg(&channel->attention, false);
}

/* Tries each server once, beginning with the one in use. */
static void reconnect(struct nm_channel *channel)
{
	struct nm_link *link = channel->link;
	unsigned int i, server = READ_ONCE(link->server);
	/* Only a try that began after the time-out may fail the requests. */
	bool overdue = is_overdue(channel);
	char why[NM_WHY_SIZE] = "";
	struct socket *sock;

	for (i = 0; i < link->server_count && !kthread_should_stop(); i++) {
		sock = nm_greet(link, server, channel->lane, why);
		trace_netmalloc_reconnect(channel->lane, server,
					  PTR_ERR_OR_ZERO(sock));
		if (!IS_ERR(sock)) {
			nm_count_machine(NM_reconnects, 1);
			adopt(channel, sock);
			return;
		}
		nm_count_machine(NM_errors_connect, 1);
		if (PTR_ERR(sock) == -EXDEV && !READ_ONCE(link->down))
			pr_warn_ratelimited("server %s: refused: %s\n",
					    link->servers[server].text, why);
		pr_debug("server %s: %s\n", link->servers[server].text, why);
		server = (server + 1) % link->server_count;
	}
	if (overdue)
		time_out(channel, why);
}

static void ping_done(struct storage_request *request, int error)
{
	WRITE_ONCE(container_of(request, struct nm_channel, ping)->pinging,
		   false);
}

/*
 * How long a connection may owe us a reply in silence before another is tried.
 * Protocol 1 loses its pages with its connection, so it gets all the time.
 */
static unsigned long patience(struct nm_channel *channel)
{
	if (channel->link->v1)
		return timeout() ?: MAX_JIFFY_OFFSET;
	return max_t(unsigned long, (timeout() ?: 30 * HZ) / 3, HZ);
}

static bool watches_room(struct nm_channel *channel)
{
	return channel->lane == NM_LANE_PREFETCH &&
	       READ_ONCE(channel->link->free) < STORAGE_MAX_PAGES;
}

static void serve(struct nm_channel *channel)
{
	unsigned long quiet = jiffies - READ_ONCE(channel->active_at);

	if (READ_ONCE(channel->waiting)) {
		/* Look again: the wait may have begun this instant. */
		spin_lock_bh(&channel->lock);
		if (channel->waiting &&
		    time_after(jiffies, READ_ONCE(channel->active_at) +
						patience(channel)))
			nm_channel_break(channel, "it is silent");
		spin_unlock_bh(&channel->lock);
	} else if (!channel->link->v1 && !READ_ONCE(channel->pinging) &&
		   quiet >= (watches_room(channel) ? FULL_PING : IDLE_PING)) {
		channel->pinging = true;
		nm_channel_submit(channel, &channel->ping);
	}
	nm_send(channel);

	/* A send that lacked memory gets no callback, so poll. */
	if (READ_ONCE(channel->blocked))
		nap(channel, HZ / 50);
	else
		nap(channel, watches_room(channel) ? FULL_PING / 2 : HZ / 2);
}

static int channel_thread(void *data)
{
	struct nm_channel *channel = data;
	unsigned long connected_at = jiffies;
	unsigned int flags = memalloc_noio_save();
	const char *why;
	long backoff = 0;

	while (!kthread_should_stop()) {
		why = READ_ONCE(channel->broken);
		if (!channel->sock) {
			if (backoff)
				nap(channel, backoff);
			reconnect(channel);
			connected_at = jiffies;
			backoff = min_t(long, 2 * backoff + 1, MAX_BACKOFF);
		} else if (why) {
			pr_debug("channel %d: %s\n", channel->lane, why);
			disconnect(channel);
			/* It greets us, then stays silent or keeps closing. */
			if (is_overdue(channel) &&
			    (time_after(jiffies,
					connected_at + timeout() / 4) ||
			     backoff == MAX_BACKOFF))
				time_out(channel, why);
			if (time_after_eq(channel->waiting_since, connected_at))
				backoff = 0;
		} else {
			serve(channel);
		}
	}
	memalloc_noio_restore(flags);
	return 0;
}

/* Takes over @sock, even on failure. */
int nm_channel_start(struct nm_channel *channel, struct nm_link *link,
		     enum nm_lane lane, struct socket *sock)
{
	channel->link = link;
	channel->lane = lane;
	channel->next_tag = 1;
	channel->ping.op = NM_OP_PING;
	channel->ping.done = ping_done;
	init_waitqueue_head(&channel->wake);
	mutex_init(&channel->send_lock);
	spin_lock_init(&channel->lock);
	INIT_LIST_HEAD(&channel->queued);
	INIT_LIST_HEAD(&channel->flying);
	adopt(channel, sock);

	channel->thread = kthread_run(channel_thread, channel, "netmalloc/%d",
				      lane);
	if (!IS_ERR(channel->thread))
		return 0;
	disconnect(channel);
	return PTR_ERR(channel->thread);
}

void nm_channel_stop(struct nm_channel *channel)
{
	kthread_stop(channel->thread);
	if (channel->sock)
		disconnect(channel);
	fail_queued(channel, -ESHUTDOWN, true);
}
