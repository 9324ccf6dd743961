// SPDX-License-Identifier: GPL-2.0
/* The socket's callbacks. They run with the socket locked and cannot sleep. */
#include <net/tcp.h>

#include "counters/counters.h"
#include "link.h"

/*
 * A request leaves channel->in_flight only when we mark it answered, or after
 * nm_receive_stop(). So the pointer stays valid without the lock.
 */
static bool select_request(void *context, const u64 *tag, enum nm_wire_op *op,
			   u32 *count)
{
	struct nm_channel *channel = context;
	struct storage_request *request;

	channel->incoming = NULL;
	spin_lock_bh(&channel->lock);
	list_for_each_entry(request, &channel->in_flight, link) {
		if (nm_request_state(request)->answered)
			continue;
		if (tag ? nm_request_state(request)->tag == *tag :
			  request->op == STORAGE_LOAD) {
			channel->incoming = request;
			*op = nm_wire_op_of(request);
			*count = request->count;
			break;
		}
	}
	spin_unlock_bh(&channel->lock);
	return channel->incoming;
}

static void *page_buffer(void *context, u32 n)
{
	struct nm_channel *channel = context;

	return page_address(channel->incoming->pages[n]);
}

static void answered(void *context, enum nm_wire_status status, const u64 *free)
{
	struct nm_channel *channel = context;
	struct nm_link *link = channel->link;

	nm_link_answered(link);
	if (free) {
		WRITE_ONCE(link->free, *free);
		/* That channel pings a full store to learn of new room. */
		if (!*free && channel->incoming->op != NM_OP_PING)
			nm_channel_kick(&link->channels[NM_CHANNEL_PREFETCH]);
	}
	nm_request_state(channel->incoming)->count =
		le32_to_cpu(channel->parser.header.count);
	if (status != NM_WIRE_OK)
		nm_request_state(channel->incoming)->error =
			status == NM_WIRE_FULL ? -ENOSPC : -ENOENT;
	nm_queue_advance(channel, channel->incoming, false, true);
}

static const struct nm_parser_ops parser_ops = {
	.select = select_request,
	.page = page_buffer,
	.answered = answered,
};

/*
 * TCP acknowledges at once whatever exceeds rcv_mss, its guess at the sender's
 * segments, and the fault would wait while that packet is sent. We raise the
 * guess, so that a short reply counts as one segment and is acknowledged by the
 * next request, or by the usual timer. TCP corrects the guess from the segments
 * that follow. Three pages are less than the ten segments that a server may
 * send unacknowledged.
 *
 * The kernel does not promise this use of rcv_mss, and
 * test_a_demand_fault_sends_one_packet would fail if it changed.
 */
static void defer_ack(struct sock *sk)
{
	struct inet_connection_sock *icsk = inet_csk(sk);

	icsk->icsk_ack.rcv_mss =
		max_t(u16, icsk->icsk_ack.rcv_mss,
		      sizeof(struct nm_wire_reply) + 3 * PAGE_SIZE);
}

static int parse_skb(read_descriptor_t *desc, struct sk_buff *skb,
		     unsigned int offset, size_t size)
{
	struct sock *sk = desc->arg.data;
	struct nm_channel *channel = sk->sk_user_data;
	const char *error = NULL;
	struct skb_seq_state state;
	unsigned int done = 0, part;
	const u8 *data;

	if (channel->parser.error)
		return size;
	skb_prepare_seq_read(skb, offset, offset + size, &state);
	while (done < size && !error) {
		part = min_t(size_t, skb_seq_read(done, &data, &state),
			     size - done);
		error = part ? nm_parse(&channel->parser, data, part) :
			       "its data cannot be read";
		done += part;
	}
	skb_abort_seq_read(&state);

	nm_count_machine(NM_bytes_received, size);
	WRITE_ONCE(channel->active_at, jiffies);
	if ((channel->id == NM_CHANNEL_DEMAND ||
	     channel->id >= NM_CHANNEL_EXCLUSIVE) &&
	    !channel->parser.body_size)
		defer_ack(sk);
	if (error) {
		channel->parser.error = error;
		nm_count_machine(NM_errors_protocol, 1);
		nm_channel_break(channel, error);
	}
	return size;
}

static void data_ready(struct sock *sk)
{
	read_descriptor_t desc = { .arg.data = sk, .count = 1 };

	tcp_read_sock(sk, &desc, parse_skb);
}

static void write_space(struct sock *sk)
{
	struct nm_channel *channel = sk->sk_user_data;

	if (sk_stream_is_writeable(sk)) {
		clear_bit(SOCK_NOSPACE, &sk->sk_socket->flags);
		WRITE_ONCE(channel->active_at, jiffies);
		nm_channel_kick(channel);
	}
}

static void state_change(struct sock *sk)
{
	if (sk->sk_state != TCP_ESTABLISHED)
		nm_channel_break(sk->sk_user_data, "the connection was closed");
}

void nm_receive_start(struct nm_channel *channel, struct sock *sk)
{
	lock_sock(sk);
	channel->parser = (struct nm_parser){ .ops = &parser_ops,
					      .context = channel,
					      .v1 = channel->link->v1 };
	channel->old_data_ready = sk->sk_data_ready;
	channel->old_write_space = sk->sk_write_space;
	channel->old_state_change = sk->sk_state_change;
	sk->sk_user_data = channel;
	sk->sk_data_ready = data_ready;
	sk->sk_write_space = write_space;
	sk->sk_state_change = state_change;
	/* It may have closed since the handshake. */
	state_change(sk);
	release_sock(sk);
}

/* TCP calls back under the socket's lock, so no callback outlasts this. */
void nm_receive_stop(struct nm_channel *channel, struct sock *sk)
{
	lock_sock(sk);
	sk->sk_data_ready = channel->old_data_ready;
	sk->sk_write_space = channel->old_write_space;
	sk->sk_state_change = channel->old_state_change;
	sk->sk_user_data = NULL;
	release_sock(sk);
}
