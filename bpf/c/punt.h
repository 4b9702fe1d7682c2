/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Copies packets to the daemon, at a limited rate. */
#pragma once

#include "hook.h"

/* For each CPU: 2,000 packet-ins and 20,000 of each other kind a second, in bursts of 256. */
#define CONTROLLER_INTERVAL_NS 500000
#define SLOW_INTERVAL_NS 50000
#define PUNT_BURST 256

INLINE bool within_rate(struct packet *p, enum punt_kind kind)
{
	__u64 interval = kind == PUNT_CONTROLLER ? CONTROLLER_INTERVAL_NS : SLOW_INTERVAL_NS;
	__u64 now = bpf_ktime_get_ns(), *next = &p->next_punt_ns[kind];

	if (*next > now + PUNT_BURST * interval)
		return false;
	*next = (*next > now ? *next : now) + interval;
	return true;
}

INLINE bool copy_to_ring(struct hook h, struct packet *p, enum punt_kind kind, __u32 cause)
{
	struct bounce_buffer *b = element(&bounce, bpf_get_smp_processor_id());
	__u64 length = frame_length(h);

	if (!b || !within_rate(p, kind))
		return false;
	b->punt = (struct punt){
		.gateway = p->gateway,
		.ifindex = p->arrival.ifindex,
		.in_port = p->plan.in_port,
		.cause = cause,
		.kind = kind,
		.origin = p->arrival.origin,
	};
	copy_words(&b->punt, p->annotations, 0, 2);
	if (p->run.no_ethernet)
		b->punt.bare_type = p->arrival.key.eth_type;
	if (!h.is_xdp) {
		b->punt.segment_size = h.skb->gso_size;
		if (h.skb->vlan_present)
			b->punt.outer_tag = bpf_ntohs(h.skb->vlan_proto) << 16 | h.skb->vlan_tci;
	}
	OPAQUE(length);
	if (--length >= MAX_FRAME) /* also a length of zero */
		return false;
	OPAQUE(length);
	length = (length & (MAX_FRAME - 1)) + 1;
	if (h.is_xdp ? bpf_xdp_load_bytes(h.xdp, 0, b->frame, length) : bpf_skb_load_bytes(h.skb, 0, b->frame, length))
		return false;
	return !bpf_ringbuf_output(&punts, b, sizeof(b->punt) + length, 0);
}

INLINE bool punt(struct hook h, struct packet *p, enum punt_kind kind, __u32 cause)
{
	bool sent = copy_to_ring(h, p, kind, cause);

	if (!sent)
		count_event(EVENT_PUNT_REFUSED);
	return sent;
}
