// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps other traffic from taking the memory that our answers need.
 *
 * When memory has run out, it is freed only as fast as the server acknowledges
 * our writes. Meanwhile the network driver receives into the kernel's reserves,
 * and a few downloads whose readers wait for memory can fill all of those. No
 * answer can arrive after that.
 *
 * The kernel's remedy is to mark a packet that has come from the reserves. Only
 * sockets such as ours accept it, and any other drops it and frees its memory.
 * But some drivers, virtio-net among them, never get marked memory. So we mark
 * every packet that arrives while the reserves are running out.
 */
#include <linux/mmzone.h>
#include <linux/netdevice.h>
#include <net/sock.h>

#include "link.h"

/* A driver may hand over so much before it replaces its buffers. */
#define RING_PAGES (5 * SZ_256K / PAGE_SIZE)

/*
 * A driver's allocations fail at three eighths of the min watermark. Reclaim
 * holds the free pages near that mark, so we stay below it if that leaves room
 * for a ring of large packets. Above the low watermark kswapd would not wake,
 * and we could drop packets for ever.
 */
static bool is_short(struct zone *zone, const struct sk_buff *skb)
{
	unsigned long mark = READ_ONCE(zone->_watermark[WMARK_MIN]);
	unsigned long margin = skb->len > SZ_1K ? RING_PAGES : 0;

	return zone_page_state(zone, NR_FREE_PAGES) <=
	       zone->lowmem_reserve[ZONE_NORMAL] +
		       min(mark * 3 / 8 + max(mark / 2, margin),
			   READ_ONCE(zone->_watermark[WMARK_LOW]));
}

static bool all_zones_are_short(const struct sk_buff *skb)
{
	struct zoneref *ref =
		node_zonelist(numa_node_id(), GFP_ATOMIC)->_zonerefs;

	for (; ref->zone; ref++)
		if (ref->zone_idx <= ZONE_NORMAL && !is_short(ref->zone, skb))
			return false;
	return true;
}

/*
 * The newest handler of a protocol sees a packet first, and shares it with the
 * others. The kernel does not promise that, and
 * test_downloads_do_not_stop_the_answers would fail if it changed.
 */
static int mark_packet(struct sk_buff *skb, struct net_device *device,
		       struct packet_type *handler, struct net_device *origin)
{
	if (!(device->flags & IFF_LOOPBACK) && all_zones_are_short(skb))
		skb->pfmemalloc = true;
	consume_skb(skb);
	return NET_RX_SUCCESS;
}

static struct packet_type handlers[] = {
	{ .type = cpu_to_be16(ETH_P_IP), .func = mark_packet },
	{ .type = cpu_to_be16(ETH_P_IPV6), .func = mark_packet },
};

void nm_reserves_protect(void)
{
	unsigned int i;

	/*
	 * The kernel patches its own code when the first socket that may use
	 * the reserves comes, and when the last goes. Without this, each
	 * attempt to connect during an outage would make it do both.
	 */
	static_branch_inc(&memalloc_socks_key);
	for (i = 0; i < ARRAY_SIZE(handlers); i++)
		dev_add_pack(&handlers[i]);
}

void nm_reserves_unprotect(void)
{
	unsigned int i;

	for (i = 0; i < ARRAY_SIZE(handlers); i++)
		__dev_remove_pack(&handlers[i]);
	synchronize_net();
	static_branch_dec(&memalloc_socks_key);
}
