// SPDX-License-Identifier: GPL-2.0
/*
 * A channel's requests, which outlive its connections, and waking its thread.
 */
#include "link.h"

void nm_channel_kick(struct nm_channel *channel)
{
	WRITE_ONCE(channel->kicked, true);
	wake_up(&channel->wake);
}

/* This is the only way to give a connection up. It works in any context. */
void nm_channel_break(struct nm_channel *channel, const char *reason)
{
	cmpxchg(&channel->broken, NULL, reason);
	nm_channel_kick(channel);
}

/*
 * The server has completed a handshake or replied. This works in any context.
 */
void nm_link_answered(struct nm_link *link)
{
	if (READ_ONCE(link->state) != STORAGE_UP)
		WRITE_ONCE(link->state, STORAGE_UP);
	if (READ_ONCE(link->overdue) && xchg(&link->overdue, false))
		pr_info_ratelimited("server %s is back\n",
				    nm_server_name(link));
}

static bool is_idle(struct nm_channel *channel)
{
	lockdep_assert_held(&channel->lock);
	return list_empty(&channel->queued) && list_empty(&channel->in_flight);
}

static void start_waiting(struct nm_channel *channel)
{
	lockdep_assert_held(&channel->lock);
	if (channel->waiting)
		return;
	channel->waiting = true;
	WRITE_ONCE(channel->active_at, jiffies);
	/* If another channel has timed out already, this one need not wait. */
	channel->waiting_since = jiffies - (nm_link_is_overdue(channel->link) ?
						    nm_patience() :
						    0);
}

static void add(struct nm_channel *channel, struct storage_request *request)
{
	u64 tag = atomic64_inc_return(&channel->link->last_tag);

	*nm_request_state(request) = (struct nm_request_state){ .tag = tag };
	list_add_tail(&request->link, &channel->queued);
	start_waiting(channel);
}

void nm_queue_add(struct nm_channel *channel, struct storage_request *request)
{
	spin_lock_bh(&channel->lock);
	add(channel, request);
	spin_unlock_bh(&channel->lock);
}

/*
 * Adds a request, unless another program is using the channel. If this returns
 * true, the caller may send until it calls nm_queue_leave().
 */
bool nm_queue_enter(struct nm_channel *channel, struct storage_request *request)
{
	bool ours;

	spin_lock_bh(&channel->lock);
	if (is_idle(channel) && !channel->senders)
		channel->claimed_by = current->tgid;
	ours = channel->claimed_by == current->tgid;
	if (ours) {
		channel->senders++;
		add(channel, request);
	}
	spin_unlock_bh(&channel->lock);
	return ours;
}

void nm_queue_leave(struct nm_channel *channel)
{
	spin_lock_bh(&channel->lock);
	channel->senders--;
	spin_unlock_bh(&channel->lock);
}

/* A reply can overtake the sender's return, so either may come last. */
void nm_queue_advance(struct nm_channel *channel,
		      struct storage_request *request, bool sent, bool answered)
{
	struct nm_request_state *state = nm_request_state(request);
	bool complete;

	spin_lock_bh(&channel->lock);
	state->sent |= sent;
	state->answered |= answered;
	complete = state->sent && state->answered;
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
	request->done(request, state->error);
}

/* The channel has a connection, so it waits only if it has requests. */
void nm_queue_resume(struct nm_channel *channel)
{
	spin_lock_bh(&channel->lock);
	WRITE_ONCE(channel->refused, false);
	channel->waiting = !is_idle(channel);
	spin_unlock_bh(&channel->lock);
}

/* Unanswered requests return to the front, to be sent with the same tags. */
void nm_queue_rewind(struct nm_channel *channel)
{
	struct storage_request *request;

	spin_lock_bh(&channel->lock);
	list_for_each_entry(request, &channel->in_flight, link)
		*nm_request_state(request) = (struct nm_request_state){
			.tag = nm_request_state(request)->tag
		};
	list_splice_init(&channel->in_flight, &channel->queued);
	start_waiting(channel);
	spin_unlock_bh(&channel->lock);
}

/*
 * @channel has a connection, and takes the requests of @from if that cannot get
 * one. They keep their tags, and the time that they have waited counts.
 */
void nm_queue_take_over(struct nm_channel *channel, struct nm_channel *from)
{
	unsigned long since;
	LIST_HEAD(requests);

	if (!READ_ONCE(from->refused))
		return;
	spin_lock_bh(&from->lock);
	since = from->waiting_since;
	if (from->refused) {
		list_splice_init(&from->queued, &requests);
		from->waiting = false;
	}
	spin_unlock_bh(&from->lock);
	if (list_empty(&requests))
		return;

	spin_lock_bh(&channel->lock);
	list_splice_tail(&requests, &channel->queued);
	start_waiting(channel);
	if (time_before(since, channel->waiting_since))
		channel->waiting_since = since;
	spin_unlock_bh(&channel->lock);
}

/*
 * Removals have nobody waiting for them, and the server would keep their pages
 * if we forgot them. They stay until the channel stops.
 */
static enum nm_failing failing_kind(const struct storage_request *request)
{
	if (request->op == STORAGE_REMOVE || request->op == STORAGE_DROP)
		return NM_FAIL_ALL;
	return request->failfast ? NM_FAIL_FAST : NM_FAIL_AWAITED;
}

void nm_queue_fail(struct nm_channel *channel, enum nm_failing which)
{
	struct storage_request *request, *next;
	LIST_HEAD(failed);

	spin_lock_bh(&channel->lock);
	list_for_each_entry_safe(request, next, &channel->queued, link)
		if (failing_kind(request) <= which)
			list_move_tail(&request->link, &failed);
	spin_unlock_bh(&channel->lock);
	list_for_each_entry_safe(request, next, &failed, link)
		request->done(request,
			      which == NM_FAIL_ALL ? -ESHUTDOWN : -ETIMEDOUT);
}

bool nm_queue_overdue(struct nm_channel *channel)
{
	bool overdue;

	spin_lock_bh(&channel->lock);
	overdue = channel->waiting &&
		  time_after_eq(jiffies,
				channel->waiting_since + nm_patience());
	spin_unlock_bh(&channel->lock);
	return overdue;
}

enum nm_wire_op nm_wire_op_of(const struct storage_request *request)
{
	switch (request->op) {
	case STORAGE_LOAD:
		return NM_WIRE_GET;
	case STORAGE_SAVE:
		return NM_WIRE_PUT;
	case STORAGE_REMOVE:
		return NM_WIRE_REMOVE;
	case STORAGE_DROP:
		return NM_WIRE_DROP;
	default:
		return request->op - NM_OWN_OPS;
	}
}
