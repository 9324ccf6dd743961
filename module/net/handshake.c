// SPDX-License-Identifier: GPL-2.0
/* Connects to a server, and checks by a handshake that it is the right one. */
#include <crypto/algapi.h>
#include <crypto/hash.h>
#include <linux/tcp.h>

#include "compat.h"
#include "counters/counters.h"
#include "link.h"

#define HANDSHAKE_SECONDS 3
#define SETTLING (3 * HZ)

struct handshake {
	struct nm_link *link;
	struct socket *sock;
	unsigned long deadline;
	char *reason;
	/* The proofs cover @side and what follows it, with no gaps. */
	u8 padding[7];
	char side;
	struct nm_wire_hello hello;
	struct nm_wire_challenge challenge;
	struct nm_wire_welcome welcome;
};

static int fail(struct handshake *handshake, int error, const char *reason)
{
	strscpy(handshake->reason, reason, NM_REASON_SIZE);
	return error;
}

static int fail_socket(struct handshake *handshake, int error)
{
	switch (error) {
	case -ECONNREFUSED:
		return fail(handshake, error, "connection refused");
	case -EINPROGRESS:
		return fail(handshake, -ETIMEDOUT, "timed out connecting");
	case -EAGAIN:
		return fail(
			handshake, -ETIMEDOUT,
			"timed out: it is silent, or speaks another protocol");
	case -ECONNRESET:
	case -EPIPE:
		return fail(
			handshake, -ECONNRESET,
			"it closed the connection: it is busy, wants a key, or speaks another protocol");
	case -ENETUNREACH:
	case -EHOSTUNREACH:
		return fail(handshake, error, "unreachable");
	}
	snprintf(handshake->reason, NM_REASON_SIZE, "error %pe",
		 ERR_PTR(error));
	return error;
}

static int transmit(struct handshake *handshake, void *data, size_t size)
{
	struct msghdr msg = { .msg_flags = MSG_NOSIGNAL };
	struct kvec vec = { data, size };
	int sent = kernel_sendmsg(handshake->sock, &msg, &vec, 1, size);

	if (sent == size)
		return 0;
	return fail_socket(handshake, sent < 0 ? sent : -EPIPE);
}

static int receive(struct handshake *handshake, void *data, size_t size)
{
	long left = handshake->deadline - jiffies;
	struct kvec vec = { data, size };
	struct msghdr msg = {};
	int got;

	handshake->sock->sk->sk_rcvtimeo = max(left, 1L);
	got = kernel_recvmsg(handshake->sock, &msg, &vec, 1, size, MSG_WAITALL);
	if (got == size)
		return 0;
	if (got >= 0)
		got = time_before(jiffies, handshake->deadline) ? -ECONNRESET :
								  -EAGAIN;
	return fail_socket(handshake, got);
}

static int open_socket(struct handshake *handshake,
		       struct sockaddr_storage *address)
{
	static struct lock_class_key taken_in_reclaim;
	struct sock *sk;
	int error;

	error = sock_create_kern(handshake->link->net, address->ss_family,
				 SOCK_STREAM, IPPROTO_TCP, &handshake->sock);
	if (error) {
		handshake->sock = NULL;
		return fail_socket(handshake, error);
	}
	sk = handshake->sock->sk;
	/* Writing pages out is how memory gets freed: never wait for any. */
	sk->sk_allocation = GFP_ATOMIC;
	sk_set_memalloc(sk);
	lockdep_set_class(&sk->sk_lock, &taken_in_reclaim);
	compat_avoid_task_frag(sk);
	tcp_sock_set_nodelay(sk);
	sk->sk_sndtimeo = HANDSHAKE_SECONDS * HZ;

	/* Kernels differ in what type of address they declare. */
	error = kernel_connect(handshake->sock, (void *)address,
			       sizeof(*address), 0);
	return error ? fail_socket(handshake, error) : 0;
}

void nm_socket_close(struct socket *sock)
{
	bool slow = lock_sock_fast(sock->sk);

	/*
	 * The kernel crashes if a socket without this flag finds a packet from
	 * the reserves in its backlog. So it goes while there is no backlog.
	 */
	sock_reset_flag(sock->sk, SOCK_MEMALLOC);
	unlock_sock_fast(sock->sk, slow);
	/* Reset, so that nothing still queued reaches the server later. */
	sock_no_linger(sock->sk);
	lock_sock(sock->sk);
	sk_clear_memalloc(sock->sk);
	release_sock(sock->sk);
	sock_release(sock);
}

/* Protocol 1 has no handshake, so we ask for a page that nobody writes. */
static int probe_v1(struct handshake *handshake)
{
	struct nm_wire_v1_request get = { .command = cpu_to_le32(NM_WIRE_GET) };
	int error = transmit(handshake, &get, sizeof(get));
	unsigned int got;
	u8 part[16];

	for (got = 0; !error && got < NM_WIRE_PAGE; got += sizeof(part)) {
		error = receive(handshake, part, sizeof(part));
		if (!error && memchr_inv(part, 0, sizeof(part)))
			error = fail(handshake, -EPROTO,
				     "it does not speak protocol 1");
	}
	return error;
}

static int prove(struct handshake *handshake, char side, const void *end,
		 u8 *proof)
{
	const u8 *start = (u8 *)handshake + offsetof(struct handshake, side);
	int error;

	memset(proof, 0, NM_WIRE_PROOF);
	if (!handshake->link->key)
		return 0;
	handshake->side = side;
	error = crypto_shash_tfm_digest(handshake->link->key, start,
					(const u8 *)end - start, proof);
	return error ? fail_socket(handshake, error) : 0;
}

static int get_challenge(struct handshake *handshake, enum nm_channel_id id)
{
	struct nm_wire_challenge *challenge = &handshake->challenge;
	struct nm_wire_hello *hello = &handshake->hello;
	const size_t magic = sizeof(hello->magic);
	bool keyed;
	int error;

	memcpy(hello->magic, NM_WIRE_MAGIC, magic);
	hello->version = cpu_to_le16(NM_WIRE_VERSION);
	hello->channel = cpu_to_le16(id);
	hello->flags = cpu_to_le32(handshake->link->paging ? NM_WIRE_TOPICS :
							     0);
	memcpy(hello->client, handshake->link->client, NM_WIRE_ID);
	get_random_bytes(hello->nonce, NM_WIRE_ID);
	error = transmit(handshake, hello, sizeof(*hello)) ?:
			receive(handshake, challenge, magic);
	if (error)
		return error;
	if (memcmp(challenge->magic, NM_WIRE_MAGIC, magic))
		return fail(handshake, -EPROTO, "it speaks another protocol");
	error = receive(handshake, (u8 *)challenge + magic,
			sizeof(*challenge) - magic);
	if (error)
		return error;
	if (challenge->status || challenge->version != hello->version)
		return fail(handshake, -EPROTO,
			    "it speaks another version of the protocol");
	if (hello->flags & ~challenge->flags)
		return fail(handshake, -EOPNOTSUPP, "it has no topics");

	keyed = le32_to_cpu(challenge->flags) & NM_WIRE_KEYED;
	if (keyed && !handshake->link->key)
		return fail(handshake, -ENOKEY,
			    "it wants a key: give key_file=");
	if (!keyed && handshake->link->key)
		return fail(
			handshake, -EKEYREJECTED,
			"it has no key, so cannot prove ours: give it --key-file");
	return 0;
}

static int get_welcome(struct handshake *handshake)
{
	struct nm_wire_welcome *welcome = &handshake->welcome;
	u8 proof[NM_WIRE_PROOF];
	int error;

	error = prove(handshake, 'C', welcome, proof)		      ?:
			transmit(handshake, proof, sizeof(proof))     ?:
			receive(handshake, welcome, sizeof(*welcome)) ?:
			prove(handshake, 'S', welcome->proof, proof);
	if (error)
		return error;
	if (le16_to_cpu(welcome->status) == NM_WIRE_BAD_KEY)
		return fail(handshake, -EKEYREJECTED, "it has a different key");
	if (welcome->status)
		return fail(handshake, -EPROTO, "it refused the handshake");
	if (crypto_memneq(proof, welcome->proof, sizeof(proof)))
		return fail(handshake, -EKEYREJECTED,
			    "it did not prove the key");
	return 0;
}

/*
 * A new store at the address in use is a restart, and our pages are gone
 * whatever we do. At another address it is a mistake, and our pages may be
 * safe where we left them.
 */
static int accept_store(struct handshake *handshake, unsigned int server)
{
	const struct nm_wire_welcome *welcome = &handshake->welcome;
	u64 session = le64_to_cpu(welcome->session);
	struct nm_link *link = handshake->link;
	bool same_store;

	lockdep_assert_held(&link->lock);
	same_store = !memcmp(link->store, welcome->store, NM_WIRE_ID);
	if (link->has_session && !same_store && server != link->server)
		return fail(handshake, -EXDEV, "it fronts a different store");
	if (link->has_session && !same_store)
		WRITE_ONCE(link->settled_at, get_jiffies_64() + SETTLING);
	if ((link->paging ? link->has_session : READ_ONCE(link->wrote)) &&
	    (link->v1 || !same_store || session != link->session)) {
		WRITE_ONCE(link->settled_at, get_jiffies_64() + SETTLING);
		pr_warn("server %s no longer has our %s: %s\n",
			link->servers[server].text,
			link->paging ? "messages" : "pages",
			link->v1   ? "protocol 1 ties them to a connection" :
			same_store ? "we were away for too long" :
				     "it restarted empty");
		if (!link->paging)
			nm_count_machine(NM_pages_lost,
					 nm_machine_total(NM_store_pages));
		WRITE_ONCE(link->wrote, false);
		WRITE_ONCE(link->epoch, link->epoch + 1);
	}
	WRITE_ONCE(link->has_topics,
		   le32_to_cpu(handshake->challenge.flags) & NM_WIRE_TOPICS);
	link->has_session = true;
	link->server = server;
	link->session = session;
	memcpy(link->store, welcome->store, NM_WIRE_ID);
	if (!link->v1) {
		WRITE_ONCE(link->capacity, le64_to_cpu(welcome->capacity));
		WRITE_ONCE(link->free, le64_to_cpu(welcome->free));
	}
	return 0;
}

/* Returns a socket after its handshake, or an error and its @reason. */
struct socket *nm_connect(struct nm_link *link, unsigned int server,
			  enum nm_channel_id id, char *reason)
{
	struct handshake handshake = { .link = link, .reason = reason };
	int error;

	if (link->paging && !READ_ONCE(link->paging->has_topics))
		return ERR_PTR(
			fail(&handshake, -EOPNOTSUPP, "it has no topics"));
	error = open_socket(&handshake, &link->servers[server].socket);
	handshake.deadline = jiffies + HANDSHAKE_SECONDS * HZ;
	if (!error && link->v1)
		error = probe_v1(&handshake);
	else if (!error)
		error = get_challenge(&handshake, id) ?:
							get_welcome(&handshake);
	if (!error) {
		mutex_lock(&link->lock);
		error = accept_store(&handshake, server);
		memcpy(&link->challenge, handshake.challenge.nonce,
		       sizeof(link->challenge));
		/* Pairs with nm_relay_connections(). */
		smp_store_release(&link->handshakes[id],
				  link->handshakes[id] + 1);
		mutex_unlock(&link->lock);
	}
	if (!error)
		return handshake.sock;
	if (handshake.sock)
		nm_socket_close(handshake.sock);
	return ERR_PTR(error);
}
