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

/* Keeps the sum that the card took of a received packet right. IPv4 headers do so by themselves. */
INLINE void adjust_card_sum(struct hook h, __u32 from, __u32 to)
{
	if (!h.is_xdp)
		bpf_csum_update(h.skb, adjusted_checksum(0xffff, from, to) ^ 0xffff);
}

/* Returns the old value of a word that a bucket changes, or remembers it. */
INLINE __u32 undo_word(struct packet *p, const struct op *op, __u32 old)
{
	if (op->flags & UNDO_RESTORE)
		return p->kept[--p->run.num_kept & (MAX_UNDO - 1)];
	if (op->flags & UNDO_KEEP)
		p->kept[p->run.num_kept++ & (MAX_UNDO - 1)] = old;
	return op->value;
}

INLINE void patch(struct hook h, struct packet *p, const struct op *op)
{
	__u16 *at = bytes_at(h, layer_offset(p, op->layer) + op->offset, 4), *checksum;
	__u32 from, to, value;

	if (!at)
		return;
	copy_halves(&from, at, 4);
	value = undo_word(p, op, from);
	if (op->flags & PATCH_DECREMENT) { /* never to zero: the next router owes the ICMP error */
		__u32 one = op->mask & 0x01010101;

		value = (from & op->mask) > one ? from - one : from;
	}
	to = (from & ~op->mask) | (value & op->mask);
	copy_halves(at, &to, 4);

	if (op->layer == LAYER_IPV4 && (checksum = bytes_at(h, p->run.l3 + 10, 2)))
		*checksum = adjusted_checksum(*checksum, from, to);
	if (op->layer == LAYER_IPV6)
		adjust_card_sum(h, from, to);
	if (!p->run.l4_checksum)
		return;
	if (op->layer > LAYER_ARP || (op->flags & PATCH_PSEUDO_HEADER && !HAS(p->arrival.layers, LAYER_ICMPV4)))
		adjust_l4_checksum(h, p, from, to, op->layer <= LAYER_ARP);
}

INLINE long retag(struct hook h, struct packet *p, const struct op *op)
{
	__u32 before = frame_length(h), shift;
	long err = op->code == OP_PUSH_VLAN ? push_tag(h, op->value) : pop_tag(h);

	shift = frame_length(h) - before;
	p->run.l3 += shift;
	p->run.l4 += shift;
	return err;
}

/* Adds to the TTL of an IP packet, and returns what it added: nothing beyond 255. */
INLINE int add_to_ttl(struct hook h, struct packet *p, int delta)
{
	bool v4 = HAS(p->arrival.layers, LAYER_IPV4);
	__u16 *at = bytes_at(h, p->run.l3 + (v4 ? 8 : 6), 4), from;
	int shift = v4 ? 8 : 0;

	if (!at || !(p->arrival.layers & IP_LAYERS))
		return 0;
	from = at[0];
	if ((bpf_ntohs(from) >> shift & 0xff) + delta > 255)
		return 0;
	at[0] = bpf_htons(bpf_ntohs(from) + delta * (1 << shift));
	if (v4)
		at[1] = adjusted_checksum(at[1], from, at[0]);
	else
		adjust_card_sum(h, from, at[0]);
	return delta;
}
