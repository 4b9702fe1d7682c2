/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The megaflow cache forwards common packets in the hook's first program. As in Open vSwitch, its
 * key has only the fields that something reads, so one entry serves many connections.
 */
#pragma once

#include "output.h"
#include "talkers.h"
#include "wildcard.h"

#define IP_HEADER(v4) ((v4) ? 20 : 40)
#define TCP_HEADER 20

/* A common packet is a single, valid, untagged TCP or UDP packet with no mark, options or fragments, whose TTL does not expire. */
struct common_packet {
	bool v4; /* a constant, so that the compiler writes each family's code apart */
	__u8 *frame;
	__u32 length;
	struct megaflow_key key;
};

INLINE __u8 *ip_header(const struct common_packet *c)
{
	return c->frame + ETH_HLEN;
}

INLINE __u8 ip_protocol(const struct common_packet *c)
{
	return ip_header(c)[c->v4 ? 9 : 6];
}

INLINE bool is_common_ipv4(const __u8 *ip)
{
	return ip[0] == 0x45 && !(((__be16 *)ip)[3] & bpf_htons(0x3fff)) && ip[8] > 1 && has_valid_checksum(ip);
}

INLINE bool is_common_ipv6(const __u8 *ip)
{
	return ip[0] >> 4 == 6 && ip[7] > 1;
}

/* Sets c's frame and length, if the packet is a common one of c's family. */
INLINE bool read_common_packet(struct hook h, struct common_packet *c)
{
	c->frame = frame_start(h);
	if ((void *)c->frame + ETH_HLEN + IP_HEADER(c->v4) + UDP_HEADER > frame_end(h))
		return false;
	if (((__be16 *)c->frame)[6] != bpf_htons(c->v4 ? ETH_P_IP : ETH_P_IPV6))
		return false;
	if (!h.is_xdp && (h.skb->vlan_present || h.skb->mark || h.skb->gso_size))
		return false;

	const __u8 *ip = ip_header(c);
	__u32 size = c->v4 ? bpf_ntohs(((__be16 *)ip)[1]) : IP_HEADER(false) + bpf_ntohs(((__be16 *)ip)[2]);
	c->length = frame_length(h);
	if (ETH_HLEN + size != c->length && (ETH_HLEN + size > c->length || c->length > ETH_ZLEN))
		return false;
	if (!(c->v4 ? is_common_ipv4(ip) : is_common_ipv6(ip)))
		return false;
	if (ip_protocol(c) == IPPROTO_UDP)
		return size >= IP_HEADER(c->v4) + UDP_HEADER;
	return ip_protocol(c) == IPPROTO_TCP && size >= IP_HEADER(c->v4) + TCP_HEADER;
}

/* The kernel aligns the IP header to four bytes, and so all of the Ethernet header but its first two. */
INLINE void read_key(struct hook h, struct common_packet *c, __u32 ifindex, const struct settings *s, const struct routing *r)
{
	const __u32 *ethernet = (__u32 *)(c->frame + 2), *ip = (__u32 *)ip_header(c);
	const __u32 *src_mask = (__u32 *)s->used.ip_src, *dst_mask = (__u32 *)s->used.ip_dst;
	__u8 tos = c->v4 ? ip_header(c)[1] : bpf_ntohs(*(__be16 *)ip) >> 4;
	struct megaflow_key *key = &c->key;

	key->input = ifindex << 1 | h.is_xdp;
	key->misc = *(__u16 *)c->frame << 16 | ip_protocol(c) << 8 | (tos & s->used.ip_tos);
	COPY_AS(__u32, key->ethernet, ethernet, 0, 3);
	key->ports = used_ports(s, r, ip_protocol(c), ip[IP_HEADER(c->v4) / 4]);
	if (c->v4) {
		key->addresses[0] = ip[3] & src_mask[0];
		key->addresses[1] = ip[4] & dst_mask[0];
		return;
	}
	UNROLLED for (int i = 0; i < 4; i++) {
		key->addresses[2 * i] = ip[2 + i] & src_mask[i];
		key->addresses[2 * i + 1] = ip[6 + i] & dst_mask[i];
	}
	key->label = used_label(s, r, ip[0] & bpf_htonl(0xfffff));
}

#define KEY_WORDS(c) ((c)->v4 ? 8 : 16)

/* Like digest, but on a 32-bit CPU it needs one multiplication for each pair of words. */
INLINE __u32 hash_key(const struct common_packet *c)
{
	const __u32 *words = (__u32 *)&c->key;
	__u64 sum = 0;

	UNROLLED for (__u32 i = 0; i < 16; i += 2) {
		if (i < KEY_WORDS(c))
			sum += (__u64)(words[i] + GOLDEN_RATIO_32 * (i + 1)) * (words[i + 1] + GOLDEN_RATIO_32 * (i + 2));
	}
	__u32 hash = (sum ^ sum >> 32) * GOLDEN_RATIO_32;
	hash = (hash ^ hash >> 16) * GOLDEN_RATIO_32;
	return hash ^ hash >> 16;
}

/* A key may be in either of two unrelated slots, so that few keys evict each other until the cache is half full. */
INLINE struct megaflow *megaflow_slot(const struct settings *s, __u32 hash, bool second)
{
	__u32 first_of_cpu = bpf_get_smp_processor_id() * s->megaflow_slots;

	return lookup_u32(&megaflows, first_of_cpu + ((second ? hash >> 16 : hash) & (s->megaflow_slots - 1)));
}

INLINE bool has_key(const struct megaflow *m, const struct common_packet *c, __u32 hash)
{
	__u32 difference = 0;

	if (m->hash != hash)
		return false;
	UNROLLED for (int i = 0; i < 16; i++) {
		if (i < KEY_WORDS(c))
			difference |= ((__u32 *)&m->key)[i] ^ ((__u32 *)&c->key)[i];
	}
	return !difference;
}

INLINE bool is_current(const struct megaflow_actions *a, const struct settings *s, const struct routing *r, __u64 now)
{
	if (a->generation != (__u32)s->generation || a->route_generation != r->generation || now >= a->valid_until_ns)
		return false;
	return !(a->flags & MEGAFLOW_CHECKED) || now >> LEASE_SHIFT < s->check_end;
}

INLINE void count_megaflow(const struct megaflow_actions *a, __u32 length, __u64 now)
{
	struct port_counter *in = lookup_u32(&port_counters, a->in_port);

	if (in)
		add_traffic(&in->rx, 1, length);
	UNROLLED for (int i = 0; i < MEGAFLOW_COUNTERS; i++) {
		if (i == a->num_counters)
			break;
		struct counter *counter = lookup_u32(&counters, a->counters[i]);
		if (!counter)
			break;
		add_traffic(&counter->traffic, 1, length);
		counter->last_used_ns = now;
	}
}

INLINE void decrement_ttl(struct hook h, const struct common_packet *c)
{
	__u16 *at = (__u16 *)ip_header(c) + (c->v4 ? 4 : 3);
	__u16 from = *at;

	*at = from - bpf_htons(c->v4 ? 0x100 : 1);
	if (c->v4)
		at[1] = adjusted_checksum(at[1], from, *at);
	else
		adjust_skb_csum(h, from, *at);
}

INLINE int apply_megaflow(struct hook h, const struct common_packet *c, const struct megaflow_actions *a, __u64 now)
{
	count_megaflow(a, c->length, now);
	if (!a->ifindex)
		return a->flags & MEGAFLOW_PASS ? pass(h) : drop(h);

	copy_u16s(c->frame, a->macs, 2 * ETH_ALEN);
	if (a->flags & MEGAFLOW_DECREMENT)
		decrement_ttl(h, c);
	struct port_counter *out = lookup_u32(&port_counters, a->out_port);
	if (out)
		add_traffic(&out->tx, 1, c->length);
	if (h.is_xdp)
		return a->flags & MEGAFLOW_SAME_INTERFACE ? XDP_TX : bpf_redirect(a->ifindex, 0);
	if (c->v4 && a->flags & MEGAFLOW_MESH)
		set_priority(h.skb, ip_header(c)[1]);
	h.skb->tc_index = TC_INDEX_CLASSIFIED;
	return bpf_redirect(a->ifindex, 0);
}

INLINE void count_common_talker(const struct common_packet *c)
{
	struct talker talker = {.eth_type = bpf_htons(c->v4 ? ETH_P_IP : ETH_P_IPV6)};

	if (c->v4) {
		COPY_AS(__u32, talker.src, ip_header(c) + 12, 0, 1);
		COPY_AS(__u32, talker.dst, ip_header(c) + 16, 0, 1);
	} else {
		COPY_AS(__u32, talker.src, ip_header(c) + 8, 0, 8); /* and the destination */
	}
	add_to_talker(&talker, c->length, 0);
}

/* These are no verdicts of any hook. */
#define NOT_COMMON (-2)
#define MEGAFLOW_MISS (-3)

INLINE int forward_family(struct hook h, __u32 ifindex, bool v4)
{
	struct common_packet c = {.v4 = v4};

	if (!read_common_packet(h, &c))
		return NOT_COMMON;
	struct settings *s = lookup_u32(&settings, 0);
	struct routing *r = lookup_u32(&routing, 0);
	if (!s || !r)
		return NOT_COMMON;
	read_key(h, &c, ifindex, s, r);
	__u32 hash = hash_key(&c);
	struct megaflow *m = megaflow_slot(s, hash, false);
	if (m && m->hash != hash)
		m = megaflow_slot(s, hash, true);
	if (!m || !has_key(m, &c, hash))
		return MEGAFLOW_MISS;

	__u64 now = bpf_ktime_get_coarse_ns();
	if (now >> LEASE_SHIFT >= s->lease_end || !is_current(&m->actions, s, r, now) || c.length - ETH_HLEN > m->actions.size)
		return MEGAFLOW_MISS;
	if (now >> LEASE_SHIFT < s->talkers_end && m->actions.flags & MEGAFLOW_TALKER)
		count_common_talker(&c);
	return apply_megaflow(h, &c, &m->actions, now);
}

/* Returns the hook's verdict, or NOT_COMMON or MEGAFLOW_MISS with the packet untouched. */
INLINE int forward_by_megaflow(struct hook h, __u32 ifindex)
{
	int verdict = forward_family(h, ifindex, true);

	return verdict == NOT_COMMON ? forward_family(h, ifindex, false) : verdict;
}
