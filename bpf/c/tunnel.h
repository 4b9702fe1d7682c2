/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The tunnel to a gateway: an IP packet in a UDP packet of the same family.
 * It has no checksum, so GRO never merges two packets into one.
 */
#pragma once

#include "output.h"
#include "punt.h"
#include "gso.h"

#define OUTER_SIZE(v4) (((v4) ? 20 : 40) + UDP_HEADER)
#define OUTER_TTL 64

#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04
#define TCP_ACK 0x10
#define TCP_OPTION_MSS 0x0204 /* its kind and length */

/* Writes the outer headers but for their addresses, as 16-bit words. */
INLINE void write_outer(__u16 *outer, bool v4, __u8 tos, __u32 length, __be16 port)
{
	__u16 *udp = outer + (v4 ? 10 : 20);
	__u32 sum = 0;

	udp[0] = port;
	udp[1] = bpf_htons(TUNNEL_PORT);
	udp[2] = bpf_htons(length + UDP_HEADER);
	tos &= 0xfc; /* no ECN: decapsulation would not copy a congestion mark to the inner packet */
	if (!v4) {
		outer[0] = bpf_htons(0x6000 | tos << 4);
		outer[2] = udp[2];
		outer[3] = bpf_htons(IPPROTO_UDP << 8 | OUTER_TTL);
		return;
	}
	outer[0] = bpf_htons(0x4500 | tos);
	outer[1] = bpf_htons(length + OUTER_SIZE(true));
	outer[3] = bpf_htons(0x4000); /* don't fragment: the gateway decapsulates before reassembly */
	outer[4] = bpf_htons(OUTER_TTL << 8 | IPPROTO_UDP);
	UNROLLED for (int i = 0; i < 10; i++)
		sum += outer[i];
	sum = (sum & 0xffff) + (sum >> 16);
	outer[5] = ~(sum + (sum >> 16));
}

/*
 * Clamps a SYN's MSS to the tunnel's MTU. The replies are not tunnelled, but they cross the same
 * small-MTU links, and a relay that runs olsrd would send its "too big" to the wrong gateway.
 */
INLINE void clamp_mss(struct hook h, struct packet *p, __u16 mss)
{
	const __u32 header = 20;
	__be16 tcp[12], clamped = bpf_htons(mss);

	if (!HAS(p->info.layers, LAYER_TCP) || bpf_skb_load_bytes(h.skb, p->run.l4, tcp, sizeof(tcp)))
		return;
	if (!(bpf_ntohs(tcp[6]) & TCP_SYN) || 4 * (bpf_ntohs(tcp[6]) >> 12) <= header)
		return;
	if (tcp[10] != bpf_htons(TCP_OPTION_MSS) || bpf_ntohs(tcp[11]) <= mss) /* every common stack puts it first */
		return;
	bpf_skb_store_bytes(h.skb, p->run.l4 + header + 2, &clamped, sizeof(clamped), 0);
	bpf_l4_csum_replace(h.skb, p->run.l4 + p->run.l4_checksum, tcp[11], clamped, sizeof(clamped));
}

/* Encapsulates a parsed packet and sends it to a gateway. The outer packet passes the tables as the router's own. */
INLINE int encapsulate(struct hook h, struct packet *p, bool v4, const struct address *to, const struct gateway *gateway, __be16 port)
{
	__u64 family = v4 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;
	__u64 kind = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L4_UDP | family;
	__u16 outer[OUTER_SIZE(false) / 2] __attribute__((aligned(8))) = {};
	__u32 length = h.skb->len - p->run.l3;

	clamp_mss(h, p, gateway->mtu - (v4 ? 40 : 60));
	BARRIER();
	/* The kernel gives no room to another tunnel's packet whose inner checksum or segments are offloaded. */
	if (largest_packet(h, p) > gateway->mtu || bpf_skb_adjust_room(h.skb, OUTER_SIZE(v4), BPF_ADJ_ROOM_MAC, kind)) {
		p->gateway = *to;
		punt(h, p, PUNT_ENCAP, bpf_ntohs(port));
		return consume(h);
	}
	if (v4) {
		copy_u16s(outer + 6, &gateway->source, 4);
		copy_u16s(outer + 8, to, 4);
	} else {
		copy_u16s(outer + 4, &gateway->source, 16);
		copy_u16s(outer + 12, to, 16);
	}
	write_outer(outer, v4, p->info.key.ip_tos, length, port);
	if (bpf_skb_store_bytes(h.skb, p->run.l3, outer, OUTER_SIZE(v4), 0) ||
	    (p->run.no_ethernet && bpf_skb_change_head(h.skb, ETH_HLEN, 0))) /* the redirect takes it off again */
		return drop(h);
	h.skb->tc_index = TC_INDEX_ENCAPSULATED;
	return bpf_redirect_neigh(gateway->ifindex, NULL, 0, 0);
}

/* Hosts of a LAN or an uplink may share a mesh interface. What they send must reach the firewall unchanged. */
INLINE bool is_from_neighbor(struct __sk_buff *skb)
{
	__u16 source[ETH_ALEN / 2];

	return !bpf_skb_load_bytes(skb, ETH_ALEN, source, ETH_ALEN) && neighbor_port(skb->ifindex, source) != PORT_UNKNOWN_NEIGHBOR;
}

/* Strips the outer headers of a tunnel packet for this router. Reports whether it was one. */
INLINE bool decapsulate(struct __sk_buff *skb, bool has_ethernet)
{
	struct settings *s = lookup_u32(&settings, 0);
	bool v4 = skb->protocol == bpf_htons(ETH_P_IP);
	struct bypass_key local = {.eth_type = skb->protocol};
	struct prefix_id source = {.bits = 8 * (sizeof(source) - sizeof(source.bits)), .eth_type = skb->protocol};
	__u8 outer[OUTER_SIZE(false) + 2] __attribute__((aligned(8)));
	__u16 *words = (__u16 *)outer;

	if (!s || !s->decap || skb->vlan_present || (!v4 && skb->protocol != bpf_htons(ETH_P_IPV6)))
		return false;
	if (v4) {
		if (bpf_skb_load_bytes(skb, has_ethernet * ETH_HLEN, outer, OUTER_SIZE(true) + 2) || words[11] != bpf_htons(TUNNEL_PORT) ||
		    outer[0] != 0x45 || words[3] != bpf_htons(0x4000) || outer[9] != IPPROTO_UDP || words[13] || outer[28] >> 4 != 4)
			return false;
		copy_u16s(source.address, words + 6, 4);
		copy_u16s(local.address, words + 8, 4);
	} else {
		if (bpf_skb_load_bytes(skb, has_ethernet * ETH_HLEN, outer, OUTER_SIZE(false) + 2) || words[21] != bpf_htons(TUNNEL_PORT) ||
		    outer[6] != IPPROTO_UDP || words[23] || outer[48] >> 4 != 6)
			return false;
		copy_u16s(source.address, words + 4, 16);
		copy_u16s(local.address, words + 12, 16);
	}
	if (!bpf_map_lookup_elem(&tunnel_sources, &source)) /* a client's packet, which a neighbour has only relayed */
		return false;
	return is_mesh(skb->ifindex) && bpf_map_lookup_elem(&bypass, &local) && (!has_ethernet || is_from_neighbor(skb)) &&
	       !bpf_skb_adjust_room(skb, -OUTER_SIZE(v4), BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO);
}
