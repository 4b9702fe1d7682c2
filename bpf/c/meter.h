/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Meters. All CPUs share one set of buckets, under a spin lock. */
#pragma once

#include "hook.h"

#define NO_BAND MAX_BANDS

INLINE void add_traffic(struct traffic *sum, __u32 packets, __u32 bytes)
{
	sum->packets += packets;
	sum->bytes += bytes;
}

/* Returns the band with the highest rate that the traffic exceeds. */
INLINE __u32 police(struct meter *m, __u32 packets, __u32 bytes)
{
	__u64 cost = m->counts_packets ? packets * 1000000000ULL : bytes * 8000000ULL;
	__u64 now = bpf_ktime_get_ns(), elapsed = 0;
	__u64 exceeded = 0; /* rate * MAX_BANDS + band, so that the highest rate is the greatest */

	bpf_spin_lock(&m->lock);
	if (now > m->last_ns) {
		elapsed = now - m->last_ns;
		m->last_ns = now;
	}
	add_traffic(&m->in, packets, bytes);
	UNROLLED for (int i = 0; i < MAX_BANDS; i++) {
		struct band *b = &m->bands[i];
		__u64 drained = elapsed * b->rate;
		__u64 rank = b->rate * MAX_BANDS + i;

		if (!b->rate)
			break;
		/* An empty bucket takes any packet, or a large one could never pass. */
		if (elapsed >= b->drain_ns || drained >= b->level) {
			b->level = cost;
			continue;
		}
		b->level -= drained;
		if (b->level + cost <= b->capacity)
			b->level += cost;
		else if (rank > exceeded)
			exceeded = rank;
	}
	if (exceeded)
		add_traffic(&m->bands[exceeded % MAX_BANDS].exceeded, packets, bytes);
	bpf_spin_unlock(&m->lock);
	return exceeded ? exceeded % MAX_BANDS : NO_BAND;
}

/* Makes op the patch that raises the packet's drop precedence, as flowtable's remark does. */
INLINE bool plan_remark(struct hook h, struct packet *p, __u32 levels, struct op *op)
{
	bool v4 = HAS(p->info.layers, LAYER_IPV4);
	__u32 shift = v4 ? 18 : 22;
	__u16 *ip = bytes_at(h, p->run.l3, 2);

	if (!ip || !(p->info.layers & IP_LAYERS))
		return false;
	__u32 dscp = bpf_ntohs(*ip) >> (shift - 16) & 0x3f;
	__u32 precedence = dscp >> 1 & 3;
	if (dscp < 8 || dscp >= 40 || !precedence || dscp & 1)
		return false;
	precedence = precedence + levels < 3 ? precedence + levels : 3;
	*op = (struct op){
		.code = OP_PATCH,
		.layer = v4 ? LAYER_IPV4 : LAYER_IPV6,
		.value = bpf_htonl(precedence << 1 << shift),
		.mask = bpf_htonl(3 << 1 << shift),
	};
	return true;
}
