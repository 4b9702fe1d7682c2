/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Outputs a packet, or a copy of it, to a port or by the kernel's routes. */
#pragma once

#include "meter.h"
#include "rewrite.h"
#include "route.h"

INLINE bool at_egress(struct packet *p)
{
	return p->info.origin >= FROM_KERNEL;
}

INLINE void count_sent(struct hook h, __u32 port, __u32 packets, __u32 extra_bytes)
{
	struct port_counter *counter = lookup_u32(&port_counters, port);

	if (counter)
		add_traffic(&counter->tx, packets, wire_length(h) + extra_bytes);
}

INLINE bool is_tagged(struct hook h, struct packet *p)
{
	return p->run.l3 != ETH_HLEN || wire_length(h) != frame_length(h);
}

/* Plans an OP_OUTPUT or OP_NORMAL. Returns false if the kernel has had its copy already, or cannot forward it. */
INLINE bool plan_hop(struct hook h, struct packet *p, const struct op *op, struct hop *hop)
{
	bool mesh = p->plan.flags & PLAN_MESH, ttl_done = op->flags & OUTPUT_TTL_DONE;
	struct port *port = op->code == OP_OUTPUT ? lookup_u32(&ports, op->value) : NULL;
	bool fits = port && (!mesh || largest_packet(h, p) <= port->mtu);

	hop->hint_port = 0;
	if (fits && !p->run.via_kernel) {
		copy_u16s(hop->macs, port->peer_mac, 2 * ETH_ALEN);
		hop->ifindex = port->ifindex;
		hop->port = op->value;
		hop->ttl_change = -(mesh && !ttl_done && !at_egress(p));
		return true;
	}
	/* The kernel does the whole routed hop, so undo the part that a flow has done. */
	copy_u16s(hop->macs, p->info.key.eth_dst, 2 * ETH_ALEN);
	hop->ifindex = hop->port = 0;
	hop->ttl_change = mesh && ttl_done && !at_egress(p);
	if (fits) {
		hop->hint_port = op->value;
		return !is_tagged(h, p);
	}
	if (at_egress(p)) { /* it has routed the packet already */
		hop->ifindex = p->info.ifindex;
		hop->port = neighbor_port(hop->ifindex, hop->macs);
	}
	return !p->run.sent_to_kernel++;
}

/* Applies hop to the packet, and leaves its inverse in hop. */
INLINE void swap_hop(struct hook h, struct packet *p, struct hop *hop)
{
	__u16 old[ETH_ALEN];

	if (hop->ttl_change)
		hop->ttl_change = -add_to_ttl(h, p, hop->ttl_change);
	if (!(p->plan.flags & PLAN_MESH))
		return;
	__u16 *macs = bytes_at(h, 0, 2 * ETH_ALEN);
	if (!macs)
		return;
	copy_u16s(old, macs, sizeof(old));
	copy_u16s(macs, hop->macs, sizeof(old));
	copy_u16s(hop->macs, old, sizeof(old));
}

INLINE void swap_source(struct hook h, __u16 *mac)
{
	__u16 old[3], *at = bytes_at(h, ETH_ALEN, ETH_ALEN);

	if (!at)
		return;
	copy_u16s(old, at, ETH_ALEN);
	copy_u16s(at, mac, ETH_ALEN);
	copy_u16s(mac, old, ETH_ALEN);
}

/* Sends a clone by the pending output. Only tc can clone. */
INLINE void send_copy(struct hook h, struct packet *p)
{
	struct hop *hop = &p->copy_hop;

	if (!plan_hop(h, p, &p->run.pending, hop))
		return;
	bool replace_source = !hop->ifindex && p->plan.flags & PLAN_GENERIC;
	copy_u16s(p->copy_source, REINJECTED_MAC, ETH_ALEN);
	BARRIER();
	swap_hop(h, p, hop);
	BARRIER();
	if (replace_source)
		swap_source(h, p->copy_source);
	BARRIER();
	count_sent(h, hop->port, p->run.segments, p->run.extra_bytes);
	BARRIER();

	if (p->run.via_kernel)
		write_hint(h.skb, hop->hint_port, p->plan.flags & PLAN_MAY_MARK);
	BARRIER();
	p->copying = true;
	h.skb->tc_index = TC_INDEX_CLASSIFIED;
	bpf_clone_redirect(h.skb, hop->ifindex ?: p->info.ifindex, hop->ifindex ? 0 : BPF_F_INGRESS);
	h.skb->tc_index = 0;
	p->copying = false;
	if (p->run.via_kernel)
		clear_hint(h.skb);
	BARRIER();

	if (replace_source)
		swap_source(h, p->copy_source);
	BARRIER();
	swap_hop(h, p, hop);
}

/* Plans the hop of a transit packet by the kernel's routes, if that leads back into the mesh. */
INLINE bool plan_route(struct hook h, struct packet *p, struct hop *hop)
{
	if (p->run.via_kernel || is_tagged(h, p))
		return false;
	const struct route *route = current_route(h, p);
	if (!route->port)
		return false;
	if (h.is_xdp && !(route->flags & PORT_XDP)) {
		push_tag(h, HANDOVER_TAG & ~HANDOVER_ROUTE); /* failing that, the kernel routes it */
		return false;
	}
	copy_u16s(hop->macs, route->macs, 2 * ETH_ALEN);
	hop->ifindex = route->ifindex;
	hop->port = route->port;
	hop->ttl_change = -1;
	return true;
}

/* Sends the packet itself by the pending output, and returns the hook's verdict. */
INLINE int send_last(struct hook h, struct packet *p)
{
	struct op *op = &p->run.pending;
	struct hop hop;

	if (op->code == OP_NORMAL && !(p->run.changed | p->run.sent_to_kernel) && !at_egress(p))
		hop.ifindex = hop.hint_port = 0; /* plain transit: there is nothing to undo */
	else if (op->code && plan_hop(h, p, op, &hop))
		swap_hop(h, p, &hop);
	else
		return drop(h);
	if (!hop.ifindex) {
		if (!(p->plan.flags & PLAN_MESH))
			return pass(h);
		if (op->flags & OUTPUT_LOCAL || !plan_route(h, p, &hop)) {
			if (!h.is_xdp && p->plan.flags & PLAN_STEERS)
				write_hint(h.skb, hop.hint_port, p->plan.flags & PLAN_MAY_MARK);
			return pass(h);
		}
		swap_hop(h, p, &hop);
	}
	if (!h.is_xdp && at_egress(p) && op->code == OP_NORMAL)
		next_stage(h, STAGE_GATEWAY);
	if (!(p->plan.flags & PLAN_PROBE))
		count_sent(h, hop.port, p->run.segments, p->run.extra_bytes);
	if (h.is_xdp)
		return hop.ifindex == p->info.ifindex ? XDP_TX : bpf_redirect(hop.ifindex, 0);
	if (at_egress(p) && hop.ifindex == p->info.ifindex)
		return pass(h);
	if (p->plan.flags & PLAN_MESH && !at_egress(p) && HAS(p->info.layers, LAYER_IPV4))
		set_priority(h.skb, p->info.key.ip_tos);
	h.skb->tc_index = TC_INDEX_CLASSIFIED;
	return bpf_redirect(hop.ifindex, 0);
}
