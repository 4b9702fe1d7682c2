// SPDX-License-Identifier: MIT OR GPL-2.0-only
/*
 * The datapath's programs. A common packet is forwarded by its megaflow. Any other is parsed, and gets its
 * plan from the plan cache or from translate(). Then install() makes a megaflow of the plan, or execute() applies it.
 */
#include "execute.h"
#include "gateway.h"
#include "install.h"
#include "translate.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define XDP(ctx) ((struct hook){.is_xdp = true, .xdp = ctx})
#define TC(ctx) ((struct hook){.is_xdp = false, .skb = ctx})

#define MAX_HEADERS 160
#define PACKET_LOOPBACK 5

/*
 * A neighbour port sends LLDP to the neighbour's own address, so that no one
 * else receives it. Controllers expect it under the group address again.
 */
INLINE void restore_lldp_address(struct hook h, struct packet *p, __u32 ifindex)
{
	struct interface *in = lookup_u32(&interfaces, ifindex);
	__u16 *dst = bytes_at(h, 0, ETH_ALEN);

	if (!in || !dst || in->port != PORT_UNKNOWN_NEIGHBOR || !same_mac(dst, in->mac))
		return;
	dst[0] = bpf_htons(0x0180);
	dst[1] = bpf_htons(0xc200);
	dst[2] = bpf_htons(0x000e);
	copy_u16s(p->info.key.eth_dst, dst, ETH_ALEN);
}

/* How a packet has come to process_packet. */
struct arrival {
	__u32 ifindex;
	enum origin origin;
	bool has_ethernet;
	bool seen_in_xdp;
	bool common; /* it has missed the megaflow cache */
};

INLINE int process_packet(struct hook h, struct arrival in)
{
	struct settings *s = lookup_u32(&settings, 0);
	struct routing *r = lookup_u32(&routing, 0);
	struct packet *p = lookup_u32(&scratch, 0);
	__u32 now = bpf_ktime_get_coarse_ns() >> LEASE_SHIFT;

	if (!s || !r || !p)
		return pass(h);
	if (!parse(h, p, in.has_ethernet) && !h.is_xdp) {
		bpf_skb_pull_data(h.skb, h.skb->len < MAX_HEADERS ? h.skb->len : MAX_HEADERS);
		parse(h, p, in.has_ethernet);
	}
	/* Only tc decapsulates. A forged handover tag gets a real one on top, so that tc sees it as a plain VLAN tag. */
	if (h.is_xdp && ((p->info.tags[0] | HANDOVER_ROUTE) == HANDOVER_TAG || (s->decap && is_tunnel(&p->info))))
		return push_tag(h, HANDOVER_TAG) ? XDP_DROP : XDP_PASS;
	if (now >= s->lease_end)
		return pass(h);
	count_segments(h, p);
	if (in.has_ethernet && in.origin == FROM_WIRE && p->info.key.eth_type == bpf_htons(ETH_P_LLDP))
		restore_lldp_address(h, p, in.ifindex);
	p->run.no_ethernet = !in.has_ethernet;
	p->run.common = in.common;
	p->run.check_overdue = now >= s->check_end;
	p->info.ifindex = in.ifindex;
	p->info.origin = in.origin;
	p->generation = s->generation;
	p->routing = *r;
	if (!in.seen_in_xdp && now < s->talkers_end)
		count_talker(p);
	BARRIER();
	clear_unused_fields(&p->info, s, &p->routing);
	BARRIER();
	if (cache_lookup(p))
		return apply_plan(h, p);
	p->xlate.state.calls = 0;
	return next_stage(h, STAGE_TRANSLATE);
}

INLINE int receive_frame(struct hook h, __u32 ifindex)
{
	int verdict = forward_by_megaflow(h, ifindex);

	if (verdict != NOT_COMMON && verdict != MEGAFLOW_MISS)
		return verdict;
	return process_packet(h, (struct arrival){ifindex, FROM_WIRE, .has_ethernet = true, .common = verdict == MEGAFLOW_MISS});
}

/* Reports whether the packet has already passed the tables, and clears that flag. */
INLINE bool clear_classified(struct __sk_buff *skb)
{
	if (skb->tc_index != TC_INDEX_CLASSIFIED)
		return false;
	skb->tc_index = 0;
	return true;
}

/* Counts a frame that leaves without passing the tables here. It is not parsed, so GSO headers count once. */
INLINE int count_and_pass(struct hook h, struct interface *out, bool has_ethernet)
{
	__u32 port = out->port;

	if (port == PORT_UNKNOWN_NEIGHBOR) {
		if (frame_is_probe(h, has_ethernet))
			return pass(h);
		__u16 no_mac[3] = {};
		void *mac = has_ethernet ? bytes_at(h, 0, ETH_ALEN) : no_mac;
		if (mac)
			port = neighbor_port(h.skb->ifindex, mac);
	}
	count_sent(h, port, h.skb->gso_segs ?: 1, 0);
	return pass(h);
}

/* For a packet that has already passed the tables: selects its gateway, if that stage is loaded, and otherwise passes it. */
INLINE int select_gateway_or_pass(struct hook h, struct packet *p, struct interface *out, enum origin origin, bool has_ethernet)
{
	struct settings *s = lookup_u32(&settings, 0);

	if (!s || bpf_ktime_get_coarse_ns() >> LEASE_SHIFT >= s->lease_end)
		return count_and_pass(h, out, has_ethernet);
	p->info.origin = origin;
	p->run.no_ethernet = !has_ethernet;
	next_stage(h, STAGE_GATEWAY);
	return count_and_pass(h, out, has_ethernet);
}

/* Redirects a frame from the daemon to ingress, so that the kernel receives it. */
INLINE int reinject(struct __sk_buff *skb)
{
	struct settings *s = lookup_u32(&settings, 0);
	__u32 port = skb->mark == MARK_RECEIVE ? 0 : skb->mark & PORT_MASK;

	skb->mark = 0;
	write_hint(skb, port, s && s->may_mark);
	skb->tc_index = TC_INDEX_CLASSIFIED;
	return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
}

INLINE int egress(struct __sk_buff *skb, bool has_ethernet)
{
	enum origin origin = skb->ingress_ifindex ? FROM_KERNEL : FROM_ROUTER;

	if (clear_classified(skb))
		return TC_ACT_UNSPEC;
	if (skb->mark == MARK_RECEIVE || (skb->mark & ~PORT_MASK) == MARK_RECEIVE_FOR)
		return reinject(skb);
	struct interface *out = lookup_u32(&interfaces, skb->ifindex);
	if (!out)
		return TC_ACT_UNSPEC;
	struct packet *p = lookup_u32(&scratch, 0);
	if (!p)
		return TC_ACT_UNSPEC;
	if (skb->mark == MARK_TRANSMIT) {
		skb->mark = 0;
		return count_and_pass(TC(skb), out, has_ethernet);
	}
	if (skb->mark == MARK_SELECT_GATEWAY) {
		skb->mark = 0;
		return select_gateway_or_pass(TC(skb), p, out, FROM_KERNEL, has_ethernet);
	}
	if (out->port != PORT_UNKNOWN_NEIGHBOR || p->copying)
		return count_and_pass(TC(skb), out, has_ethernet);
	if (skb->tc_index == TC_INDEX_ENCAPSULATED) {
		skb->tc_index = 0;
		origin = FROM_ROUTER;
	} else if (skb->ingress_ifindex && is_mesh(skb->ingress_ifindex)) {
		if (apply_hint(TC(skb), has_ethernet))
			return count_and_pass(TC(skb), out, has_ethernet);
		return select_gateway_or_pass(TC(skb), p, out, FROM_WIRE, has_ethernet);
	}
	return process_packet(TC(skb), (struct arrival){skb->ifindex, origin, has_ethernet});
}

/* Lets the daemon see whether a hook really gets the interface's packets. The router's own broadcasts come back in tc only. */
INLINE void count_arrival(struct hook h, __u32 ifindex)
{
	struct arrivals *counts = lookup_u32(&arrivals, ifindex % ARRIVAL_SLOTS);

	if (counts && h.is_xdp)
		counts->in_xdp++;
	else if (counts && h.skb->pkt_type != PACKET_LOOPBACK)
		counts->in_tc++;
}

SEC("xdp") int xdp_ingress(struct xdp_md *ctx)
{
	count_arrival(XDP(ctx), ctx->ingress_ifindex);
	return receive_frame(XDP(ctx), ctx->ingress_ifindex);
}

SEC("tc") int tc_ingress(struct __sk_buff *skb)
{
	if (clear_classified(skb))
		return TC_ACT_UNSPEC;
	count_arrival(TC(skb), skb->ifindex);
	decapsulate(skb, true);
	return receive_frame(TC(skb), skb->ifindex);
}

/* Runs after XDP, and takes only the packets that XDP hands over. */
SEC("tc") int tc_handover(struct __sk_buff *skb)
{
	__u32 tag = bpf_ntohs(skb->vlan_proto) << 16 | skb->vlan_tci;

	if (clear_classified(skb))
		return TC_ACT_UNSPEC;
	count_arrival(TC(skb), skb->ifindex);
	if (!skb->vlan_present || (tag | HANDOVER_ROUTE) != HANDOVER_TAG || bpf_skb_vlan_pop(skb))
		return TC_ACT_UNSPEC;
	struct arrival in = {skb->ifindex, tag == HANDOVER_TAG ? FROM_WIRE : FROM_XDP_ROUTE, .has_ethernet = true};
	in.seen_in_xdp = !decapsulate(skb, true); /* of a tunnel packet, XDP has seen only the outer headers */
	return process_packet(TC(skb), in);
}

SEC("tc") int tc_egress(struct __sk_buff *skb)
{
	return egress(skb, true);
}

SEC("tc") int l3_ingress(struct __sk_buff *skb)
{
	count_arrival(TC(skb), skb->ifindex);
	decapsulate(skb, false);
	return process_packet(TC(skb), (struct arrival){skb->ifindex, FROM_WIRE});
}

SEC("tc") int l3_egress(struct __sk_buff *skb)
{
	return egress(skb, false);
}

SEC("xdp") int xdp_translate(struct xdp_md *ctx)
{
	return translate(XDP(ctx));
}

SEC("tc") int tc_translate(struct __sk_buff *skb)
{
	return translate(TC(skb));
}

SEC("xdp") int xdp_install(struct xdp_md *ctx)
{
	return install(XDP(ctx));
}

SEC("tc") int tc_install(struct __sk_buff *skb)
{
	return install(TC(skb));
}

SEC("xdp") int xdp_execute(struct xdp_md *ctx)
{
	return execute(XDP(ctx));
}

SEC("tc") int tc_execute(struct __sk_buff *skb)
{
	return execute(TC(skb));
}

SEC("tc") int tc_gateway(struct __sk_buff *skb)
{
	return select_gateway(TC(skb));
}

/* Never attached: the daemon runs it to pass a slow-path packet through a meter. */
SEC("tc") int police_slow(struct __sk_buff *skb)
{
	__u32 request[2]; /* the meter and the packet's size */

	if (bpf_skb_load_bytes(skb, ETH_HLEN, request, sizeof(request)))
		return NO_BAND;
	struct meter *meter = lookup_u32(&meters, request[0]);
	if (!meter)
		return NO_BAND;
	return police(meter, 1, request[1]);
}

/* Puts the enums into the object's BTF, from which the Go bindings are generated. */
struct shared_enums {
	enum limit limit;
	enum op_code op_code;
	enum op_flag op_flag;
	enum port_flag port_flag;
	enum transit transit;
	enum origin origin;
	enum punt_kind punt_kind;
	enum mark mark;
	enum event event;
	enum stage stage;
	enum connection_state connection_state;
} *const shared_enums __attribute__((unused));
