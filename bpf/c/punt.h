/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Copies packets to the daemon, at a limited rate. */
#pragma once

#include "hook.h"

/* For each CPU: 2,000 packet-ins and 20,000 of each other kind a second, in bursts of 256. */
#define CONTROLLER_INTERVAL_NS 500000
#define SLOW_INTERVAL_NS 50000
#define PUNT_BURST 256

INLINE bool rate_limit_allows(struct packet *p, enum punt_kind kind)
{
	__u64 interval = kind == PUNT_CONTROLLER ? CONTROLLER_INTERVAL_NS : SLOW_INTERVAL_NS;
	__u64 now = bpf_ktime_get_ns();
	__u64 *next = &p->next_punt_ns[kind];

	if (*next > now + PUNT_BURST * interval)
		return false;
	*next = (*next > now ? *next : now) + interval;
	return true;
}

INLINE bool copy_to_ring(struct hook h, struct packet *p, enum punt_kind kind, __u32 cause)
{
	struct bounce_buffer *b = lookup_u32(&bounce, bpf_get_smp_processor_id());
	__u64 length = frame_length(h);

	if (!b || !rate_limit_allows(p, kind))
		return false;
	b->punt = (struct punt){
		.gateway = p->gateway,
		.ifindex = p->info.ifindex,
		.in_port = p->plan.in_port,
		.cause = cause,
		.kind = kind,
		.origin = p->info.origin,
	};
	copy_u64s(&b->punt, p->annotations, 0, 2);
	if (p->run.no_ethernet)
		b->punt.l3_type = p->info.key.eth_type;
	if (!h.is_xdp) {
		b->punt.segment_size = h.skb->gso_size;
		if (h.skb->vlan_present)
			b->punt.outer_tag = bpf_ntohs(h.skb->vlan_proto) << 16 | h.skb->vlan_tci;
	}
	BARRIER_VAR(length);
	length--;
	if (length >= MAX_FRAME) /* a length of zero has wrapped around */
		return false;
	BARRIER_VAR(length);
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
