/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Selects a gateway for each connection that leaves the mesh, and pins the connection
 * to it. This stage follows the tables, for packets that they leave to the routes.
 */
#pragma once

#include "execute.h"
#include "preclassify.h"
#include "tunnel.h"

INLINE bool same_address(const struct address *a, const struct address *b)
{
	const __u64 *x = (const __u64 *)a, *y = (const __u64 *)b;

	return !((x[0] ^ y[0]) | (x[1] ^ y[1]));
}

INLINE bool is_mesh_destination(const struct flow_key *key)
{
	struct prefix_id id = {.bits = 8 * (sizeof(id) - sizeof(id.bits)), .eth_type = key->eth_type};

	COPY_AS(__u32, id.address, key->ip_dst, 0, 4);
	return bpf_map_lookup_elem(&mesh_prefixes, &id);
}

INLINE __u8 tcp_flags(struct hook h, struct packet *p)
{
	__u8 *tcp = HAS(p->info.layers, LAYER_TCP) ? bytes_at(h, p->run.l4, 14) : NULL;

	return tcp ? tcp[13] : 0;
}

INLINE bool is_first_fragment(struct hook h, struct packet *p)
{
	__u16 *ip = bytes_at(h, p->run.l3, 8);

	if (HAS(p->info.layers, LAYER_IPV6))
		return p->run.l4 && p->info.key.ipv6_exthdr == bpf_htons(EXT_FRAGMENT);
	return p->run.l4 && ip && ip[3] & bpf_htons(0x2000);
}

INLINE struct gateway_rule *find_rule(const struct gateway_config *config, const struct connection_id *id)
{
	__u32 first = (config->version & 1) * MAX_GATEWAY_RULES;

#pragma nounroll
	for (int i = 0; i < MAX_GATEWAY_RULES; i++) {
		struct gateway_rule *rule = lookup_u32(&gateway_rules, first + i);

		if (!rule)
			break;
		__u64 difference = rule->eth_type ^ id->eth_type;
		UNROLLED for (int w = 0; w < 4; w++)
			difference |= (((__u64 *)id)[w] & ((__u64 *)rule->masks)[w]) ^ ((__u64 *)rule->prefixes)[w];
		if (!difference)
			return rule;
	}
	return NULL;
}

/* Applies the current rules to a connection. An open one keeps its gateway unless the rule moves it, because NAT would break it. */
INLINE void apply_rules(const struct gateway_config *config, const struct connection_id *id, struct connection *c,
			bool is_new, bool transit)
{
	struct gateway_rule *rule = find_rule(config, id);

	c->version = config->version;
	c->port = 0;
	if (transit) /* it may cease to pass this router, so it is not pinned */
		c->gateway = (struct address){};
	if (!rule || (transit && !rule->moves))
		return;
	const struct address *choice = &rule->slots[rule->next_slot % GATEWAY_SLOTS];
	rule->next_slot += is_new;
	if (is_new || rule->moves)
		c->gateway = *choice;
	if (same_address(&c->gateway, choice))
		c->port = rule->port;
}

INLINE struct connection *track_connection(struct hook h, struct packet *p, const struct gateway_config *config,
					   const struct connection_id *id, bool transit)
{
	struct connection *c = bpf_map_lookup_elem(&connections, id);
	struct connection first = {};
	struct interface *out = lookup_u32(&interfaces, p->info.ifindex);
	bool v6 = HAS(p->info.layers, LAYER_IPV6);
	bool is_new = false, is_unknown = !c;
	__u32 now = bpf_ktime_get_coarse_ns() >> LEASE_SHIFT;
	__u8 flags = tcp_flags(h, p);

	if (!c) {
		if (!out || preclassify_mesh(&p->info, out) != TO_TABLES)
			return NULL;
		is_new = id->proto == IPPROTO_TCP ? (flags & (TCP_SYN | TCP_ACK)) == TCP_SYN : now >= config->learning_until;
		first.gateway = is_new ? config->unruled[v6] : config->routed[v6];
		first.version = config->version - 1;
		first.last_used = now;
		bpf_map_update_elem(&connections, id, &first, BPF_NOEXIST);
		c = bpf_map_lookup_elem(&connections, id);
		if (!c)
			return NULL; /* the table is full */
	}
	BARRIER();
	c->last_used = now;
	if (flags & (TCP_SYN | TCP_FIN | TCP_RST))
		c->state = flags & TCP_SYN ? CONNECTION_OPENING : CONNECTION_CLOSING;
	else if (c->state == CONNECTION_OPENING)
		c->state = CONNECTION_OPEN;
	if (c->version != config->version)
		apply_rules(config, id, c, is_new, transit);
	if (is_unknown)
		c->began_untunneled = same_address(&c->gateway, &config->routed[v6]);
	return c;
}

/*
 * Behind NAT, only a connection's own gateway can translate an error about it. A relay
 * does not know which that is, so the daemon copies its errors to all other gateways.
 */
INLINE struct connection *find_quoted_connection(struct hook h, struct packet *p, struct connection_id *id)
{
	parse_quoted_packet(h, p, id);
	struct connection *c = bpf_map_lookup_elem(&connections, id);
	if (!c && !h.skb->ingress_ifindex)
		punt(h, p, PUNT_ICMP_ERROR, 0);
	return c;
}

INLINE bool needs_tunnel(const struct gateway_config *config, const struct connection *c, bool v6)
{
	if (c->port)
		return true;
	if (c->began_untunneled && same_address(&c->gateway, &config->usual[v6]))
		return false;
	return !same_address(&c->gateway, &config->routed[v6]);
}

INLINE int select_gateway(struct hook h)
{
	struct gateway_config *config = lookup_u32(&gateway_config, 0);
	struct packet *p = lookup_u32(&scratch, 0);
	struct connection_id id = {};

	if (!config || !p)
		return pass(h);
	bool transit = p->info.origin == FROM_WIRE;
	bool is_l3 = p->run.no_ethernet;
	parse(h, p, !is_l3); /* flows may have changed the packet */
	count_segments(h, p);
	p->run.no_ethernet = is_l3;
	p->info.ifindex = h.skb->ifindex;
	p->info.origin = FROM_KERNEL;
	p->plan.flags = is_probe(&p->info) * PLAN_PROBE;
	BARRIER();
	if (!(p->info.layers & IP_LAYERS) || p->info.num_tags || (transit && !config->moves) || is_mesh_destination(&p->info.key))
		return pass_unchanged(h, p);

	copy_u64s(id.src, p->info.key.ip_src, 0, 4); /* and the destination */
	id.eth_type = p->info.key.eth_type;
	id.proto = p->info.key.ip_proto;
	id.src_port = p->info.key.l4_src;
	id.dst_port = p->info.key.l4_dst;
	/*
	 * An uplink may share the interface, and policy rules may send some sources there. But a known connection keeps its
	 * gateway even if the next hop is no neighbour, as after a crash: another gateway would reset it.
	 */
	if (!is_l3 && neighbor_port(p->info.ifindex, p->info.key.eth_dst) == PORT_UNKNOWN_NEIGHBOR &&
	    !bpf_map_lookup_elem(&connections, &id))
		return pass_unchanged(h, p);
	struct connection *c = is_icmp_error(&p->info) ? find_quoted_connection(h, p, &id) : track_connection(h, p, config, &id, transit);
	if (!c)
		return pass_unchanged(h, p);
	BARRIER();
	if (is_first_fragment(h, p)) { /* later fragments have no ports */
		id.src_port = id.dst_port = 0;
		bpf_map_update_elem(&connections, &id, c, BPF_ANY);
	}
	struct gateway *gateway = bpf_map_lookup_elem(&gateways, &c->gateway);
	if (!gateway || !needs_tunnel(config, c, HAS(p->info.layers, LAYER_IPV6)))
		return pass_unchanged(h, p);
	/* Unless a rule gives the source port, it is a hash, so that queues on the path can tell connections apart. */
	p->op.value = c->port ?: bpf_htons(FIRST_HASHED_PORT | digest(0, &id, 0, WORDS(id)));
	BARRIER();
	if (HAS(p->info.layers, LAYER_IPV4))
		return encapsulate(h, p, true, &c->gateway, gateway, p->op.value);
	return encapsulate(h, p, false, &c->gateway, gateway, p->op.value);
}
