// SPDX-License-Identifier: MIT
/*
 * Feeds libFuzzer's bytes to the server's C data path, as a socket would, and
 * then checks that no slot was lost or handed out twice.
 */
#include <assert.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/socket.h>

#include "table.h"

#define SLOTS 12
#define SPARE 4
#define REMOVE 3

static char arena[SLOTS * PAGE], states[SLOTS];
static _Atomic int error;
static const uint8_t *input;
static size_t left;

ssize_t recv(int socket, void *to, size_t size, int flags)
{
	size = MIN(size, MIN(left, left % 37 + 1));
	memcpy(to, input, size);
	input += size;
	left -= size;
	return (ssize_t)size;
}

static ssize_t some_of(const struct msghdr *message)
{
	size_t size = 0;

	for (size_t n = 0; n < message->msg_iovlen; n++) {
		assert(message->msg_iov[n].iov_len);
		size += message->msg_iov[n].iov_len;
	}
	return (ssize_t)MIN(size, 5000);
}

/* Pages cost no input, so that short inputs get far. */
ssize_t recvmsg(int socket, struct msghdr *message, int flags)
{
	for (size_t n = 0; n < message->msg_iovlen; n++)
		memset(message->msg_iov[n].iov_base, 1,
		       message->msg_iov[n].iov_len);
	return left ? some_of(message) : 0;
}

ssize_t sendmsg(int socket, const struct msghdr *message, int flags)
{
	return some_of(message);
}

static void check_free_list(struct table *table)
{
	uint32_t slots[SLOTS + 1], seen = 0;

	assert(!table->held && table->reservable == SPARE);
	assert(nm_table_take_free(table, 0, slots, SLOTS + 1) == SLOTS);
	for (int n = 0; n < SLOTS; n++)
		seen |= 1U << slots[n];
	assert(seen == (1U << SLOTS) - 1);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static struct table *table;
	_Atomic double deadline;
	struct connection connection = { .socket = -1, .deadline = &deadline };
	const struct request *request = &connection.unread;
	struct client_table *client;

	if (!table)
		table = nm_table_new(arena, states, &error, -1, 0, SLOTS, SLOTS,
				     SPARE);
	nm_table_limit(table, SLOTS - SPARE);
	for (uint32_t slot = 0; slot < SLOTS; slot++)
		nm_table_add_free(table, &slot, 1);
	client = nm_client_new(table);
	for (input = data, left = size; left; connection.have = 0) {
		assert(nm_client_serve(client, &connection) != OK);
		assert(connection.have <= sizeof(connection.unread));
		assert(table->held <= SLOTS - SPARE);
		if (request->op == REMOVE)
			nm_client_remove(client, request->owner, request->tag,
					 request->addresses[0],
					 request->count % 64);
	}
	nm_client_drop(client, ALL_OWNERS);
	nm_client_close(client);
	check_free_list(table);
	return 0;
}
