/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* ICMP errors, in both families. */
#pragma once

#include "parse.h"

#define ICMP_HEADER 8

enum { ICMP_UNREACHABLE = 3, ICMP_ECHO_REQUEST = 8, ICMP_TIME_EXCEEDED = 11, ICMP_PARAMETER_PROBLEM = 12 };
enum { ICMPV6_TOO_BIG = 2, ICMPV6_ECHO_REQUEST = 128 };
#define ICMP_FRAGMENTATION_NEEDED 4 /* a code of ICMP_UNREACHABLE */

INLINE bool is_icmp_error(const struct packet_info *info)
{
	__u16 type = bpf_ntohs(info->key.l4_src);

	if (HAS(info->layers, LAYER_ICMPV6))
		return type < ICMPV6_ECHO_REQUEST;
	return HAS(info->layers, LAYER_ICMPV4) && (type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED || type == ICMP_PARAMETER_PROBLEM);
}

INLINE bool is_too_big(const struct packet_info *info)
{
	__u16 type = bpf_ntohs(info->key.l4_src), code = bpf_ntohs(info->key.l4_dst);

	if (HAS(info->layers, LAYER_ICMPV6))
		return type == ICMPV6_TOO_BIG;
	return HAS(info->layers, LAYER_ICMPV4) && type == ICMP_UNREACHABLE && code == ICMP_FRAGMENTATION_NEEDED;
}

/* An error that leaves the mesh quotes a packet that came in. Sets id to that packet's connection, in the outgoing direction. */
INLINE void parse_quoted_packet(struct hook h, struct packet *p, struct connection_id *id)
{
	bool v4 = HAS(p->info.layers, LAYER_IPV4);
	__u32 at = p->run.l4 + ICMP_HEADER;
	__u8 ip[44] __attribute__((aligned(8))) = {}; /* with the start of an IPv6 fragment header */
	__be16 ports[2] = {};

	if (v4) {
		bpf_skb_load_bytes(h.skb, at, ip, 20);
		copy_u16s(id->src, ip + 16, 4);
		copy_u16s(id->dst, ip + 12, 4);
		id->proto = ip[9];
		at += 4 * (ip[0] & 0xf);
	} else {
		bpf_skb_load_bytes(h.skb, at, ip, sizeof(ip));
		copy_u16s(id->src, ip + 24, 16);
		copy_u16s(id->dst, ip + 8, 16);
		id->proto = ip[6] == IPPROTO_FRAGMENT ? ip[40] : ip[6];
		at += ip[6] == IPPROTO_FRAGMENT ? 48 : 40;
	}
	if (id->proto == IPPROTO_TCP || id->proto == IPPROTO_UDP || id->proto == IPPROTO_SCTP)
		bpf_skb_load_bytes(h.skb, at, ports, sizeof(ports));
	id->src_port = ports[1];
	id->dst_port = ports[0];
	if (id->proto == (v4 ? IPPROTO_ICMP : IPPROTO_ICMPV6))
		id->src_port = bpf_htons(v4 ? ICMP_ECHO_REQUEST : ICMPV6_ECHO_REQUEST);
}
