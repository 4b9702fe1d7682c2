/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Applies a plan to its packet. */
#pragma once

#include "output.h"
#include "punt.h"
#include "gso.h"

#define CONTINUE (-2) /* no hook has this verdict */

INLINE void count_received(struct packet *p)
{
	if (!p->plan.in_port || p->plan.flags & PLAN_PROBE)
		return;
	struct port_counter *counter = lookup_u32(&port_counters, p->plan.in_port);
	if (counter)
		add_traffic(&counter->rx, p->run.segments, p->run.bytes);
}

INLINE void count_match(struct packet *p, const struct op *op)
{
	struct counter *counter = lookup_u32(&counters, op->value);

	if (!counter)
		return;
	add_traffic(&counter->traffic, p->run.segments, p->run.bytes);
	if (op->flags & COUNT_LAST_USED)
		counter->last_used_ns = bpf_ktime_get_coarse_ns();
}

/* Passes the packet to the kernel, and counts it if it is leaving. */
INLINE int pass_unchanged(struct hook h, struct packet *p)
{
	if (at_egress(p) && !(p->plan.flags & PLAN_PROBE))
		count_sent(h, neighbor_port(p->info.ifindex, p->info.key.eth_dst), p->run.segments, p->run.extra_bytes);
	return pass(h);
}

/* Decides who executes the plan: this hook (CONTINUE), tc, or the daemon. */
INLINE int begin_execution(struct hook h, struct packet *p)
{
	bool slow = p->plan.flags & PLAN_SLOW;
	bool own = p->info.origin == FROM_ROUTER;
	bool is_ip = p->info.layers & IP_LAYERS;

	p->run.started = true;
	if (p->plan.flags & PLAN_MESH) {
		p->run.kernel_only |= p->run.no_ethernet || (is_ip && p->run.ttl <= 1 && !at_egress(p));
		if (own && !(p->plan.flags & PLAN_FORWARDS))
			p->run.kernel_only = p->run.forwarded = true;
		p->run.via_kernel = is_ip && !at_egress(p) && needs_kernel(h, p);
	} else {
		p->run.kernel_only = false;
		slow |= is_ip && p->plan.ttl_decrements && p->run.ttl <= p->plan.ttl_decrements;
	}
	BARRIER();
	slow |= p->plan.flags & PLAN_PATCHES && !p->run.kernel_only && may_be_segment_list(h, p);
	bool needs_skb = p->plan.flags & PLAN_NEEDS_SKB || (p->run.via_kernel && p->plan.flags & PLAN_STEERS);
	if (h.is_xdp && !slow && !p->run.kernel_only && needs_skb) {
		if (!push_tag(h, HANDOVER_TAG))
			return XDP_PASS;
		slow = true;
	}
	count_received(p);
	if (p->plan.flags & PLAN_TOO_BIG)
		punt(h, p, PUNT_TOO_BIG, 0);
	BARRIER();
	if (!slow)
		return CONTINUE;
	count_event(EVENT_SLOW);
	if (!p->run.no_ethernet && punt(h, p, PUNT_SLOW, 0))
		return consume(h);
	return own || p->run.no_ethernet ? pass_unchanged(h, p) : drop(h);
}

/* Returns true if the meter has turned op into a DSCP remark. A drop band ends the plan. */
INLINE bool apply_meter(struct hook h, struct packet *p, struct op *op)
{
	struct meter *meter = lookup_u32(&meters, op->value);
	__u64 band = meter ? police(meter, p->run.segments, p->run.bytes) : NO_BAND;

	BARRIER_VAR(band);
	if (!meter || band >= NO_BAND)
		return false;
	if (!meter->bands[band].drops)
		return plan_remark(h, p, meter->bands[band].remark_levels, op);
	if (p->info.origin != FROM_ROUTER)
		p->plan.length = 0;
	return false;
}

/* Executes counters, meters and packet-ins. Returns true if op is an output or a change that is still to be applied. */
INLINE bool account(struct hook h, struct packet *p, struct op *op)
{
	switch (op->code) {
	case OP_COUNT:
		count_match(p, op);
		return false;
	case OP_ANNOTATE:
		p->annotations[op->offset & 1][0] = op->value;
		p->annotations[op->offset & 1][1] = op->mask;
		return false;
	case OP_CONTROLLER:
		punt(h, p, PUNT_CONTROLLER, op->value);
		return false;
	case OP_METER:
		if (!apply_meter(h, p, op))
			return false;
	}
	p->run.forwarded |= op->code < OP_PATCH;
	if (!h.is_xdp && p->run.no_ethernet && op->code == OP_OUTPUT)
		p->run.pending = *op;
	return !p->run.kernel_only;
}

INLINE void execute_op(struct hook h, struct packet *p, struct op *op)
{
	if (!account(h, p, op))
		return;
	BARRIER();
	if (!h.is_xdp && p->run.pending.code) {
		send_copy(h, p);
		p->run.pending.code = 0;
	}
	BARRIER();
	if (op->code < OP_PATCH) {
		p->run.pending = *op;
		return;
	}
	p->run.changed = true;
	if (op->code == OP_PATCH)
		patch(h, p, op);
	else if (op->code != OP_QUEUE && retag(h, p, op))
		p->plan.length = 0; /* no room for the tag */
	else if (op->code == OP_QUEUE && !h.is_xdp)
		h.skb->priority = undo_word(p, op, h.skb->priority);
}

/* Sends a packet of a tunnel without Ethernet headers to the last port that its flows name. It is neither copied nor changed. */
INLINE int steer_bare_packet(struct hook h, struct packet *p)
{
	__u32 number = p->run.pending.value;
	struct port *port = lookup_u32(&ports, number);

	if (!port || largest_packet(h, p) > port->mtu)
		return pass_unchanged(h, p);
	if (!at_egress(p)) {
		write_hint(h.skb, number, p->plan.flags & PLAN_MAY_MARK);
		return pass(h);
	}
	if (port->ifindex == p->info.ifindex)
		return pass_unchanged(h, p);
	if (!(port->flags & PORT_L3)) {
		if (bpf_skb_change_head(h.skb, ETH_HLEN, 0))
			return pass_unchanged(h, p);
		__u16 *header = bytes_at(h, 0, ETH_HLEN);
		if (!header)
			return drop(h);
		copy_u16s(header, port->peer_mac, 2 * ETH_ALEN);
		header[6] = p->info.key.eth_type;
	}
	count_sent(h, number, p->run.segments, p->run.extra_bytes);
	h.skb->tc_index = TC_INDEX_CLASSIFIED;
	return bpf_redirect(port->ifindex, 0);
}

INLINE int execute(struct hook h)
{
	struct packet *p = lookup_u32(&scratch, 0);

	if (!p)
		return pass(h);
	if (!p->run.started) {
		int verdict = begin_execution(h, p);
		if (verdict != CONTINUE)
			return verdict;
	}
#pragma nounroll
	for (int i = 0; i < EXECUTE_STEPS(h); i++) {
		__u64 pc = p->run.pc;

		BARRIER_VAR(pc);
		if (pc >= p->plan.length || pc >= PLAN_OPS)
			break;
		p->run.pc = pc + 1;
		p->op = p->ops[pc];
		BARRIER();
		execute_op(h, p, &p->op);
		BARRIER();
	}
	if (p->run.pc < p->plan.length)
		return next_stage(h, STAGE_EXECUTE);
	if (!p->run.kernel_only)
		return send_last(h, p);
	if (!p->run.forwarded)
		return drop(h);
	if (!h.is_xdp && p->run.pending.code)
		return steer_bare_packet(h, p);
	if (!h.is_xdp && at_egress(p))
		next_stage(h, STAGE_GATEWAY);
	return pass_unchanged(h, p);
}
