/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Decides whether a packet enters the tables or bypasses them, as flowtable.Bypass does. */
#pragma once

#include "icmp.h"
#include "transit.h"

#define ETH_P_BDDP 0x8942
#define UDP_OLSR 698
#define UDP_ECHO 3785 /* BFD echo, which link probes use */

enum destination {
	TO_TABLES,
	TO_ROUTES, /* bypassing the tables, but still in the fast path */
	TO_KERNEL,
	TO_DROP,
};

INLINE bool is_bypassed(const struct flow_key *key, const void *address, __be16 port)
{
	struct bypass_key id = {.eth_type = key->eth_type, .port = port};

	copy_u64s(id.address, address, 0, 2);
	return bpf_map_lookup_elem(&bypass, &id);
}

INLINE bool is_link_scoped(const struct packet_info *info)
{
	__u32 top = bpf_ntohl(*(__be32 *)info->key.ip_dst);

	if (HAS(info->layers, LAYER_IPV4))
		return top == 0xffffffff || top >> 8 == 0xe00000;
	return top >> 22 == 0xfe80 >> 6 || (top >> 16 & 0xff0f) == 0xff02;
}

INLINE bool is_multicast(const struct packet_info *info)
{
	const __u8 *dst = info->key.ip_dst;

	return (HAS(info->layers, LAYER_IPV4) && dst[0] >> 4 == 0xe) || (HAS(info->layers, LAYER_IPV6) && dst[0] == 0xff);
}

INLINE bool is_tunnel(const struct packet_info *info)
{
	return HAS(info->layers, LAYER_UDP) && info->key.l4_dst == bpf_htons(TUNNEL_PORT);
}

INLINE bool is_probe(const struct packet_info *info)
{
	return HAS(info->layers, LAYER_UDP) && info->key.l4_dst == bpf_htons(UDP_ECHO);
}

/* The same for a frame that has not been parsed. */
INLINE bool frame_is_probe(struct hook h, bool has_ethernet)
{
	__u32 l3 = has_ethernet * ETH_HLEN;
	__u8 *frame = bytes_at(h, 0, l3 + 20);
	__be16 *ports = NULL;

	if (!frame)
		return false;
	__u8 *ip = frame + l3;
	__be16 type = has_ethernet ? ((__be16 *)frame)[6] : h.skb->protocol;
	if (type == bpf_htons(ETH_P_IP) && ip[9] == IPPROTO_UDP && !(((__be16 *)ip)[3] & bpf_htons(0x1fff)))
		ports = bytes_at(h, l3 + 4 * (ip[0] & 0xf), 4);
	else if (type == bpf_htons(ETH_P_IPV6) && ip[6] == IPPROTO_UDP)
		ports = bytes_at(h, l3 + 40, 4);
	return ports && ports[1] == bpf_htons(UDP_ECHO);
}

INLINE enum destination preclassify_mesh(const struct packet_info *info, const struct interface *in)
{
	const struct flow_key *key = &info->key;
	__u16 type = bpf_ntohs(key->eth_type);

	if (info->num_tags)
		return TO_KERNEL;
	if (info->origin == FROM_WIRE && !(key->eth_dst[0] & 1) && !same_mac(key->eth_dst, in->mac))
		return TO_KERNEL; /* addressed to another station */
	if (type == ETH_P_LLDP || type == ETH_P_BDDP)
		return TO_TABLES;
	if ((type != ETH_P_IP && type != ETH_P_IPV6 && type != ETH_P_MPLS_UC) || key->eth_dst[0] & 1)
		return TO_KERNEL;
	if (!(info->layers & IP_LAYERS))
		return TO_TABLES;
	if (is_link_scoped(info) || is_bypassed(key, key->ip_dst, 0))
		return TO_KERNEL;
	if (is_probe(info) || (HAS(info->layers, LAYER_UDP) && key->l4_dst == bpf_htons(UDP_OLSR)))
		return TO_ROUTES;
	if (HAS(info->layers, LAYER_ICMPV6) && bpf_ntohs(key->l4_src) >= 133 && bpf_ntohs(key->l4_src) <= 137) /* neighbour discovery */
		return TO_KERNEL;
	if (HAS(info->layers, LAYER_TCP) && /* a controller's connection */
	    ((key->l4_src && is_bypassed(key, key->ip_src, key->l4_src)) || is_bypassed(key, key->ip_dst, key->l4_dst)))
		return TO_ROUTES;
	return TO_TABLES;
}

/* Returns the flags of the plan that say whether a packet from the mesh may skip the kernel. */
INLINE __u16 transit_flags(struct packet *p, const struct interface *in)
{
	const struct packet_info *info = &p->info;
	struct settings *s = lookup_u32(&settings, 0);

	if (!s || !(info->layers & IP_LAYERS))
		return 0;
	__u16 flags = s->may_mark ? PLAN_MAY_MARK : 0;
	if (s->transit == TRANSIT_NEIGHBORS) /* an unknown neighbour may be a host of a LAN that shares the interface */
		return flags | (p->plan.in_port == PORT_UNKNOWN_NEIGHBOR ? PLAN_KERNEL : PLAN_NEIGHBORS);
	if (s->transit != TRANSIT_CHECKED)
		return 0;
	if (in->flags & PORT_KERNEL || may_be_martian(info, info->key.ip_src) || is_bypassed(&info->key, info->key.ip_src, 0))
		return flags | PLAN_KERNEL;
	/* The kernel cannot replace the branches of a multicast tree, so they stay fast while the daemon restarts. */
	return is_multicast(info) ? flags : flags | PLAN_CHECKED | (s->tracked ? PLAN_TRACKED : 0);
}

/* Returns where the packet goes first. Also sets the plan's in_port and the flags that depend on the interface. */
INLINE enum destination preclassify(struct packet *p)
{
	const struct packet_info *info = &p->info;
	struct interface *in = lookup_u32(&interfaces, info->ifindex);
	enum destination verdict = TO_TABLES;

	if (!in)
		return TO_KERNEL;
	p->xlate.zone = info->origin == FROM_KERNEL ? in->zone : 0;
	if (in->flags & PORT_GENERIC) {
		if (info->origin == FROM_WIRE && same_mac(info->key.eth_src, REINJECTED_MAC))
			return TO_KERNEL;
		p->plan.flags |= PLAN_GENERIC;
	}
	if (in->port == PORT_UNKNOWN_NEIGHBOR) {
		p->plan.flags |= is_probe(info) ? PLAN_MESH | PLAN_PROBE : PLAN_MESH;
		if (info->origin == FROM_XDP_ROUTE)
			return TO_ROUTES;
		if (info->origin == FROM_WIRE) {
			p->plan.in_port = neighbor_port(info->ifindex, info->key.eth_src);
			p->plan.flags |= transit_flags(p, in);
		}
		BARRIER();
		verdict = preclassify_mesh(info, in);
	} else {
		p->plan.in_port = in->port;
	}
	struct port *port = lookup_u32(&ports, p->plan.in_port);
	return verdict == TO_TABLES && port && port->flags & PORT_NO_RECV ? TO_DROP : verdict;
}
