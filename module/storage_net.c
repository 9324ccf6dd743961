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
static bool rent_a_channel(struct storage_request *request)
{
	int count = link->channel_count - NM_LANE_RENTED, i;
	int first = raw_smp_processor_id() / CPUS_PER_CHANNEL;
	struct nm_channel *rented = &link->channels[NM_LANE_RENTED];

	for (i = 0; i < count; i++)
		if (nm_channel_rent(&rented[(first + i) % count], request))
			return true;
	return false;
}

static void net_submit(struct storage_request *request)
{
	enum nm_lane lane = NM_LANE_WRITE;

	if (link->v1 && request->op == STORAGE_DROP) {
		request->done(request, 0);
		return;
	}
	if (request->urgent && !(current->flags & PF_KTHREAD) &&
	    rent_a_channel(request))
		return;
	/* Only the order of one connection keeps protocol 1 right. */
	if (link->v1 || request->urgent)
		lane = NM_LANE_DEMAND;
	else if (request->op == STORAGE_LOAD)
		lane = NM_LANE_PREFETCH;
	nm_channel_submit(&link->channels[lane], request);
}

static void net_status(struct storage_status *status)
{
	status->state = READ_ONCE(link->state);
	status->capacity = READ_ONCE(link->capacity);
	status->free = READ_ONCE(link->free);
	status->epoch = READ_ONCE(link->epoch);
}

static void close_link(void)
{
	nm_channels_stop(link, 0);
	static_branch_dec(&memalloc_socks_key);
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
 * One server must answer, and none may front another store. Going backwards
 * leaves the first that answers in use.
 */
static int check_servers(void)
{
	int server = link->server_count, error = 0;
	char why[NM_WHY_SIZE];
	struct socket *sock;

	while (server--) {
		sock = nm_greet(link, server, NM_LANE_DEMAND, why);
		if (!IS_ERR(sock)) {
			nm_hang_up(sock);
			continue;
		}
		pr_err("server %s: %s\n", link->servers[server].text, why);
		error = PTR_ERR(sock);
		if (error == -EXDEV)
			return error;
	}
	return link->greeted ? 0 : error;
}

static int open_channels(void)
{
	unsigned int rented =
		max(DIV_ROUND_UP(num_online_cpus(), CPUS_PER_CHANNEL), 2U);
	unsigned int lane,
		lanes = min_t(unsigned int, NM_LANE_RENTED + rented, NM_LANES);
	char why[NM_WHY_SIZE];
	struct socket *sock;
	int error;

	for (lane = 0; lane < (link->v1 ? 1 : lanes); lane++) {
		sock = nm_greet(link, link->server, lane, why);
		if (IS_ERR(sock) && lane >= NM_LANE_RENTED) {
			pr_notice("server %s gives only %u connections: %s\n",
				  link->servers[link->server].text, lane, why);
			break;
		}
		if (IS_ERR(sock)) {
			pr_err("server %s: %s\n",
			       link->servers[link->server].text, why);
			return PTR_ERR(sock);
		}
		error = nm_channel_start(&link->channels[lane], link, lane,
					 sock);
		if (error)
			return error;
		/* Pairs with channel_count() in net/channel.c. */
		smp_store_release(&link->channel_count, lane + 1);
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
	/*
	 * The kernel patches its own code when the first socket that may use
	 * the reserves comes, and when the last goes. Without this, each
	 * attempt to connect during an outage would make it do both.
	 */
	static_branch_inc(&memalloc_socks_key);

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
