// SPDX-License-Identifier: GPL-2.0
/* The TCP backend. net/link.h maps its parts. */
#include <crypto/hash.h>
#include <linux/nsproxy.h>
#include <net/net_namespace.h>
#include <net/tcp.h>

#include "net/link.h"

#define CPUS_PER_CHANNEL 4

static struct nm_link *link;

/* Neighbouring CPUs try the same channel first. */
static bool claim_channel(struct storage_request *request)
{
	int count = link->channel_count - NM_CHANNEL_EXCLUSIVE, i;
	int first = raw_smp_processor_id() / CPUS_PER_CHANNEL;
	struct nm_channel *exclusive = &link->channels[NM_CHANNEL_EXCLUSIVE];

	for (i = 0; i < count; i++)
		if (nm_channel_claim(&exclusive[(first + i) % count], request))
			return true;
	return false;
}

static void net_submit(struct storage_request *request)
{
	enum nm_channel_id id = NM_CHANNEL_WRITE;

	if (link->v1 && request->op == STORAGE_DROP) {
		request->done(request, 0);
		return;
	}
	if (request->urgent && !(current->flags & PF_KTHREAD) &&
	    claim_channel(request))
		return;
	/* Only the order of one connection keeps protocol 1 right. */
	if (link->v1 || request->urgent)
		id = NM_CHANNEL_DEMAND;
	else if (request->op == STORAGE_LOAD)
		id = NM_CHANNEL_PREFETCH;
	nm_channel_submit(&link->channels[id], request);
}

static void net_status(struct storage_status *status)
{
	status->state = READ_ONCE(link->state);
	status->overdue = nm_link_is_overdue(link);
	status->capacity = READ_ONCE(link->capacity);
	status->free = READ_ONCE(link->free);
	status->epoch = READ_ONCE(link->epoch);
}

static void close_link(void)
{
	nm_channels_stop(link, 0);
	nm_reserves_unprotect();
	crypto_free_shash(link->key);
	put_net(link->net);
	kfree_sensitive(link);
}

static void net_release(void)
{
	nm_relay_init(NULL);
	nm_channels_release(link);
	close_link();
}

/*
 * One server must answer, and none may serve another store. We try them from
 * the last to the first, so that the first that answers stays in use.
 */
static int check_servers(void)
{
	int server = link->server_count, error = 0;
	char reason[NM_REASON_SIZE];
	struct socket *sock;

	while (server--) {
		sock = nm_connect(link, server, NM_CHANNEL_DEMAND, reason);
		if (!IS_ERR(sock)) {
			nm_socket_close(sock);
			continue;
		}
		pr_err("server %s: %s\n", link->servers[server].text, reason);
		error = PTR_ERR(sock);
		if (error == -EXDEV)
			return error;
	}
	return link->has_session ? 0 : error;
}

static int open_channels(void)
{
	unsigned int exclusive =
		max(DIV_ROUND_UP(num_online_cpus(), CPUS_PER_CHANNEL), 2U);
	unsigned int id,
		wanted = min_t(unsigned int, NM_CHANNEL_EXCLUSIVE + exclusive,
			       NM_MAX_CHANNELS);
	char reason[NM_REASON_SIZE];
	struct socket *sock;
	int error;

	for (id = 0; id < (link->v1 ? 1 : wanted); id++) {
		sock = nm_connect(link, link->server, id, reason);
		if (IS_ERR(sock) && id >= NM_CHANNEL_EXCLUSIVE) {
			pr_notice("server %s gives only %u connections: %s\n",
				  link->servers[link->server].text, id, reason);
			break;
		}
		if (IS_ERR(sock)) {
			pr_err("server %s: %s\n",
			       link->servers[link->server].text, reason);
			return PTR_ERR(sock);
		}
		error = nm_channel_start(&link->channels[id], link, id, sock);
		if (error)
			return error;
		/* Pairs with channel_count() in net/channel.c. */
		smp_store_release(&link->channel_count, id + 1);
	}
	return 0;
}

static int net_init(const char *servers)
{
	unsigned int flags;
	int error;

	link = kzalloc(sizeof(*link), GFP_KERNEL);
	if (!link)
		return -ENOMEM;
	link->net = get_net(current->nsproxy->net_ns);
	link->v1 = nm_params.protocol == 1;
	link->capacity = STORAGE_UNLIMITED;
	link->free = STORAGE_UNLIMITED;
	mutex_init(&link->lock);
	nm_reserves_protect();

	error = nm_parse_servers(link, servers) ?:
			get_random_bytes_wait(link->client, NM_WIRE_ID);
	if (!error && nm_params.key_file)
		error = nm_load_key(&link->key, "key_file", nm_params.key_file);

	flags = memalloc_noio_save();
	if (!error && link->server_count > 1)
		error = check_servers();
	if (!error)
		error = open_channels();
	memalloc_noio_restore(flags);

	if (error) {
		close_link();
		return error;
	}
	pr_info("server %s, protocol %u\n", link->servers[link->server].text,
		nm_params.protocol);
	nm_relay_init(link);
	return 0;
}

const struct storage_ops nm_storage_net = {
	.init = net_init,
	.release = net_release,
	.submit = net_submit,
	.status = net_status,
};
