/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Reads a packet's headers into its packet_info, as flowtable's parser does. */
#pragma once

#include "hook.h"

#define VLAN_PRESENT 0x1000
#define UDP_HEADER 8

/* Bits of the ipv6_exthdr field. */
enum { EXT_NO_NEXT = 1, EXT_ESP = 2, EXT_AUTH = 4, EXT_DEST = 8, EXT_FRAGMENT = 16, EXT_HOP = 64 };

/* Packs four 16-bit fields for one store. The cache reads whole words, which stalls a CPU that has just written them in pieces. */
INLINE __u64 pack_u64(__u64 a, __u64 b, __u64 c, __u64 d)
{
	return bpf_htons(1) == 1 ? a << 48 | b << 32 | c << 16 | d : d << 48 | c << 32 | b << 16 | a;
}

/* Each parser returns false if a header lies outside the linear part of an skb. */

INLINE bool parse_transport(struct hook h, struct packet *p, __u32 l4, __u32 end, enum layer icmp)
{
	struct flow_key *key = &p->info.key;
	__u32 layer = icmp, size = 4, checksum = 2;
	__u8 *header;

	if (key->ip_proto == IPPROTO_TCP)
		layer = LAYER_TCP, size = 20, checksum = 16;
	else if (key->ip_proto == IPPROTO_UDP)
		layer = LAYER_UDP, size = 8, checksum = 6;
	else if (key->ip_proto == IPPROTO_SCTP)
		layer = LAYER_SCTP, size = 12, checksum = 0;
	else if (key->ip_proto != (icmp == LAYER_ICMPV4 ? IPPROTO_ICMP : IPPROTO_ICMPV6))
		return true;
	if (l4 + size > end)
		return true;
	header = bytes_at(h, l4, 4);
	if (!header)
		return false;
	p->info.layers |= 1 << layer;
	p->run.l4 = l4;
	p->run.l4_checksum = checksum;
	if (layer == icmp) {
		key->l4_src = bpf_htons(header[0]);
		key->l4_dst = bpf_htons(header[1]);
	} else {
		copy_u16s(&key->l4_src, header, 4);
	}
	return true;
}

INLINE bool parse_ipv4(struct hook h, struct packet *p, __u32 l3, __u32 length)
{
	struct flow_key *key = &p->info.key;

	p->run.kernel_only = true;
	__u8 *ip = bytes_at(h, l3, 20);
	if (!ip)
		return l3 + 20 > length;
	__u32 size = 4 * (ip[0] & 0xf);
	__u32 total = bpf_ntohs(((__u16 *)ip)[1]);
	if (!h.is_xdp && !total && h.skb->gso_size) /* a super-packet above 64 KiB */
		total = length - l3;
	if (ip[0] >> 4 != 4 || size < 20 || total < size || l3 + total > length)
		return true;
	p->info.layers |= 1 << LAYER_IPV4;
	p->run.kernel_only = size > 20;
	p->run.ttl = ip[8];
	key->ip_tos = ip[1];
	key->ip_proto = ip[9];
	*(__u64 *)key->ip_src = pack_u64(((__u16 *)ip)[6], ((__u16 *)ip)[7], 0, 0);
	*(__u64 *)key->ip_dst = pack_u64(((__u16 *)ip)[8], ((__u16 *)ip)[9], 0, 0);
	if (((__u16 *)ip)[3] & bpf_htons(0x1fff)) /* a later fragment */
		return true;
	return parse_transport(h, p, l3 + size, l3 + total, LAYER_ICMPV4);
}

INLINE bool is_extension(__u8 proto)
{
	return proto == IPPROTO_HOPOPTS || proto == IPPROTO_ROUTING || proto == IPPROTO_FRAGMENT || proto == IPPROTO_ESP ||
	       proto == IPPROTO_AH || proto == IPPROTO_NONE || proto == IPPROTO_DSTOPTS;
}

/* Reads one extension header. Chains and routing headers are left to the slow path. */
INLINE bool parse_extension(struct hook h, struct packet *p, __u32 *l4, __u32 end)
{
	struct flow_key *key = &p->info.key;
	__u8 proto = key->ip_proto;
	__u32 at = *l4;

	*l4 = end;
	if (proto == IPPROTO_ESP || proto == IPPROTO_NONE) {
		key->ipv6_exthdr = bpf_htons(proto == IPPROTO_ESP ? EXT_ESP : EXT_NO_NEXT);
		return true;
	}
	p->info.layers |= UNPARSED;
	__u8 *ext = bytes_at(h, at, 4);
	if (!ext)
		return at + 4 > end;
	__u32 size = 8 + 8 * ext[1];
	if (proto == IPPROTO_FRAGMENT)
		key->ipv6_exthdr = bpf_htons(EXT_FRAGMENT), size = 8;
	else if (proto == IPPROTO_AH)
		key->ipv6_exthdr = bpf_htons(EXT_AUTH), size = 8 + 4 * ext[1];
	else
		key->ipv6_exthdr = bpf_htons(proto == IPPROTO_HOPOPTS ? EXT_HOP : EXT_DEST);
	if (proto == IPPROTO_ROUTING || is_extension(ext[0]) || size > 64 || at + size > end)
		return true;
	p->info.layers &= ~UNPARSED;
	key->ip_proto = ext[0];
	if (proto != IPPROTO_FRAGMENT || !(((__u16 *)ext)[1] & bpf_htons(0xfff8)))
		*l4 = at + size;
	return true;
}

INLINE bool parse_ipv6(struct hook h, struct packet *p, __u32 l3, __u32 length)
{
	struct flow_key *key = &p->info.key;
	__u32 l4 = l3 + 40;

	p->run.kernel_only = true;
	__u8 *ip = bytes_at(h, l3, 40);
	if (!ip)
		return l4 > length;
	__u32 end = l4 + bpf_ntohs(((__u16 *)ip)[2]);
	if (!h.is_xdp && end == l4 && h.skb->gso_size) /* a super-packet above 64 KiB */
		end = length;
	if (ip[0] >> 4 != 6 || end > length)
		return true;
	p->info.layers |= 1 << LAYER_IPV6;
	p->run.kernel_only = ip[6] == IPPROTO_HOPOPTS;
	p->run.ttl = ip[7];
	key->ip_tos = ip[0] << 4 | ip[1] >> 4;
	key->ip_proto = ip[6];
	copy_u16s(&key->label, ip, 4);
	*(__u16 *)&key->label &= bpf_htons(0x000f);
	copy_u16s(key->ip_src, ip + 8, 32);
	if (is_extension(key->ip_proto) && !parse_extension(h, p, &l4, end))
		return false;
	return parse_transport(h, p, l4, end, LAYER_ICMPV6);
}

INLINE bool parse_arp(struct hook h, struct packet *p, __u32 l3, __u32 length)
{
	struct flow_key *key = &p->info.key;
	__u16 *arp = bytes_at(h, l3, 28);

	if (!arp)
		return l3 + 28 > length;
	if (arp[0] != bpf_htons(1) || arp[1] != bpf_htons(ETH_P_IP) || arp[2] != bpf_htons(0x0604))
		return true;
	p->info.layers |= 1 << LAYER_ARP;
	key->l4_src = arp[3];
	copy_u16s(key->ip_src + 4, arp + 4, ETH_ALEN);
	copy_u16s(key->ip_src, arp + 7, 4);
	copy_u16s(key->ip_dst + 4, arp + 9, ETH_ALEN);
	copy_u16s(key->ip_dst, arp + 12, 4);
	return true;
}

INLINE bool parse_mpls(struct hook h, struct packet *p, __u32 l3, __u32 length)
{
	__u16 *entry = bytes_at(h, l3, 4), *label = (__u16 *)&p->info.key.label;

	if (!entry)
		return l3 + 4 > length;
	p->info.layers |= 1 << LAYER_MPLS;
	label[0] = entry[0];
	label[1] = entry[1] & bpf_htons(0xff00); /* without the TTL */
	return true;
}

INLINE bool is_tag(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

INLINE void parse_ethernet(struct hook h, struct packet *p)
{
	struct packet_info *info = &p->info;
	__u16 *at = bytes_at(h, 0, ETH_HLEN);

	if (!at)
		return;
	((__u64 *)info)[2] = pack_u64(0, 0, at[0], at[1]); /* in_port and both addresses */
	((__u64 *)info)[3] = pack_u64(at[2], at[3], at[4], at[5]);
	info->key.eth_type = at[6];
	p->run.l3 = ETH_HLEN;
	if (!h.is_xdp && h.skb->vlan_present) {
		info->tags[0] = bpf_ntohs(h.skb->vlan_proto) << 16 | h.skb->vlan_tci;
		info->num_tags = 1;
	}
	UNROLLED for (int i = 0; i < 2; i++) {
		if (!is_tag(info->key.eth_type) || info->num_tags == 2)
			break;
		at = bytes_at(h, p->run.l3, 4);
		if (!at)
			break;
		info->tags[info->num_tags++ & 1] = bpf_ntohs(info->key.eth_type) << 16 | bpf_ntohs(at[0]);
		info->key.eth_type = at[1];
		p->run.l3 += 4;
	}
	if (info->num_tags)
		info->key.vlan_tci = bpf_htons(info->tags[0] | VLAN_PRESENT);
	if (is_tag(info->key.eth_type))
		info->layers |= UNPARSED;
}

INLINE bool parse(struct hook h, struct packet *p, bool has_ethernet)
{
	__u32 length = frame_length(h);

	__builtin_memset(&p->info, 0, sizeof(p->info));
	__builtin_memset(&p->run, 0, sizeof(p->run));
	p->info.layers = 1 << LAYER_ETHERNET;
	if (has_ethernet)
		parse_ethernet(h, p);
	else
		p->info.key.eth_type = h.skb->protocol;

	switch (p->info.key.eth_type) {
	case bpf_htons(ETH_P_IP):
		return parse_ipv4(h, p, p->run.l3, length);
	case bpf_htons(ETH_P_IPV6):
		return parse_ipv6(h, p, p->run.l3, length);
	case bpf_htons(ETH_P_ARP):
		return parse_arp(h, p, p->run.l3, length);
	case bpf_htons(ETH_P_MPLS_UC):
	case bpf_htons(ETH_P_MPLS_MC):
		return parse_mpls(h, p, p->run.l3, length);
	}
	return !(p->info.layers & UNPARSED);
}
