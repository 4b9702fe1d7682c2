/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Changes to a packet's headers, with their checksums. */
#pragma once

#include "hook.h"

INLINE __u32 layer_offset(struct packet *p, enum layer layer)
{
	if (layer == LAYER_ETHERNET)
		return 0;
	return layer <= LAYER_ARP ? p->run.l3 : p->run.l4;
}

/* Keeps skb->csum right under CHECKSUM_COMPLETE. A change to an IPv4 header needs none: its own checksum cancels it. */
INLINE void adjust_skb_csum(struct hook h, __u32 from, __u32 to)
{
	if (!h.is_xdp)
		bpf_csum_update(h.skb, adjusted_checksum(0xffff, from, to) ^ 0xffff);
}

/* Returns the value to write. Within a bucket, it saves the old word or returns the saved one. */
INLINE __u32 undo_word(struct packet *p, const struct op *op, __u32 old)
{
	if (op->flags & UNDO_RESTORE)
		return p->saved[--p->run.num_saved & (MAX_UNDO - 1)];
	if (op->flags & UNDO_SAVE)
		p->saved[p->run.num_saved++ & (MAX_UNDO - 1)] = old;
	return op->value;
}

INLINE void patch(struct hook h, struct packet *p, const struct op *op)
{
	__u16 *at = bytes_at(h, layer_offset(p, op->layer) + op->offset, 4);
	__u32 from, to;

	if (!at)
		return;
	copy_u16s(&from, at, 4);
	__u32 value = undo_word(p, op, from);
	if (op->flags & PATCH_DECREMENT) { /* never to zero: the next router must send the ICMP error */
		__u32 one = op->mask & 0x01010101;

		value = (from & op->mask) > one ? from - one : from;
	}
	to = (from & ~op->mask) | (value & op->mask);
	copy_u16s(at, &to, 4);

	__u16 *checksum = op->layer == LAYER_IPV4 ? bytes_at(h, p->run.l3 + 10, 2) : NULL;
	if (checksum)
		*checksum = adjusted_checksum(*checksum, from, to);
	if (op->layer == LAYER_IPV6)
		adjust_skb_csum(h, from, to);
	if (!p->run.l4_checksum)
		return;
	if (op->layer > LAYER_ARP || (op->flags & PATCH_PSEUDO_HEADER && !HAS(p->info.layers, LAYER_ICMPV4)))
		adjust_l4_checksum(h, p, from, to, op->layer <= LAYER_ARP);
}

INLINE long retag(struct hook h, struct packet *p, const struct op *op)
{
	__u32 before = frame_length(h);
	long err = op->code == OP_PUSH_VLAN ? push_tag(h, op->value) : pop_tag(h);
	__u32 shift = frame_length(h) - before;

	p->run.l3 += shift;
	p->run.l4 += shift;
	return err;
}

/* Adds to the TTL of an IP packet, and returns what it added: nothing beyond 255. */
INLINE int add_to_ttl(struct hook h, struct packet *p, int delta)
{
	bool v4 = HAS(p->info.layers, LAYER_IPV4);
	__u16 *at = bytes_at(h, p->run.l3 + (v4 ? 8 : 6), 4);
	int shift = v4 ? 8 : 0;

	if (!at || !(p->info.layers & IP_LAYERS))
		return 0;
	__u16 from = at[0];
	if ((bpf_ntohs(from) >> shift & 0xff) + delta > 255)
		return 0;
	at[0] = bpf_htons(bpf_ntohs(from) + delta * (1 << shift));
	if (v4)
		at[1] = adjusted_checksum(at[1], from, at[0]);
	else
		adjust_skb_csum(h, from, at[0]);
	return delta;
}
