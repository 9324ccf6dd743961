/* SPDX-License-Identifier: MIT */
/* Each thread's client of our server, nbdkit or a file: a request at a time. */
#pragma once
#include <arpa/inet.h>
#include <endian.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <sys/random.h>

#include "bench.h"

#define BATCH 64
#define PACKED __attribute__((packed))

static __thread int sock;
static __thread char data[BATCH * PAGE];

static void exchange(void *head, size_t head_size, size_t out, void *reply,
		     size_t reply_size, size_t in)
{
	struct iovec request[] = { { head, head_size }, { data, out } };
	struct iovec answer[] = { { reply, reply_size }, { data, in } };

	must(sendmsg(sock,
		     &(struct msghdr){ .msg_iov = request, .msg_iovlen = 2 },
		     0) == (ssize_t)(head_size + out));
	must(recvmsg(sock,
		     &(struct msghdr){ .msg_iov = answer, .msg_iovlen = 2 },
		     MSG_WAITALL) == (ssize_t)(reply_size + in));
}

static void handshake_netmalloc(void)
{
	char hello[48] = "NMAL\2", proof[32] = "", reply[80];

	must(getrandom(hello + 16, 32, 0) == 32);
	exchange(hello, sizeof(hello), 0, reply, 32, 0);
	exchange(proof, sizeof(proof), 0, reply, 80, 0);
}

static void move_netmalloc(bool write, long first, long count)
{
	static __thread uint64_t tag;
	uint64_t request[3 + BATCH] = { !count ? 6 :
					write  ? 1 :
						 2,
					++tag, count };
	uint16_t reply[12];

	for (long i = 0; i < count; i++)
		request[3 + i] = (first + i) * PAGE;
	exchange(request, 24 + 8 * count, write ? count * PAGE : 0, reply,
		 sizeof(reply), write ? 0 : count * PAGE);
	must(!reply[1]);
}

static void handshake_nbd(void)
{
	struct PACKED {
		uint32_t flags;
		char magic[8];
		uint32_t option, length;
	} export_name = { htobe32(3), "IHAVEOPT", htobe32(1), 0 };
	char reply[18];

	exchange(NULL, 0, 0, reply, 18, 0);
	exchange(&export_name, sizeof(export_name), 0, reply, 10, 0);
}

static void move_nbd(bool write, long first, long count)
{
	struct PACKED {
		uint32_t magic, type;
		uint64_t cookie, offset;
		uint32_t length;
	} request = { htobe32(0x25609513), htobe32(write), 0,
		      htobe64(first * PAGE), htobe32(count * PAGE) };
	uint32_t reply[4];

	exchange(&request, sizeof(request), write ? count * PAGE : 0, reply,
		 sizeof(reply), write ? 0 : count * PAGE);
	must(!reply[1]);
}

static void move_file(bool write, long first, long count)
{
	must((write ? pwrite(sock, data, count * PAGE, first * PAGE) :
		      pread(sock, data, count * PAGE, first * PAGE)) ==
	     count * PAGE);
}

typedef void move_fn(bool write, long first, long count);

/*
 * Takes "netmalloc" or "nbd", an IPv4 address and a port; or "file", a path and
 * the advice for posix_fadvise().
 */
static move_fn *dial(char **words)
{
	struct sockaddr_in address = { .sin_family = AF_INET };
	bool nbd = !strcmp(words[0], "nbd");

	fill(data, sizeof(data), 1);
	if (!strcmp(words[0], "file")) {
		sock = open(words[1], O_RDWR | O_CREAT, 0600);
		must(!posix_fadvise(sock, 0, 0,
				    (int)strtol(words[2], NULL, 10)));
		return move_file;
	}
	must(inet_pton(AF_INET, words[1], &address.sin_addr));
	address.sin_port = htons(strtol(words[2], NULL, 10));
	sock = socket(AF_INET, SOCK_STREAM, 0);
	must(!setsockopt(sock, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 },
			 sizeof(int)));
	must(!connect(sock, (struct sockaddr *)&address, sizeof(address)));
	(nbd ? handshake_nbd : handshake_netmalloc)();
	return nbd ? move_nbd : move_netmalloc;
}
