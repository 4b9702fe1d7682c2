/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Super-packets: one skb that GRO has made of several packets, or that GSO will cut into several. */
#pragma once

#include "parse.h"

#define VXLAN_HEADER 8 /* also Geneve's, without options */

/* Returns where the packet within a tunnel would begin, or 0. */
INLINE __u32 inner_offset(struct hook h, struct packet *p)
{
	__u32 at = p->run.l3 + (HAS(p->info.layers, LAYER_IPV4) ? 20 : 40);
	__u8 proto = p->info.key.ip_proto;
	__be16 gre[2];

	if (proto == IPPROTO_UDP && p->info.key.l4_dst == bpf_htons(TUNNEL_PORT))
		return at + UDP_HEADER;
	if (proto == IPPROTO_UDP)
		return at + UDP_HEADER + VXLAN_HEADER + ETH_HLEN;
	if (proto == IPPROTO_IPIP || proto == IPPROTO_IPV6)
		return at;
	if (proto != IPPROTO_GRE || bpf_skb_load_bytes(h.skb, at, gre, sizeof(gre)))
		return 0;
	__u32 options = bpf_ntohs(gre[0]); /* a checksum, a key and a sequence number */
	at += sizeof(gre) + 4 * ((options >> 15) + (options >> 13 & 1) + (options >> 12 & 1));
	return gre[1] == bpf_htons(ETH_P_TEB) ? at + ETH_HLEN : at;
}

/* Returns the length of the headers that each segment repeats, or 0 if they are not known. */
INLINE __u32 repeated_headers(struct hook h, struct packet *p)
{
	__u32 l4 = p->run.l4, inner = inner_offset(h, p), rest = h.skb->len - inner;
	__u8 proto = p->info.key.ip_proto, ip[10] __attribute__((aligned(2))), tcp_size;

	/* A port number does not prove a tunnel, but an inner header whose length is just the rest of the super-packet does. */
	if (inner && !bpf_skb_load_bytes(h.skb, inner, ip, sizeof(ip))) {
		if (ip[0] == 0x45 && bpf_ntohs(((__be16 *)ip)[1]) == rest)
			l4 = inner + 20, proto = ip[9];
		else if (ip[0] >> 4 == 6 && bpf_ntohs(((__be16 *)ip)[2]) + 40 == rest)
			l4 = inner + 40, proto = ip[6];
	}
	if (l4 && proto == IPPROTO_UDP)
		return l4 + UDP_HEADER;
	if (!l4 || proto != IPPROTO_TCP || bpf_skb_load_bytes(h.skb, l4 + 12, &tcp_size, 1))
		return 0;
	return l4 + 4 * (tcp_size >> 4);
}

/* Counts a super-packet as the packets that it is on the wire. */
INLINE void count_segments(struct hook h, struct packet *p)
{
	p->run.segments = 1;
	p->run.bytes = wire_length(h);
	__u32 payload = h.is_xdp ? 0 : h.skb->gso_size;
	if (!payload || !(p->info.layers & IP_LAYERS))
		return;
	__u32 headers = repeated_headers(h, p);
	BARRIER_VAR(headers);
	if (!headers) { /* it then seems too large for any link, and so goes to the kernel */
		p->run.segments = h.skb->gso_segs ?: 1;
		return;
	}
	if (h.skb->len <= headers + payload)
		return;
	p->run.segments = (h.skb->len - headers + payload - 1) / payload;
	p->run.segment_size = headers - p->run.l3 + payload;
	p->run.extra_bytes = (p->run.segments - 1) * headers;
	p->run.bytes += p->run.extra_bytes;
}

/*
 * Under rx-gro-list each segment keeps its own IP and transport headers, which a change to the first does not reach.
 * BPF cannot test for such a packet (SKB_GSO_FRAGLIST). But any other super-packet of TCP or UDP leaves its checksums to GSO,
 * and has the sum of its whole length's pseudo-header in their place.
 */
INLINE bool may_be_segment_list(struct hook h, struct packet *p)
{
	const __u16 *addresses = (const __u16 *)p->info.key.ip_src;

	if (h.is_xdp || p->run.segments == 1)
		return false;
	if (bpf_csum_level(h.skb, BPF_CSUM_LEVEL_QUERY) >= 0) /* its checksums are there, and verified */
		return true;
	__u32 sum = bpf_htons(p->info.key.ip_proto) + bpf_htons(h.skb->len - p->run.l4);
	UNROLLED for (int i = 0; i < 16; i++) /* source and destination */
		sum += addresses[i];
	sum = (sum & 0xffff) + (sum >> 16);
	const __u16 *checksum = bytes_at(h, p->run.l4 + p->run.l4_checksum, 2);
	return !checksum || *checksum != (__u16)(sum + (sum >> 16));
}
