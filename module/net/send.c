// SPDX-License-Identifier: GPL-2.0
/* Puts queued requests on the wire, as far as the socket takes them. */
#include <linux/sched/mm.h>

#include "compat.h"
#include "counters/counters.h"
#include "link.h"

#define SEND_FLAGS (MSG_DONTWAIT | MSG_NOSIGNAL)

static void encode_v2(struct nm_outgoing *out)
{
	struct storage_request *request = out->request;
	struct nm_wire_request *header = (void *)out->head;
	__le64 *addresses = (void *)(header + 1);
	u32 i, listed = request->op == STORAGE_REMOVE ? 1 : request->count;

	*header = (struct nm_wire_request){
		.op = cpu_to_le16(nm_wire_op_of(request)),
		.owner = cpu_to_le32(request->pid),
		.tag = cpu_to_le64(nm_request_state(request)->tag),
		.count = cpu_to_le32(request->count),
	};
	for (i = 0; i < listed; i++)
		addresses[i] = cpu_to_le64(request->addresses[i]);
	out->head_size = sizeof(*header) + listed * sizeof(*addresses);
	out->pages = request->pages;
	out->page_count = request->op == STORAGE_SAVE ? request->count : 0;
	out->encoded = request->count;
}

/* Protocol 1 has a message for each page; those with no body go together. */
static void encode_v1(struct nm_outgoing *out)
{
	struct storage_request *request = out->request;
	struct nm_wire_v1_request *message = (void *)out->head;
	u32 i, n = min_t(u32, request->count - out->encoded, STORAGE_MAX_PAGES);
	unsigned long address;

	out->page_count = 0;
	if (request->op == NM_OP_RELEASE) {
		*message = (struct nm_wire_v1_request){
			.command = cpu_to_le32(NM_WIRE_V1_RELEASE)
		};
		out->head_size = sizeof(*message);
		return;
	}
	if (request->op == STORAGE_SAVE) {
		out->pages = &request->pages[out->encoded];
		out->page_count = 1;
		n = 1;
	}
	for (i = 0; i < n; i++, out->encoded++) {
		if (request->op == STORAGE_REMOVE)
			address = request->addresses[0] +
				  out->encoded * PAGE_SIZE;
		else
			address = request->addresses[out->encoded];
		message[i].command = cpu_to_le32(nm_wire_op_of(request));
		message[i].pid = cpu_to_le32(request->pid);
		message[i].address = cpu_to_le64(address);
	}
	out->head_size = n * sizeof(*message);
}

static void encode(struct nm_channel *channel)
{
	channel->out.offset = 0;
	if (channel->link->v1)
		encode_v1(&channel->out);
	else
		encode_v2(&channel->out);
}

static bool start_next(struct nm_channel *channel)
{
	struct storage_request *request;

	spin_lock_bh(&channel->lock);
	request = list_first_entry_or_null(&channel->queued,
					   struct storage_request, link);
	if (request)
		list_move_tail(&request->link, &channel->in_flight);
	spin_unlock_bh(&channel->lock);
	if (!request)
		return false;
	channel->out.request = request;
	channel->out.encoded = 0;
	encode(channel);
	return true;
}

static int send_some(struct nm_channel *channel)
{
	struct nm_outgoing *out = &channel->out;
	struct socket *sock = channel->sock;
	struct msghdr msg = { .msg_flags = SEND_FLAGS };
	struct kvec vec;

	if (out->offset >= out->head_size)
		return compat_send_pages(sock, out->pages, out->page_count,
					 out->offset - out->head_size,
					 SEND_FLAGS);
	/* While we are connected, a queued request is sure to be sent next. */
	if (out->page_count || !list_empty(&channel->queued))
		msg.msg_flags |= MSG_MORE;
	vec.iov_base = out->head + out->offset;
	vec.iov_len = out->head_size - out->offset;
	return kernel_sendmsg(sock, &msg, &vec, 1, vec.iov_len);
}

static void message_sent(struct nm_channel *channel)
{
	struct storage_request *request = channel->out.request;

	if (channel->out.encoded < request->count) {
		encode(channel);
		return;
	}
	channel->out.request = NULL;
	/* Protocol 1 answers nothing but GET. */
	nm_queue_advance(channel, request, true,
			 channel->link->v1 && request->op != STORAGE_LOAD);
}

static void drain(struct nm_channel *channel)
{
	struct nm_outgoing *out = &channel->out;
	bool blocked = false;
	int sent;

	lockdep_assert_held(&channel->send_lock);
	while (channel->sock && !READ_ONCE(channel->broken) &&
	       (out->request || start_next(channel))) {
		sent = send_some(channel);
		if (sent <= 0) {
			blocked = sent == -EAGAIN || sent == -ENOMEM ||
				  sent == -ENOBUFS;
			if (!blocked)
				nm_channel_break(channel, "sending failed");
			break;
		}
		nm_count_machine(NM_bytes_sent, sent);
		out->offset += sent;
		if (out->offset == out->head_size + out->page_count * PAGE_SIZE)
			message_sent(channel);
	}
	if (blocked && !channel->blocked)
		nm_channel_kick(channel);
	WRITE_ONCE(channel->blocked, blocked);
}

/*
 * Sends the channel's queued requests. This never waits for another sender,
 * which sends our requests too. If the channel's thread holds the lock in order
 * to change sockets, it calls this afterwards.
 */
void nm_send(struct nm_channel *channel)
{
	unsigned int flags = memalloc_noreclaim_save();

	/*
	 * This pairs with the barrier below. Either we get the lock, or its
	 * holder sees the flag.
	 */
	smp_store_mb(channel->send_wanted, true);
	while (READ_ONCE(channel->send_wanted) &&
	       mutex_trylock(&channel->send_lock)) {
		xchg(&channel->send_wanted, false);
		drain(channel);
		mutex_unlock(&channel->send_lock);
		/* Pairs with the barrier above. */
		smp_mb();
	}
	memalloc_noreclaim_restore(flags);
}
