/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Transit that must go through the kernel. It passes the tables at ingress, like any
 * other. If a flow names a neighbour port or a queue, the packet carries that through
 * the kernel as a steering hint, which the egress hook applies.
 */
#pragma once

#include "parse.h"

/*
 * The hint is stored in skb->tstamp, as a delivery time in the first 0.3 s after boot.
 * Forwarding, reassembly and ifb devices keep that field, and no filter or rule touches it.
 */
#define HINT_SHIFT 27
#define QUEUE_SHIFT 11
#define PORT_MASK (NUM_PORTS - 1)
#define QUEUE_MAJOR 0x10000 /* as in flowtable.QueuePriority */

#define UPPER_HALF(x) ((x) & 0xffff0000)

/*
 * The hint alone can change the next hop only on the interface that the routes choose.
 * With the mark, the daemon's policy rules make the kernel choose the port's interface.
 */
INLINE void write_hint(struct __sk_buff *skb, __u32 port, bool may_mark)
{
	__u32 queue = UPPER_HALF(skb->priority) == QUEUE_MAJOR ? skb->priority & 0xffff : 0;

	if (port | queue)
		bpf_skb_set_tstamp(skb, 1 << HINT_SHIFT | queue << QUEUE_SHIFT | port, BPF_SKB_TSTAMP_DELIVERY_MONO);
	if (port && may_mark && !skb->mark)
		skb->mark = MARK_STEER | port;
}

/* Returns the packet's hint, or 0. */
INLINE __u32 read_hint(struct __sk_buff *skb)
{
	/*
	 * Never true. Unless a program names tstamp_type, the kernel adds instructions to each read of tstamp.
	 * They use a register in which 32-bit MIPS keeps the current thread, and crash it. So would reading tstamp_type.
	 */
	if (!skb->ifindex)
		return skb->tstamp_type;
	return skb->tstamp >> HINT_SHIFT == 1 ? skb->tstamp : 0;
}

INLINE void clear_hint(struct __sk_buff *skb)
{
	bpf_skb_set_tstamp(skb, 0, BPF_SKB_TSTAMP_UNSPEC);
	if (UPPER_HALF(skb->mark) == MARK_STEER)
		skb->mark = 0;
}

/* Applies the hint of a packet that the kernel has forwarded. Reports whether it named this interface's port. */
INLINE bool apply_hint(struct hook h, bool has_ethernet)
{
	__u32 hint = read_hint(h.skb);
	__u32 queue = hint >> QUEUE_SHIFT & 0xffff;

	if (hint || UPPER_HALF(h.skb->mark) == MARK_STEER) /* reassembly may keep one fragment's mark, and another's time */
		clear_hint(h.skb);
	if (queue)
		h.skb->priority = QUEUE_MAJOR | queue;
	if (!(hint & PORT_MASK))
		return false;
	struct port *port = lookup_u32(&ports, hint & PORT_MASK);
	__u16 *mac = bytes_at(h, 0, ETH_ALEN);
	/* The firewall has let the packet out by this interface, and by no other. */
	if (!port || !mac || port->ifindex != h.skb->ifindex || !(port->flags & PORT_CAN_SEND))
		return false;
	if (has_ethernet)
		copy_u16s(mac, port->peer_mac, ETH_ALEN);
	return true;
}

/* Reports whether an address may be one that the kernel does not route from or to. */
INLINE bool may_be_martian(const struct packet_info *info, const __u8 *address)
{
	if (HAS(info->layers, LAYER_IPV4))
		return !address[0] || address[0] == 127 || address[0] >> 4 == 0xe || address[0] == 255;
	return !address[0] || address[0] >= 0xfe;
}

/* The kernel trims what follows a packet in its frame. Padding to Ethernet's minimum size does not count: it would be added again. */
INLINE bool fills_frame(struct hook h, struct packet *p, __u32 size)
{
	return p->run.l3 + size == frame_length(h) || frame_length(h) <= ETH_ZLEN;
}

INLINE bool has_valid_checksum(const void *ipv4_header)
{
	__u32 sum = 0;

	UNROLLED for (int i = 0; i < 10; i++)
		sum += ((const __u16 *)ipv4_header)[i];
	return (sum & 0xffff) + (sum >> 16) == 0xffff;
}

INLINE bool is_valid_and_unfragmented(struct hook h, struct packet *p)
{
	const __u16 *ip = bytes_at(h, p->run.l3, 20);

	if (!ip || p->info.layers & UNPARSED)
		return false;
	if (!HAS(p->info.layers, LAYER_IPV4))
		return !(p->info.key.ipv6_exthdr & bpf_htons(EXT_FRAGMENT)) && fills_frame(h, p, 40 + bpf_ntohs(ip[2]));
	return !(ip[3] & bpf_htons(0x3fff)) && fills_frame(h, p, bpf_ntohs(ip[1])) && has_valid_checksum(ip);
}

/*
 * The daemon's check of the firewall holds for unfragmented packets without a mark, and only until check_end.
 * Connection tracking waits for all fragments of a packet, so none may go another way.
 */
INLINE bool needs_kernel(struct hook h, struct packet *p)
{
	if (p->plan.flags & PLAN_KERNEL)
		return true;
	if (!(p->plan.flags & PLAN_CHECKED))
		return false;
	return p->run.check_overdue || (!h.is_xdp && h.skb->mark) || !is_valid_and_unfragmented(h, p);
}

/* The kernel derives a forwarded IPv4 packet's priority from its type of service, and qdiscs sort by it. */
INLINE void set_priority(struct __sk_buff *skb, __u8 tos)
{
	const __u32 priorities = 0x4620; /* four bits for each value of "low delay" and "throughput" */

	if (UPPER_HALF(skb->priority) != QUEUE_MAJOR)
		skb->priority = priorities >> 4 * (tos >> 3 & 3) & 0xf;
}
