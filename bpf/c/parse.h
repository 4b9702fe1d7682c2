/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Reads a packet's headers into its arrival record, as flowtable's parser does. */
#pragma once

#include "hook.h"

#define VLAN_PRESENT 0x1000

/* Bits of the ipv6_exthdr field. */
enum { EXT_NO_NEXT = 1, EXT_ESP = 2, EXT_AUTH = 4, EXT_DEST = 8, EXT_FRAGMENT = 16, EXT_HOP = 64 };
#define PROTO_HOP 0
#define PROTO_ROUTING 43
#define PROTO_FRAGMENT 44
#define PROTO_ICMPV6 58
#define PROTO_NONE 59
#define PROTO_DEST 60

/* The cache reads the key in whole words, which stalls a CPU that has just written them in pieces. */
INLINE __u64 word_of(__u64 a, __u64 b, __u64 c, __u64 d)
{
	return bpf_htons(1) == 1 ? a << 48 | b << 32 | c << 16 | d : d << 48 | c << 32 | b << 16 | a;
}

/* Each parser returns false if a header lies outside the part of an skb that it can read. */

INLINE bool parse_transport(struct hook h, struct packet *p, __u32 l4, __u32 end, enum layer icmp)
{
	struct flow_key *key = &p->arrival.key;
	__u32 layer = icmp, size = 4, checksum = 2;
	__u8 *header;

	if (key->ip_proto == IPPROTO_TCP)
		layer = LAYER_TCP, size = 20, checksum = 16;
	else if (key->ip_proto == IPPROTO_UDP)
		layer = LAYER_UDP, size = 8, checksum = 6;
	else if (key->ip_proto == IPPROTO_SCTP)
		layer = LAYER_SCTP, size = 12, checksum = 0;
	else if (key->ip_proto != (icmp == LAYER_ICMPV4 ? IPPROTO_ICMP : PROTO_ICMPV6))
		return true;
	if (l4 + size > end)
		return true;
	if (!(header = bytes_at(h, l4, 4)))
		return false;
	p->arrival.layers |= 1 << layer;
	p->run.l4 = l4;
	p->run.l4_checksum = checksum;
	if (layer == icmp) {
		key->l4_src = bpf_htons(header[0]);
		key->l4_dst = bpf_htons(header[1]);
	} else {
		copy_halves(&key->l4_src, header, 4);
	}
	return true;
}

INLINE bool parse_ipv4(struct hook h, struct packet *p, __u32 l3, __u32 length)
{
	struct flow_key *key = &p->arrival.key;
	__u32 size, total;
	__u8 *ip;

	p->run.doubtful = true;
	if (!(ip = bytes_at(h, l3, 20)))
		return l3 + 20 > length;
	size = 4 * (ip[0] & 0xf);
	total = bpf_ntohs(((__u16 *)ip)[1]);
	if (!h.is_xdp && !total && h.skb->gso_size) /* a super-packet above 64 KiB */
		total = length - l3;
	if (ip[0] >> 4 != 4 || size < 20 || total < size || l3 + total > length)
		return true;
	p->arrival.layers |= 1 << LAYER_IPV4;
	p->run.doubtful = size > 20;
	p->run.ttl = ip[8];
	key->ip_tos = ip[1];
	key->ip_proto = ip[9];
	*(__u64 *)key->ip_src = word_of(((__u16 *)ip)[6], ((__u16 *)ip)[7], 0, 0);
	*(__u64 *)key->ip_dst = word_of(((__u16 *)ip)[8], ((__u16 *)ip)[9], 0, 0);
	if (((__u16 *)ip)[3] & bpf_htons(0x1fff)) /* a later fragment */
		return true;
	return parse_transport(h, p, l3 + size, l3 + total, LAYER_ICMPV4);
}

INLINE bool is_extension(__u8 proto)
{
	return proto == PROTO_HOP || proto == PROTO_ROUTING || proto == PROTO_FRAGMENT || proto == IPPROTO_ESP ||
	       proto == IPPROTO_AH || proto == PROTO_NONE || proto == PROTO_DEST;
}

/* Reads one extension header. Chains and routing headers are the daemon's. */
INLINE bool parse_extension(struct hook h, struct packet *p, __u32 *l4, __u32 end)
{
	struct flow_key *key = &p->arrival.key;
	__u8 *ext, proto = key->ip_proto;
	__u32 at = *l4, size;

	*l4 = end;
	if (proto == IPPROTO_ESP || proto == PROTO_NONE) {
		key->ipv6_exthdr = bpf_htons(proto == IPPROTO_ESP ? EXT_ESP : EXT_NO_NEXT);
		return true;
	}
	p->arrival.layers |= UNPARSED;
	if (!(ext = bytes_at(h, at, 4)))
		return at + 4 > end;
	size = 8 + 8 * ext[1];
	if (proto == PROTO_FRAGMENT)
		key->ipv6_exthdr = bpf_htons(EXT_FRAGMENT), size = 8;
	else if (proto == IPPROTO_AH)
		key->ipv6_exthdr = bpf_htons(EXT_AUTH), size = 8 + 4 * ext[1];
	else
		key->ipv6_exthdr = bpf_htons(proto == PROTO_HOP ? EXT_HOP : EXT_DEST);
	if (proto == PROTO_ROUTING || is_extension(ext[0]) || size > 64 || at + size > end)
		return true;
	p->arrival.layers &= ~UNPARSED;
	key->ip_proto = ext[0];
	if (proto != PROTO_FRAGMENT || !(((__u16 *)ext)[1] & bpf_htons(0xfff8)))
		*l4 = at + size;
	return true;
}

INLINE bool parse_ipv6(struct hook h, struct packet *p, __u32 l3, __u32 length)
{
	struct flow_key *key = &p->arrival.key;
	__u32 l4 = l3 + 40, end;
	__u8 *ip;

	p->run.doubtful = true;
	if (!(ip = bytes_at(h, l3, 40)))
		return l4 > length;
	end = l4 + bpf_ntohs(((__u16 *)ip)[2]);
	if (!h.is_xdp && end == l4 && h.skb->gso_size) /* a super-packet above 64 KiB */
		end = length;
	if (ip[0] >> 4 != 6 || end > length)
		return true;
	p->arrival.layers |= 1 << LAYER_IPV6;
	p->run.doubtful = ip[6] == PROTO_HOP;
	p->run.ttl = ip[7];
	key->ip_tos = ip[0] << 4 | ip[1] >> 4;
	key->ip_proto = ip[6];
	copy_halves(&key->label, ip, 4);
	*(__u16 *)&key->label &= bpf_htons(0x000f);
	copy_halves(key->ip_src, ip + 8, 32);
	if (is_extension(key->ip_proto) && !parse_extension(h, p, &l4, end))
		return false;
	return parse_transport(h, p, l4, end, LAYER_ICMPV6);
}

INLINE bool parse_arp(struct hook h, struct packet *p, __u32 l3, __u32 length)
{
	struct flow_key *key = &p->arrival.key;
	__u16 *arp = bytes_at(h, l3, 28);

	if (!arp)
		return l3 + 28 > length;
	if (arp[0] != bpf_htons(1) || arp[1] != bpf_htons(ETH_P_IP) || arp[2] != bpf_htons(0x0604))
		return true;
	p->arrival.layers |= 1 << LAYER_ARP;
	key->l4_src = arp[3];
	copy_halves(key->ip_src + 4, arp + 4, ETH_ALEN);
	copy_halves(key->ip_src, arp + 7, 4);
	copy_halves(key->ip_dst + 4, arp + 9, ETH_ALEN);
	copy_halves(key->ip_dst, arp + 12, 4);
	return true;
}

INLINE bool parse_mpls(struct hook h, struct packet *p, __u32 l3, __u32 length)
{
	__u16 *entry = bytes_at(h, l3, 4), *label = (__u16 *)&p->arrival.key.label;

	if (!entry)
		return l3 + 4 > length;
	p->arrival.layers |= 1 << LAYER_MPLS;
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
	struct arrival *a = &p->arrival;
	__u16 *at = bytes_at(h, 0, ETH_HLEN);

	if (!at)
		return;
	((__u64 *)a)[2] = word_of(0, 0, at[0], at[1]); /* in_port and both addresses */
	((__u64 *)a)[3] = word_of(at[2], at[3], at[4], at[5]);
	a->key.eth_type = at[6];
	p->run.l3 = ETH_HLEN;
	if (!h.is_xdp && h.skb->vlan_present) {
		a->tags[0] = bpf_ntohs(h.skb->vlan_proto) << 16 | h.skb->vlan_tci;
		a->num_tags = 1;
	}
	UNROLLED for (int i = 0; i < 2; i++) {
		if (!is_tag(a->key.eth_type) || a->num_tags == 2 || !(at = bytes_at(h, p->run.l3, 4)))
			break;
		a->tags[a->num_tags++ & 1] = bpf_ntohs(a->key.eth_type) << 16 | bpf_ntohs(at[0]);
		a->key.eth_type = at[1];
		p->run.l3 += 4;
	}
	if (a->num_tags)
		a->key.vlan_tci = bpf_htons(a->tags[0] | VLAN_PRESENT);
	if (is_tag(a->key.eth_type))
		a->layers |= UNPARSED;
}

INLINE bool parse(struct hook h, struct packet *p, bool has_ethernet)
{
	__u32 length = frame_length(h);

	__builtin_memset(&p->arrival, 0, sizeof(p->arrival));
	__builtin_memset(&p->run, 0, sizeof(p->run));
	p->arrival.layers = 1 << LAYER_ETHERNET;
	if (has_ethernet)
		parse_ethernet(h, p);
	else
		p->arrival.key.eth_type = h.skb->protocol;

	switch (p->arrival.key.eth_type) {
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
	return !(p->arrival.layers & UNPARSED);
}
