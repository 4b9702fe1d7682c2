/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Decides whether a packet meets the tables at all, as flowtable.Guard does. */
#pragma once

#include "icmp.h"
#include "transit.h"

#define ETH_P_BDDP 0x8942
#define UDP_OLSR 698
#define UDP_ECHO 3785

enum admission {
	TO_TABLES,
	TO_ROUTES, /* past the tables, but still in the fast path */
	TO_KERNEL,
	TO_NOWHERE,
};

INLINE bool guarded(const struct flow_key *key, const void *address, __be16 port)
{
	struct guard_id id = {.eth_type = key->eth_type, .port = port};

	copy_words(id.address, address, 0, 2);
	return bpf_map_lookup_elem(&guards, &id);
}

INLINE bool link_scoped(const struct arrival *a)
{
	__u32 top = bpf_ntohl(*(__be32 *)a->key.ip_dst);

	if (HAS(a->layers, LAYER_IPV4))
		return top == 0xffffffff || top >> 8 == 0xe00000;
	return top >> 22 == 0xfe80 >> 6 || (top >> 16 & 0xff0f) == 0xff02;
}

INLINE bool multicast(const struct arrival *a)
{
	return is_multicast_address(a, a->key.ip_dst);
}

INLINE bool is_tunnel(const struct arrival *a)
{
	return HAS(a->layers, LAYER_UDP) && a->key.l4_dst == bpf_htons(TUNNEL_PORT);
}

INLINE bool is_probe(const struct arrival *a)
{
	return HAS(a->layers, LAYER_UDP) && a->key.l4_dst == bpf_htons(UDP_ECHO);
}

/* The same for a frame that has not been parsed. */
INLINE bool frame_is_probe(struct hook h)
{
	__u8 *frame = bytes_at(h, 0, ETH_HLEN + 20), *ip;
	__be16 *ports = NULL;

	if (!frame)
		return false;
	ip = frame + ETH_HLEN;
	if (((__be16 *)frame)[6] == bpf_htons(ETH_P_IP) && ip[9] == IPPROTO_UDP && !(((__be16 *)ip)[3] & bpf_htons(0x1fff)))
		ports = bytes_at(h, ETH_HLEN + 4 * (ip[0] & 0xf), 4);
	else if (((__be16 *)frame)[6] == bpf_htons(ETH_P_IPV6) && ip[6] == IPPROTO_UDP)
		ports = bytes_at(h, ETH_HLEN + 40, 4);
	return ports && ports[1] == bpf_htons(UDP_ECHO);
}

INLINE enum admission admit_to_mesh(const struct arrival *a, const struct interface *in)
{
	const struct flow_key *key = &a->key;
	__u16 type = bpf_ntohs(key->eth_type);

	if (a->num_tags)
		return TO_KERNEL;
	if (a->origin == FROM_WIRE && !(key->eth_dst[0] & 1) && !same_mac(key->eth_dst, in->mac))
		return TO_KERNEL; /* overheard */
	if (type == ETH_P_LLDP || type == ETH_P_BDDP)
		return TO_TABLES;
	if ((type != ETH_P_IP && type != ETH_P_IPV6 && type != ETH_P_MPLS_UC) || key->eth_dst[0] & 1)
		return TO_KERNEL;
	if (!(a->layers & IP_LAYERS))
		return TO_TABLES;
	if (link_scoped(a) || guarded(key, key->ip_dst, 0))
		return TO_KERNEL;
	if (is_probe(a) || (HAS(a->layers, LAYER_UDP) && key->l4_dst == bpf_htons(UDP_OLSR)))
		return TO_ROUTES;
	if (HAS(a->layers, LAYER_ICMPV6) && bpf_ntohs(key->l4_src) >= 133 && bpf_ntohs(key->l4_src) <= 137)
		return TO_KERNEL;
	if (HAS(a->layers, LAYER_TCP) && ((key->l4_src && guarded(key, key->ip_src, key->l4_src)) ||
					  guarded(key, key->ip_dst, key->l4_dst)))
		return TO_ROUTES;
	return TO_TABLES;
}

/* Returns the flags of the plan that say whether a packet from the mesh may skip the kernel. */
INLINE __u16 transit_flags(struct packet *p, const struct interface *in)
{
	const struct arrival *a = &p->arrival;
	struct settings *s = element(&settings, 0);
	__u16 flags;

	if (!s || !(a->layers & IP_LAYERS))
		return 0;
	flags = s->may_mark ? PLAN_MAY_MARK : 0;
	if (s->transit == TRANSIT_NEIGHBORS) /* a stranger may be a host of a LAN that shares the interface */
		return flags | (p->plan.in_port == PORT_STRANGER ? PLAN_KERNEL : PLAN_NEIGHBORS);
	if (s->transit != TRANSIT_CHECKED)
		return 0;
	if (in->flags & PORT_KERNEL || may_be_martian(a, a->key.ip_src) || guarded(&a->key, a->key.ip_src, 0))
		return flags | PLAN_KERNEL;
	/* The kernel cannot stand in for the branches of a multicast tree, so they go on while the daemon restarts. */
	return multicast(a) ? flags : flags | PLAN_CHECKED | (s->tracked ? PLAN_TRACKED : 0);
}

/* Also finds the packet's in_port, and says in the plan where it came from. */
INLINE enum admission admit(struct packet *p)
{
	const struct arrival *a = &p->arrival;
	struct interface *in = element(&interfaces, a->ifindex);
	enum admission verdict = TO_TABLES;
	struct port *port;

	if (!in)
		return TO_KERNEL;
	p->t.zone = a->origin == FROM_KERNEL ? in->zone : 0;
	if (in->flags & PORT_GENERIC) {
		if (a->origin == FROM_WIRE && same_mac(a->key.eth_src, REINJECTED_MAC))
			return TO_KERNEL;
		p->plan.flags |= PLAN_GENERIC;
	}
	if (in->port == PORT_STRANGER) {
		p->plan.flags |= is_probe(a) ? PLAN_MESH | PLAN_PROBE : PLAN_MESH;
		if (a->origin == FROM_XDP_ROUTE)
			return TO_ROUTES;
		if (a->origin == FROM_WIRE) {
			p->plan.in_port = neighbor_port(a->ifindex, a->key.eth_src);
			p->plan.flags |= transit_flags(p, in);
		}
		FORGET_MEMORY();
		verdict = admit_to_mesh(a, in);
	} else {
		p->plan.in_port = in->port;
	}
	port = element(&ports, p->plan.in_port);
	return verdict == TO_TABLES && port && port->flags & PORT_DEAF ? TO_NOWHERE : verdict;
}
