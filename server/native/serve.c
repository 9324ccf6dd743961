// SPDX-License-Identifier: MIT
/*
 * Only well-formed GETs and PUTs are answered here. Anything else is left to
 * the caller as it was read, so that the rules and their messages exist once.
 */
#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "table.h"

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "as the wire is");

#define PUT 1
#define GET 2
#define WORTH_ALIGNING 16 /* pages */
#define HEADER offsetof(struct request, addresses)

struct reply {
	uint16_t op, status;
	uint32_t count;
	uint64_t tag, free;
};

/* Reads until it has @least bytes, and no more than @most. */
static bool fill(struct connection *connection, size_t least, size_t most)
{
	ssize_t size;

	while (connection->have < least) {
		size = recv(connection->socket,
			    (char *)&connection->unread + connection->have,
			    most - connection->have, 0);
		if (size <= 0 && (!size || errno != EINTR))
			return false;
		connection->have += size > 0 ? size : 0;
	}
	return true;
}

/* Our shortest request has one address, so that much is never too far. */
static bool read_head(struct connection *connection)
{
	const struct request *request = &connection->unread;
	uint64_t low_bits = 0;
	size_t size;

	if (!fill(connection, HEADER, HEADER + sizeof(*request->addresses)) ||
	    (request->op != GET && request->op != PUT) || request->reserved ||
	    request->reserved2 || !request->count || request->count > MAX_PAGES)
		return false;
	size = HEADER + request->count * sizeof(*request->addresses);
	if (!fill(connection, size, size))
		return false;
	for (uint32_t n = 0; n < request->count; n++)
		low_bits |= request->addresses[n] % PAGE;
	return !low_bits;
}

/*
 * Says where the slots' pages are: in @buffer, or else in the mapping. Returns
 * how many parts that takes.
 */
static size_t describe(const struct table *table, const uint32_t *slots,
		       uint32_t count, char *buffer, struct iovec *parts)
{
	size_t used = 0;

	for (uint32_t n = 0, run; n < count; n += run) {
		run = buffer ? count : nm_run_length(slots + n, count - n);
		parts[used++] = (struct iovec){
			buffer ?: table->arena + slots[n] * PAGE, run * PAGE
		};
	}
	return used;
}

static enum outcome move(int socket, bool out, struct iovec *parts,
			 size_t count)
{
	struct msghdr message = { .msg_iov = parts, .msg_iovlen = count };
	ssize_t size;

	while (message.msg_iovlen) {
		size = out ? sendmsg(socket, &message, MSG_NOSIGNAL) :
			     recvmsg(socket, &message, MSG_WAITALL);
		if (size <= 0 && (!size || errno != EINTR))
			return size ? BROKEN : CUT;
		while (size > 0 && (size_t)size >= message.msg_iov->iov_len) {
			size -= (ssize_t)message.msg_iov++->iov_len;
			message.msg_iovlen--;
		}
		if (size > 0) {
			message.msg_iov->iov_base =
				(char *)message.msg_iov->iov_base + size;
			message.msg_iov->iov_len -= size;
		}
	}
	return OK;
}

/*
 * A header that is sent as usual shifts the pages by 24 bytes in the socket's
 * buffers, and AMD's Zen 3 copies several times more slowly at that offset. A
 * header that is spliced from a pipe has a buffer of its own. Returns how many
 * of its bytes were sent.
 */
static size_t splice_header(int socket, const struct reply *reply)
{
	ssize_t size = 0;
	int ends[2];

	if (pipe2(ends, O_CLOEXEC | O_NONBLOCK))
		return 0;
	if (write(ends[1], reply, sizeof(*reply)) > 0)
		size = splice(ends[0], NULL, socket, NULL, sizeof(*reply),
			      SPLICE_F_MORE);
	close(ends[0]);
	close(ends[1]);
	return size > 0 ? size : 0;
}

/* A client that reads by itself waits for wake-ups, and gains nothing. */
static bool shares_the_server(const struct client_table *client)
{
	static const struct client_table *_Atomic latest;

	return atomic_exchange(&latest, client) != client;
}

static enum outcome answer(struct client_table *client,
			   const struct connection *connection,
			   enum outcome status, const uint32_t *slots,
			   uint32_t count, char *buffer)
{
	struct reply reply = { connection->unread.op, status, count,
			       connection->unread.tag, nm_client_free(client) };
	struct iovec parts[1 + MAX_PAGES];
	size_t sent = 0;

	if (count >= WORTH_ALIGNING && shares_the_server(client))
		sent = splice_header(connection->socket, &reply);
	parts[0] = (struct iovec){ (char *)&reply + sent,
				   sizeof(reply) - sent };
	return move(connection->socket, true, parts,
		    1 + describe(client->table, slots, count, buffer,
				 parts + 1));
}

/* A page that the file cannot give is missing, for this once. */
static enum outcome get(struct client_table *client,
			const struct connection *connection, char *buffer)
{
	uint32_t slots[MAX_PAGES], count = connection->unread.count;
	struct table *table = client->table;
	enum outcome outcome = MISSING;

	if (nm_client_pin(client, &connection->unread, slots)) {
		if (!buffer || nm_file_read(table, slots, count, buffer)) {
			table->totals[PAGES_READ] += count;
			outcome = answer(client, connection, OK, slots, count,
					 buffer);
		}
		nm_client_unpin(client, slots, count);
	}
	if (outcome != MISSING)
		return outcome;
	table->totals[READS_MISSING]++;
	return answer(client, connection, MISSING, NULL, 0, NULL);
}

static enum outcome put(struct client_table *client,
			const struct connection *connection, char *buffer)
{
	const struct request *request = &connection->unread;
	uint32_t slots[MAX_PAGES], count = request->count;
	struct table *table = client->table;
	struct iovec parts[MAX_PAGES];
	enum outcome outcome = UNHANDLED;
	bool all = false;

	if (nm_client_fits(client, request->owner, request->addresses, count))
		outcome = nm_table_reserve(table, slots, count);
	if (outcome)
		return outcome;
	outcome = move(connection->socket, false, parts,
		       describe(table, slots, count, buffer, parts));
	if (outcome)
		nm_table_add_free(table, slots, count);
	else if (buffer)
		all = nm_client_write(client, request, slots, buffer);
	else
		all = nm_client_commit(client, request, slots);
	nm_table_unreserve(table, count);
	if (outcome)
		return outcome;
	table->totals[all ? PAGES_WRITTEN : WRITES_REFUSED] += all ? count : 1;
	return answer(client, connection, all ? OK : FULL, NULL, 0, NULL);
}

/* Pages pass through a buffer unless the arena is in memory. */
static enum outcome perform(struct client_table *client,
			    const struct connection *connection)
{
	const struct request *request = &connection->unread;
	struct table *table = client->table;
	enum outcome outcome;
	char *buffer = NULL;

	if (!table->arena &&
	    !(buffer = aligned_alloc(PAGE, request->count * PAGE)))
		return UNHANDLED;
	outcome = (request->op == GET ? get : put)(client, connection, buffer);
	/* The mapping has lost a page, and half of a message may have gone. */
	if (outcome == BROKEN && errno == EFAULT)
		*table->error = ENODATA;
	free(buffer);
	return outcome;
}

/* Never returns OK. */
enum outcome nm_client_serve(struct client_table *client,
			     struct connection *connection)
{
	enum outcome outcome;
	struct timespec now;

	while (read_head(connection)) {
		outcome = perform(client, connection);
		if (outcome)
			return outcome;
		connection->have = 0;
		clock_gettime(CLOCK_MONOTONIC, &now);
		*connection->deadline = (double)now.tv_sec +
					(double)now.tv_nsec / 1e9 +
					connection->timeout;
	}
	return UNHANDLED;
}
