/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Carries out a packet's plan. */
#pragma once

#include "output.h"
#include "punt.h"
#include "segments.h"

#define CONTINUE (-2) /* no hook has this verdict */

INLINE void count_received(struct packet *p)
{
	struct port_counter *counter;

	if (p->plan.in_port && !(p->plan.flags & PLAN_PROBE) && (counter = element(&port_counters, p->plan.in_port)))
		add_traffic(&counter->rx, p->run.segments, p->run.bytes);
}

INLINE void count_match(struct packet *p, const struct op *op)
{
	struct counter *counter = element(&counters, op->value);

	if (!counter)
		return;
	add_traffic(&counter->traffic, p->run.segments, p->run.bytes);
	if (op->flags & COUNT_STAMP)
		counter->last_used_ns = bpf_ktime_get_coarse_ns();
}

/* Lets the kernel have the packet as it came. */
INLINE int pass_unchanged(struct hook h, struct packet *p)
{
	if (at_egress(p) && !(p->plan.flags & PLAN_PROBE))
		count_sent(h, neighbor_port(p->arrival.ifindex, p->arrival.key.eth_dst), p->run.segments, p->run.extra_bytes);
	return pass(h);
}

/* Settles who carries out the plan: this hook, tc, or the daemon. */
INLINE int start(struct hook h, struct packet *p)
{
	bool slow = p->plan.flags & PLAN_SLOW, own = p->arrival.origin == FROM_ROUTER;
	bool is_ip = p->arrival.layers & IP_LAYERS;
	bool needs_skb;

	p->run.started = true;
	if (p->plan.flags & PLAN_MESH) {
		p->run.doubtful |= p->run.no_ethernet || (is_ip && p->run.ttl <= 1 && !at_egress(p));
		if (own && !(p->plan.flags & PLAN_FORWARDS))
			p->run.doubtful = p->run.forwarded = true;
		p->run.via_kernel = is_ip && !at_egress(p) && needs_kernel(h, p);
	} else {
		p->run.doubtful = false;
		slow |= is_ip && p->plan.ttl_spent && p->run.ttl <= p->plan.ttl_spent;
	}
	FORGET_MEMORY();
	slow |= p->plan.flags & PLAN_PATCHES && !p->run.doubtful && may_be_segment_list(h, p);
	needs_skb = p->plan.flags & PLAN_NEEDS_SKB || (p->run.via_kernel && p->plan.flags & PLAN_STEERS);
	if (h.is_xdp && !slow && !p->run.doubtful && needs_skb) {
		if (!push_tag(h, HANDOVER_TAG))
			return XDP_PASS;
		slow = true;
	}
	count_received(p);
	if (p->plan.flags & PLAN_TOO_BIG)
		punt(h, p, PUNT_TOO_BIG, 0);
	FORGET_MEMORY();
	if (!slow)
		return CONTINUE;
	count_event(EVENT_SLOW);
	if (!p->run.no_ethernet && punt(h, p, PUNT_SLOW, 0))
		return consume(h);
	return own || p->run.no_ethernet ? pass_unchanged(h, p) : drop(h);
}

/* Returns true if op has become a change to the packet. */
INLINE bool apply_meter(struct hook h, struct packet *p, struct op *op)
{
	struct meter *meter = element(&meters, op->value);
	__u64 band = meter ? police(meter, p->run.segments, p->run.bytes) : NO_BAND;

	OPAQUE(band);
	if (!meter || band >= NO_BAND)
		return false;
	if (!meter->bands[band].drops)
		return plan_remark(h, p, meter->bands[band].remark_levels, op);
	if (p->arrival.origin != FROM_ROUTER)
		p->plan.length = 0;
	return false;
}

/* Returns true if op has yet to be applied to the packet. */
INLINE bool observe(struct hook h, struct packet *p, struct op *op)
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
	return !p->run.doubtful;
}

INLINE void perform(struct hook h, struct packet *p, struct op *op)
{
	if (!observe(h, p, op))
		return;
	FORGET_MEMORY();
	if (!h.is_xdp && p->run.pending.code) {
		send_copy(h, p);
		p->run.pending.code = 0;
	}
	FORGET_MEMORY();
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

INLINE int execute(struct hook h)
{
	struct packet *p = element(&scratch, 0);
	int verdict;

	if (!p)
		return pass(h);
	if (!p->run.started && (verdict = start(h, p)) != CONTINUE)
		return verdict;
#pragma nounroll
	for (int i = 0; i < EXECUTE_STEPS(h); i++) {
		__u64 pc = p->run.pc;

		OPAQUE(pc);
		if (pc >= p->plan.length || pc >= PLAN_OPS)
			break;
		p->run.pc = pc + 1;
		p->op = p->ops[pc];
		FORGET_MEMORY();
		perform(h, p, &p->op);
		FORGET_MEMORY();
	}
	if (p->run.pc < p->plan.length)
		return next_stage(h, STAGE_EXECUTE);
	if (!p->run.doubtful)
		return send_last(h, p);
	if (!p->run.forwarded)
		return drop(h);
	if (!h.is_xdp && at_egress(p))
		next_stage(h, STAGE_DEPART);
	return pass_unchanged(h, p);
}
