/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Chooses a gateway for each connection that leaves the mesh, and keeps it to
 * that one. This stage follows the tables, for packets that they leave to the routes.
 */
#pragma once

#include "admit.h"
#include "execute.h"
#include "tunnel.h"

INLINE bool same_address(const struct address *a, const struct address *b)
{
	const __u64 *x = (const __u64 *)a, *y = (const __u64 *)b;

	return !((x[0] ^ y[0]) | (x[1] ^ y[1]));
}

INLINE bool stays_inside(const struct flow_key *key)
{
	struct inside_id id = {.bits = 8 * (sizeof(id) - sizeof(id.bits)), .eth_type = key->eth_type};

	COPY_AS(__u32, id.address, key->ip_dst, 0, 4);
	return bpf_map_lookup_elem(&inside, &id);
}

INLINE __u8 tcp_flags(struct hook h, struct packet *p)
{
	__u8 *tcp = HAS(p->arrival.layers, LAYER_TCP) ? bytes_at(h, p->run.l4, 14) : NULL;

	return tcp ? tcp[13] : 0;
}

INLINE bool is_first_fragment(struct hook h, struct packet *p)
{
	__u16 *ip = bytes_at(h, p->run.l3, 8);

	if (HAS(p->arrival.layers, LAYER_IPV6))
		return p->run.l4 && p->arrival.key.ipv6_exthdr == bpf_htons(EXT_FRAGMENT);
	return p->run.l4 && ip && ip[3] & bpf_htons(0x2000);
}

INLINE struct exit_rule *find_rule(const struct exits *state, const struct connection_id *id)
{
	__u32 first = (state->version & 1) * MAX_EXIT_RULES;

#pragma nounroll
	for (int i = 0; i < MAX_EXIT_RULES; i++) {
		struct exit_rule *rule = element(&exit_rules, first + i);
		__u64 difference;

		if (!rule)
			break;
		difference = rule->eth_type ^ id->eth_type;
		UNROLLED for (int w = 0; w < 4; w++)
			difference |= (((__u64 *)id)[w] & ((__u64 *)rule->masks)[w]) ^ ((__u64 *)rule->prefixes)[w];
		if (!difference)
			return rule;
	}
	return NULL;
}

/* Brings a connection up to date with the rules. Only a new one may take any gateway: NAT would break the others. */
INLINE void apply_rules(const struct exits *state, const struct connection_id *id, struct connection *c, bool is_new, bool transit)
{
	struct exit_rule *rule = find_rule(state, id);
	const struct address *choice;

	c->version = state->version;
	c->port = 0;
	if (transit) /* it may cease to pass this router, so no promise holds it */
		c->gateway = (struct address){};
	if (!rule || (transit && !rule->moves))
		return;
	choice = &rule->turns[rule->turn % EXIT_TURNS];
	rule->turn += is_new;
	if (is_new || rule->moves)
		c->gateway = *choice;
	if (same_address(&c->gateway, choice))
		c->port = rule->port;
}

INLINE struct connection *track(struct hook h, struct packet *p, const struct exits *state, const struct connection_id *id, bool transit)
{
	struct connection *c = bpf_map_lookup_elem(&connections, id), first = {};
	struct interface *out = element(&interfaces, p->arrival.ifindex);
	bool v6 = HAS(p->arrival.layers, LAYER_IPV6), is_new = false, is_unknown = !c;
	__u32 now = bpf_ktime_get_coarse_ns() >> LEASE_SHIFT;
	__u8 flags = tcp_flags(h, p);

	if (!c) {
		if (!out || admit_to_mesh(&p->arrival, out) != TO_TABLES)
			return NULL;
		is_new = id->proto == IPPROTO_TCP ? (flags & (TCP_SYN | TCP_ACK)) == TCP_SYN : now >= state->learning_until;
		first.gateway = is_new ? state->unruled[v6] : state->routed[v6];
		first.version = state->version - 1;
		first.last_used = now;
		bpf_map_update_elem(&connections, id, &first, BPF_NOEXIST);
		if (!(c = bpf_map_lookup_elem(&connections, id)))
			return NULL; /* the table is full */
	}
	FORGET_MEMORY();
	c->last_used = now;
	if (flags & (TCP_SYN | TCP_FIN | TCP_RST))
		c->state = flags & TCP_SYN ? CONNECTION_OPENING : CONNECTION_CLOSING;
	else if (c->state == CONNECTION_OPENING)
		c->state = CONNECTION_OPEN;
	if (c->version != state->version)
		apply_rules(state, id, c, is_new, transit);
	if (is_unknown)
		c->began_plain = same_address(&c->gateway, &state->routed[v6]);
	return c;
}

/*
 * Behind NAT, only a connection's own gateway can translate an error about it. A relay
 * has not seen which that is, and has the daemon send its errors to all the others too.
 */
INLINE struct connection *find_quoted(struct hook h, struct packet *p, struct connection_id *id)
{
	struct connection *c;

	read_quote(h, p, id);
	c = bpf_map_lookup_elem(&connections, id);
	if (!c && !h.skb->ingress_ifindex)
		punt(h, p, PUNT_ERROR, 0);
	return c;
}

INLINE bool needs_tunnel(const struct exits *state, const struct connection *c, bool v6)
{
	if (c->port)
		return true;
	if (c->began_plain && same_address(&c->gateway, &state->usual[v6]))
		return false;
	return !same_address(&c->gateway, &state->routed[v6]);
}

INLINE int depart(struct hook h)
{
	struct exits *state = element(&exits, 0);
	struct packet *p = element(&scratch, 0);
	struct connection_id id = {};
	struct gateway *gateway;
	struct connection *c;
	bool transit, bare;

	if (!state || !p)
		return pass(h);
	transit = p->arrival.origin == FROM_WIRE;
	bare = p->run.no_ethernet;
	parse(h, p, !bare); /* flows may have changed the packet */
	measure(h, p);
	p->run.no_ethernet = bare;
	p->arrival.ifindex = h.skb->ifindex;
	p->arrival.origin = FROM_KERNEL;
	p->plan.flags = is_probe(&p->arrival) * PLAN_PROBE;
	FORGET_MEMORY();
	if (!(p->arrival.layers & IP_LAYERS) || p->arrival.num_tags || (transit && !state->moves) || stays_inside(&p->arrival.key))
		return pass_unchanged(h, p);

	/* An uplink may share the interface, and policy rules may send some sources there. */
	if (!bare && neighbor_port(p->arrival.ifindex, p->arrival.key.eth_dst) == PORT_STRANGER)
		return pass_unchanged(h, p);
	copy_words(id.src, p->arrival.key.ip_src, 0, 4); /* and the destination */
	id.eth_type = p->arrival.key.eth_type;
	id.proto = p->arrival.key.ip_proto;
	id.src_port = p->arrival.key.l4_src;
	id.dst_port = p->arrival.key.l4_dst;
	c = is_icmp_error(&p->arrival) ? find_quoted(h, p, &id) : track(h, p, state, &id, transit);
	if (!c)
		return pass_unchanged(h, p);
	FORGET_MEMORY();
	if (is_first_fragment(h, p)) { /* the others have no ports */
		id.src_port = id.dst_port = 0;
		bpf_map_update_elem(&connections, &id, c, BPF_ANY);
	}
	gateway = bpf_map_lookup_elem(&gateways, &c->gateway);
	if (!gateway || !needs_tunnel(state, c, HAS(p->arrival.layers, LAYER_IPV6)))
		return pass_unchanged(h, p);
	/* Otherwise the source port tells connections apart, for the queues on the way. */
	p->op.value = c->port ?: bpf_htons(FIRST_HASHED_PORT | digest(0, &id, 0, WORDS(id)));
	FORGET_MEMORY();
	if (HAS(p->arrival.layers, LAYER_IPV4))
		return wrap(h, p, true, &c->gateway, gateway, p->op.value);
	return wrap(h, p, false, &c->gateway, gateway, p->op.value);
}
