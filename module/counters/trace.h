/* SPDX-License-Identifier: GPL-2.0 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM netmalloc

#if !defined(NM_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define NM_TRACE_H

#include <linux/tracepoint.h>

/* clang-format off */
/* A fault has ended. */
TRACE_EVENT(netmalloc_fault,
	TP_PROTO(unsigned long address, u64 wait_ns, u32 flags),
	TP_ARGS(address, wait_ns, flags),
	TP_STRUCT__entry(
		__field(unsigned long, address)
		__field(u64, wait_ns)
		__field(u32, flags)
	),
	TP_fast_assign(
		__entry->address = address;
		__entry->wait_ns = wait_ns;
		__entry->flags = flags;
	),
	TP_printk("address=%#lx wait_ns=%llu flags=%#x", __entry->address,
		  __entry->wait_ns, __entry->flags)
);

/* A read from the store has ended. */
TRACE_EVENT(netmalloc_fetch,
	TP_PROTO(unsigned long address, u32 pages, bool demand, int error),
	TP_ARGS(address, pages, demand, error),
	TP_STRUCT__entry(
		__field(unsigned long, address)
		__field(u32, pages)
		__field(bool, demand)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->address = address;
		__entry->pages = pages;
		__entry->demand = demand;
		__entry->error = error;
	),
	TP_printk("address=%#lx pages=%u demand=%d error=%d", __entry->address,
		  __entry->pages, __entry->demand, __entry->error)
);

/* A page has been unmapped in order to leave the window. */
TRACE_EVENT(netmalloc_evict,
	TP_PROTO(unsigned long address, bool dirty),
	TP_ARGS(address, dirty),
	TP_STRUCT__entry(
		__field(unsigned long, address)
		__field(bool, dirty)
	),
	TP_fast_assign(
		__entry->address = address;
		__entry->dirty = dirty;
	),
	TP_printk("address=%#lx dirty=%d", __entry->address, __entry->dirty)
);

/* A busy pager reports its compressed pool ten times a second. */
TRACE_EVENT(netmalloc_pool,
	TP_PROTO(unsigned long size, unsigned long pages, unsigned long limit),
	TP_ARGS(size, pages, limit),
	TP_STRUCT__entry(
		__field(unsigned long, size)
		__field(unsigned long, pages)
		__field(unsigned long, limit)
	),
	TP_fast_assign(
		__entry->size = size;
		__entry->pages = pages;
		__entry->limit = limit;
	),
	TP_printk("size=%lu pages=%lu limit=%lu", __entry->size,
		  __entry->pages, __entry->limit)
);

/* An attempt to connect again has ended. */
TRACE_EVENT(netmalloc_reconnect,
	TP_PROTO(int channel, unsigned int server, int error),
	TP_ARGS(channel, server, error),
	TP_STRUCT__entry(
		__field(int, channel)
		__field(unsigned int, server)
		__field(int, error)
	),
	TP_fast_assign(
		__entry->channel = channel;
		__entry->server = server;
		__entry->error = error;
	),
	TP_printk("channel=%d server=%u error=%d", __entry->channel,
		  __entry->server, __entry->error)
);
/* clang-format on */

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH counters
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
