/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* All that differs between XDP and tc. The rest is written once, against struct hook. */
#pragma once

#include "state.h"

/* The program's context. is_xdp is a constant in each program, so the compiler drops the other hook's code. */
struct hook {
	bool is_xdp;
	union {
		struct xdp_md *xdp;
		struct __sk_buff *skb;
	};
};

/* In skb->tc_index: this packet has passed the tables. */
#define TC_INDEX_CLASSIFIED 0x6d66
/* Likewise: it has just been encapsulated. */
#define TC_INDEX_ENCAPSULATED 0x6d67
/*
 * XDP asks tc to take a packet over by pushing a tag with the reserved VLAN id
 * 4095. Unlike XDP metadata, that works with every driver.
 */
#define HANDOVER_TAG 0x88a8efff
#define HANDOVER_ROUTE 0x2000 /* cleared in the tag if only routing is left to do */
/* The source of frames re-injected where generic XDP will see them again. */
#define REINJECTED_MAC ((const __u16[3]){bpf_htons(0x026d), bpf_htons(0x6573), bpf_htons(0x6800)})

INLINE int pass(struct hook h)
{
	return h.is_xdp ? XDP_PASS : TC_ACT_UNSPEC;
}

INLINE int drop(struct hook h)
{
	return h.is_xdp ? XDP_DROP : TC_ACT_SHOT;
}

/* Like drop, but a local sender is told that its packet left. tcx has no TC_ACT_STOLEN. */
INLINE int consume(struct hook h)
{
	return h.is_xdp ? XDP_DROP : bpf_redirect(0, 0);
}

/* The compiler would otherwise narrow these pointers to 32 bits, or keep them across helpers. */
#define CONTEXT_POINTER(ctx, field)                                           \
	({                                                                    \
		void *pointer;                                                \
		asm volatile("%0 = *(u32 *)(%1 + %2)"                         \
			     : "=r"(pointer)                                  \
			     : "r"(ctx), "i"(offsetof(typeof(*ctx), field))); \
		pointer;                                                      \
	})

INLINE void *frame_start(struct hook h)
{
	return h.is_xdp ? CONTEXT_POINTER(h.xdp, data) : CONTEXT_POINTER(h.skb, data);
}

INLINE void *frame_end(struct hook h)
{
	return h.is_xdp ? CONTEXT_POINTER(h.xdp, data_end) : CONTEXT_POINTER(h.skb, data_end);
}

INLINE __u32 frame_length(struct hook h)
{
	return h.is_xdp ? frame_end(h) - frame_start(h) : h.skb->len;
}

/* Includes an offloaded VLAN tag, which the kernel keeps outside the frame. */
INLINE __u32 wire_length(struct hook h)
{
	return h.is_xdp ? frame_length(h) : h.skb->len + 4 * h.skb->vlan_present;
}

/* Returns size bytes at an even offset among the headers, or NULL. */
INLINE void *bytes_at(struct hook h, __u64 offset, int size)
{
	BARRIER_VAR(offset);
	void *at = frame_start(h) + (offset & 0x1fe);
	BARRIER_VAR(at);
	return at + size <= frame_end(h) ? at : NULL;
}

/*
 * Returns only if the stage is not there: the daemon has gone, and the kernel takes over.
 * In assembly, so that the compiler cannot merge two calls into one that needs a retpoline.
 */
#define next_stage(h, stage)                                                                                    \
	({                                                                                                      \
		asm volatile("r1 = %0\nr2 = %1\nr3 = %2\ncall 12" /* bpf_tail_call */                           \
			     :                                                                                  \
			     : "r"(h.skb), "r"(h.is_xdp ? (void *)&xdp_stages : (void *)&tc_stages), "i"(stage) \
			     : "r0", "r1", "r2", "r3", "r4", "r5", "memory");                                   \
		pass(h);                                                                                        \
	})

/* Goes on with a packet that has its plan. */
INLINE int apply_plan(struct hook h, struct packet *p)
{
	if (p->run.common)
		next_stage(h, STAGE_INSTALL);
	return next_stage(h, STAGE_EXECUTE);
}

INLINE long push_tag(struct hook h, __u32 tag)
{
	if (!h.is_xdp)
		return bpf_skb_vlan_push(h.skb, bpf_htons(tag >> 16), tag);
	if (bpf_xdp_adjust_head(h.xdp, -4))
		return -1;
	__u16 *frame = bytes_at(h, 0, 16);
	if (!frame)
		return -1;
	copy_u16s(frame, frame + 2, 2 * ETH_ALEN);
	frame[6] = bpf_htons(tag >> 16);
	frame[7] = bpf_htons(tag);
	return 0;
}

INLINE long pop_tag(struct hook h)
{
	if (!h.is_xdp)
		return bpf_skb_vlan_pop(h.skb);
	__u16 *frame = bytes_at(h, 0, 16);
	if (!frame)
		return -1;
	UNROLLED for (int i = ETH_ALEN - 1; i >= 0; i--)
		frame[i + 2] = frame[i];
	return bpf_xdp_adjust_head(h.xdp, 4);
}

/* RFC 1624, for four bytes that changed. */
INLINE __u16 adjusted_checksum(__u16 checksum, __u32 from, __u32 to)
{
	__u32 sum = (__u16)~checksum + (~from >> 16) + (~from & 0xffff) + (to >> 16) + (to & 0xffff);

	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

INLINE void adjust_l4_checksum(struct hook h, struct packet *p, __u32 from, __u32 to, bool pseudo_header)
{
	bool udp = HAS(p->info.layers, LAYER_UDP); /* zero there means "no checksum" */
	__u32 offset = p->run.l4 + p->run.l4_checksum;

	if (!h.is_xdp) { /* the helper knows whether the checksum is offloaded */
		bpf_l4_csum_replace(h.skb, offset, from, to,
				    4 | (pseudo_header ? BPF_F_PSEUDO_HDR : 0) | (udp ? BPF_F_MARK_MANGLED_0 : 0));
		return;
	}
	__u16 *field = bytes_at(h, offset, 2);
	if (!field || (udp && !*field))
		return;
	*field = adjusted_checksum(*field, from, to);
	if (udp && !*field)
		*field = 0xffff;
}
