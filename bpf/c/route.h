/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Asks the kernel for the route of a transit packet, and keeps the answer beside the packet's plan. */
#pragma once

#include "transit.h"

#define AF_INET 2
#define AF_INET6 10

INLINE __u32 largest_packet(struct hook h, struct packet *p)
{
	return p->run.segment_size ?: frame_length(h) - p->run.l3;
}

/* Looks up the packet, or its reply, in the kernel's FIB and policy rules, as if it had come in by ifindex. */
INLINE long fib_lookup(struct hook h, struct packet *p, struct bpf_fib_lookup *fib, __u32 ifindex, bool reply)
{
	*fib = (struct bpf_fib_lookup){.ifindex = ifindex, .l4_protocol = p->info.key.ip_proto};
	fib->tot_len = reply ? 1 : largest_packet(h, p);
	bool has_ports = p->info.layers & (1 << LAYER_TCP | 1 << LAYER_UDP | 1 << LAYER_SCTP);
	__be16 *ports = has_ports ? bytes_at(h, p->run.l4, 4) : NULL;
	if (ports) {
		fib->sport = ports[reply];
		fib->dport = ports[!reply];
	}
	if (HAS(p->info.layers, LAYER_IPV4)) {
		__u8 *ip = bytes_at(h, ETH_HLEN, 20);
		if (!ip || ip[8] <= 1)
			return BPF_FIB_LKUP_RET_NOT_FWDED;
		fib->family = AF_INET;
		fib->tos = ip[1];
		fib->ipv4_src = ((__be32 *)ip)[3 + reply];
		fib->ipv4_dst = ((__be32 *)ip)[4 - reply];
	} else {
		__u8 *ip = HAS(p->info.layers, LAYER_IPV6) ? bytes_at(h, ETH_HLEN, 40) : NULL;
		if (!ip || ip[7] <= 1)
			return BPF_FIB_LKUP_RET_NOT_FWDED;
		fib->family = AF_INET6;
		fib->flowinfo = *(__be32 *)ip & bpf_htonl(0x0fffffff);
		COPY_AS(__be32, fib->ipv6_src, ip + 8 + 16 * reply, 0, 4);
		COPY_AS(__be32, fib->ipv6_dst, ip + 24 - 16 * reply, 0, 4);
	}
	return bpf_fib_lookup(h.skb, fib, sizeof(*fib), 0);
}

/* Returns an interface on which transit may be fast, or NULL. */
INLINE struct interface *fast_interface(__u32 ifindex)
{
	struct interface *i = lookup_u32(&interfaces, ifindex);

	return i && i->port == PORT_UNKNOWN_NEIGHBOR && !(i->flags & (PORT_L3 | PORT_KERNEL)) ? i : NULL;
}

/* Connection tracking must see a packet whose reply it will see, as when that leaves by an uplink. */
INLINE bool reply_is_tracked(struct hook h, struct packet *p, struct bpf_fib_lookup *fib, __u32 ifindex)
{
	long result = fib_lookup(h, p, fib, ifindex, true);

	return (result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH) && !fast_interface(fib->ifindex);
}

INLINE void find_route(struct hook h, struct packet *p, struct route *route)
{
	struct bpf_fib_lookup fib;

	*route = (struct route){.size = ANY_SIZE};
	if (may_be_martian(&p->info, p->info.key.ip_dst)) /* a default route would match it */
		return;
	long result = fib_lookup(h, p, &fib, p->info.ifindex, false);
	if (result == BPF_FIB_LKUP_RET_FRAG_NEEDED) /* the next packet may be smaller */
		route->size = 0;
	if (result != BPF_FIB_LKUP_RET_SUCCESS)
		return;
	struct interface *out = fast_interface(fib.ifindex);
	if (!out)
		return;
	__u32 port = neighbor_port(fib.ifindex, fib.dmac);
	if (port == PORT_UNKNOWN_NEIGHBOR && p->plan.flags & PLAN_NEIGHBORS)
		return;
	copy_u16s(route->macs, fib.dmac, ETH_ALEN);
	copy_u16s(route->macs + 3, fib.smac, ETH_ALEN);
	route->ifindex = fib.ifindex;
	route->port = port;
	route->flags = out->flags;
	route->size = largest_packet(h, p);
	if (p->plan.flags & PLAN_TRACKED && reply_is_tracked(h, p, &fib, route->ifindex))
		route->port = 0;
}

/*
 * The kernel does not tell BPF when routes change. The daemon does, and then a lookup is repeated
 * only for changes that raise no event. Without the daemon, a lookup is kept just briefly.
 */
#define WATCHED_ROUTE_NS 1000000000
#define UNWATCHED_ROUTE_NS 10000000

INLINE const struct route *current_route(struct hook h, struct packet *p)
{
	struct cache_entry *entry = p->run.cached && !p->run.changed ? lookup_u32(&cache, p->cache_slot) : NULL;
	struct route *route = &p->route;
	__u64 now = bpf_ktime_get_coarse_ns();

	if (entry) {
		BARRIER_VAR(entry);
		route = &entry->route;
		if (now < route->valid_until_ns && route->generation == p->routing.generation && largest_packet(h, p) <= route->size)
			return route;
	}
	find_route(h, p, route);
	route->generation = p->routing.generation;
	route->valid_until_ns = now + (p->routing.generation && !p->run.check_overdue ? WATCHED_ROUTE_NS : UNWATCHED_ROUTE_NS);
	return route;
}
