/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Walks the tables and groups for a packet that is not in the cache, and records
 * the result as a plan. It touches neither the packet nor a counter, so at any
 * point it can leave the packet to the slow path.
 */
#pragma once

#include "cache.h"
#include "preclassify.h"
#include "classify.h"

#define OFPP_LOCAL 0xfffffffe
#define SLOT_GROUP 62
#define SLOT_OUTPUT 63

INLINE void to_slow_path(struct packet *p)
{
	p->plan.flags |= PLAN_SLOW;
	p->xlate.state.done = true;
}

INLINE void append(struct packet *p, const struct op *op)
{
	__u64 n = p->xlate.state.emitted;

	BARRIER_VAR(n);
	if (n >= PLAN_OPS)
		return to_slow_path(p);
	p->ops[n] = *op;
	p->xlate.state.emitted = n + 1;
}

/* Appends an op that has an effect beyond the packet, which makes the changes before it matter. */
INLINE void emit(struct packet *p, struct op op)
{
	append(p, &op);
	p->plan.length = p->xlate.state.emitted;
	p->plan.flags |= p->xlate.state.changed_after_output * PLAN_NEEDS_SKB;
}

INLINE void emit_forward(struct packet *p, __u8 code, __u32 port, __u8 flags)
{
	if (p->plan.flags & PLAN_FORWARDS)
		p->plan.flags |= PLAN_NEEDS_SKB;
	p->plan.flags |= PLAN_FORWARDS;
	emit(p, (struct op){.code = code, .value = port, .flags = flags | (p->xlate.state.ttl_done ? OUTPUT_TTL_DONE : 0)});
}

INLINE __u32 *outer_tag(struct translation *t)
{
	return &t->tags[(t->state.num_tags - 1) & (MAX_TAGS - 1)];
}

/* Appends a change to the packet and applies it to the key. Returns its inverse in op. */
INLINE void emit_change(struct packet *p, struct op *op)
{
	struct translation *t = &p->xlate;

	t->state.changed_after_output |= !!(p->plan.flags & PLAN_FORWARDS);
	append(p, op);
	if (op->code == OP_PUSH_VLAN) {
		bool overflow = t->state.num_tags == MAX_TAGS;

		t->state.num_tags++;
		if (overflow)
			to_slow_path(p);
		*outer_tag(t) = op->value;
		op->code = OP_POP_VLAN;
	} else if (op->code == OP_POP_VLAN) {
		*op = (struct op){.code = OP_PUSH_VLAN, .value = *outer_tag(t)};
		t->state.num_tags--;
	} else {
		p->plan.flags |= op->code == OP_QUEUE ? PLAN_STEERS : op->layer != LAYER_ETHERNET ? PLAN_PATCHES : 0;
		if (op->flags & PATCH_TTL)
			t->state.ttl_done += op->flags & UNDO_RESTORE ? -1 : 1;
		op->flags = (op->flags & ~(UNDO_SAVE | PATCH_DECREMENT)) | UNDO_RESTORE;
		return;
	}
	t->key.vlan_tci = t->state.num_tags ? bpf_htons(*outer_tag(t) | VLAN_PRESENT) : 0;
}

/* Turns a program's op into a change to this packet. Returns false if it changes nothing. */
INLINE bool resolve_change(struct packet *p, struct op *op, struct frame *frame)
{
	struct translation *t = &p->xlate;

	switch (op->code) {
	case OP_SET_VLAN: /* a pop now, and this op once more for the push */
		if (t->state.retagging) {
			*op = (struct op){.code = OP_PUSH_VLAN, .value = (t->popped_tag & ~op->mask) | op->value};
			t->state.retagging = false;
			return true;
		}
		t->popped_tag = *outer_tag(t);
		t->state.retagging = t->state.num_tags > 0;
		frame->pc -= t->state.retagging;
		/* fall through */
	case OP_POP_VLAN:
		*op = (struct op){.code = OP_POP_VLAN};
		return t->state.num_tags;
	case OP_PUSH_VLAN:
		if (t->state.num_tags)
			op->value |= *outer_tag(t) & ~op->mask;
		return true;
	case OP_QUEUE:
		p->plan.flags |= PLAN_NEEDS_SKB;
		break;
	default:
		if (op->flags & PATCH_DECREMENT) {
			p->plan.ttl_decrements++;
			if (t->state.ttl_set && !(p->plan.flags & PLAN_MESH))
				to_slow_path(p); /* it might expire halfway */
		} else {
			t->state.ttl_set |= op->flags & PATCH_TTL;
		}
	}
	if (t->state.buckets)
		op->flags |= UNDO_SAVE;
	return true;
}

/* Turns a program's output into OP_OUTPUT, OP_NORMAL, OP_FALLBACK or nothing (OP_RETURN). */
INLINE void resolve_output(struct packet *p, struct op *op)
{
	bool from_mesh = p->plan.flags & PLAN_MESH;
	bool flood = op->flags & OUTPUT_FLOOD, to_in_port = op->flags & OUTPUT_IN_PORT;

	op->flags = 0;
	if (to_in_port) {
		op->value = p->plan.in_port;
		if (!op->value) {
			op->code = OP_NORMAL;
			return;
		}
	}
	struct port *port = lookup_u32(&ports, op->value);
	if (!port || !(port->flags & PORT_CAN_SEND) || (!to_in_port && op->value == p->plan.in_port))
		op->code = flood ? OP_RETURN : OP_FALLBACK;
	else if ((op->value > PORT_UNKNOWN_NEIGHBOR) != from_mesh) /* what enters or leaves the mesh must pass the firewall */
		op->code = flood ? OP_RETURN : OP_NORMAL;
	else if (port->flags & PORT_L3 && (!(p->info.layers & IP_LAYERS) || p->xlate.state.num_tags)) /* a tunnel carries only IP */
		op->code = flood ? OP_RETURN : OP_FALLBACK;
	else if (p->xlate.zone && p->xlate.zone != port->zone)
		op->code = flood ? OP_RETURN : OP_NORMAL;
	else
		p->plan.flags |= PLAN_STEERS | (port->flags & PORT_XDP ? 0 : PLAN_NEEDS_SKB) | (port->flags & PORT_KERNEL ? PLAN_KERNEL : 0);
}

INLINE void translate_output(struct packet *p, struct op *op)
{
	if (op->code == OP_OUTPUT)
		resolve_output(p, op);
	if (op->code == OP_FALLBACK && p->plan.flags & PLAN_MESH && !is_multicast(&p->info))
		op->code = OP_NORMAL;
	if (op->code == OP_OUTPUT || op->code == OP_NORMAL)
		emit_forward(p, op->code, op->value, op->flags);
}

INLINE void call_program(struct packet *p, __u32 program, bool is_bucket)
{
	struct translation *t = &p->xlate;

	if (t->state.depth == MAX_DEPTH)
		return to_slow_path(p);
	t->stack[t->state.depth++ & (MAX_DEPTH - 1)] = (struct frame){program, 0, t->state.num_undo, is_bucket};
	t->state.buckets += is_bucket;
}

INLINE void call_group(struct packet *p, __u32 id, struct frame *frame)
{
	struct versions *entry = lookup_u32(&groups, id);
	struct rule *rule;

	if (!entry)
		return to_slow_path(p);
	rule = read_rule(p, entry, id);
	if (rule)
		call_program(p, rule->program, true); /* so that it can jump into its one bucket */
	else
		frame->pc--;
}

INLINE void run_action_set(struct packet *p, struct frame *frame)
{
	struct translation *t = &p->xlate;

	t->action_slots &= ~((t->action_slots >> SLOT_GROUP & 1) << SLOT_OUTPUT);
	if (!t->action_slots) {
		t->state.done = true;
		return;
	}
	/* The number of bits below the lowest one is its slot. */
	__u64 below = (t->action_slots & -t->action_slots) - 1;
	t->action_slots &= t->action_slots - 1;
	frame->pc--;
	call_program(p, t->action_set[__builtin_popcountll(below) & 63], false);
}

/* The same as flowtable's Key.hash. The lookup key serves as scratch space. */
INLINE __u32 connection_hash(struct packet *p)
{
	struct settings *s = lookup_u32(&settings, 0);
	struct flow_key *key = &p->xlate.lookup.match;

	*key = p->info.key;
	if (p->plan.flags & PLAN_MESH)
		copy_u16s(key->eth_dst, (__u16[ETH_ALEN]){}, 2 * ETH_ALEN);
	key->vlan_tci = key->ipv6_exthdr = key->label = key->ip_tos = 0;
	return digest(s ? s->seed : 0, key, 0, WORDS(*key));
}

INLINE void translate_meter(struct packet *p, const struct op *op)
{
	struct meter *meter = lookup_u32(&meters, op->value);

	if (meter && meter->remarks) {
		p->plan.flags |= PLAN_PATCHES;
		p->xlate.state.dscp_unknown = 0xfc;
		p->xlate.state.changed_after_output |= !!(p->plan.flags & PLAN_FORWARDS);
	}
	emit(p, *op);
}

INLINE void translate_controller(struct packet *p)
{
	UNROLLED for (int i = 0; i < 2; i++) { /* metadata and tunnel id */
		__u32 *halves = (__u32 *)&p->xlate.key + 2 * i;

		append(p, &(struct op){.code = OP_ANNOTATE, .offset = i, .value = halves[0], .mask = halves[1]});
	}
	emit(p, (struct op){.code = OP_CONTROLLER, .value = p->xlate.cause});
}

/* Translates an op that does not change the packet. */
INLINE void translate_control_op(struct packet *p, struct op *op, struct frame *frame)
{
	struct translation *t = &p->xlate;
	__u64 word;

	switch (op->code) {
	case OP_SELECT:
		if ((__u16)(connection_hash(p) >> (op->flags & SELECT_UPPER) * 16) >= op->mask)
			break;
		/* fall through */
	case OP_JUMP:
		frame->program = op->value;
		frame->pc = 0;
		break;
	case OP_BUCKET:
		return call_program(p, op->value, true);
	case OP_GROUP:
		return call_group(p, op->value, frame);
	case OP_GOTO:
		t->state.table = op->value;
		t->state.depth = 0;
		break;
	case OP_KEY:
		word = op->offset / 4;
		BARRIER_VAR(word);
		if (word < sizeof(t->key) / 4)
			((__u32 *)&t->key)[word] = (((__u32 *)&t->key)[word] & ~op->mask) | op->value;
		break;
	case OP_WRITE:
		t->action_set[op->offset & 63] = op->value;
		t->action_slots |= 1ULL << (op->offset & 63);
		break;
	case OP_CLEAR:
		t->action_slots = 0;
		break;
	case OP_FINISH:
		return run_action_set(p, frame);
	case OP_COUNT:
		return emit(p, *op);
	case OP_METER:
		return translate_meter(p, op);
	case OP_CONTROLLER:
		return translate_controller(p);
	case OP_OUTPUT:
	case OP_NORMAL:
	case OP_FALLBACK:
		return translate_output(p, op);
	default:
		to_slow_path(p);
	}
}

/* Programs never change and their ids are never reused, so the last one fetched stays good. */
INLINE bool fetch_program(struct translation *t, __u32 id)
{
	struct program *program;

	if (id == t->program_id)
		return id;
	program = lookup_u32(&programs, id);
	if (!program)
		return false;
	copy_u64s(&t->program, program, 0, WORDS(*program));
	t->program_id = id;
	return true;
}

/* Translates one op of the innermost program. */
INLINE void translate_op(struct packet *p)
{
	struct translation *t = &p->xlate;
	struct frame *frame = &t->stack[(t->state.depth - 1) & (MAX_DEPTH - 1)];
	__u64 pc = frame->pc;
	struct op op;

	BARRIER_VAR(pc);
	if (!fetch_program(t, frame->program) || pc >= PROGRAM_OPS)
		return to_slow_path(p);
	op = t->program.ops[pc];
	bool undoing = op.code == OP_RETURN;
	if (undoing) {
		if (!frame->is_bucket || t->state.num_undo == frame->undo_mark) {
			t->state.buckets -= frame->is_bucket;
			t->state.depth--;
			return;
		}
		op = t->undo[--t->state.num_undo & (MAX_UNDO - 1)];
	} else {
		frame->pc++;
		if (!HAS(p->info.layers, op.layer & 15))
			return;
		if (op.code < OP_PATCH && op.code != OP_SET_VLAN)
			return translate_control_op(p, &op, frame);
		if (!resolve_change(p, &op, frame))
			return;
	}
	emit_change(p, &op);
	if (undoing || !t->state.buckets)
		return;
	if (t->state.num_undo == MAX_UNDO)
		return to_slow_path(p);
	t->undo[t->state.num_undo++ & (MAX_UNDO - 1)] = op;
}

INLINE void enter_table(struct packet *p)
{
	struct translation *t = &p->xlate;
	enum search result = classify(p);

	if (result == SEARCH_AGAIN)
		return;
	if (result == SEARCH_SLOW)
		return to_slow_path(p);
	if (!t->best.program) {
		emit(p, (struct op){.code = OP_COUNT, .value = t->state.table});
		if (p->plan.flags & PLAN_MESH)
			emit_forward(p, OP_NORMAL, 0, 0);
		t->state.done = true;
		return;
	}
	t->cause = t->best.counter;
	emit(p, (struct op){.code = OP_COUNT, .value = t->cause, .flags = t->best.flags});
	call_program(p, t->best.program, false);
}

INLINE void begin_translation(struct packet *p)
{
	struct translation *t = &p->xlate;

	count_event(EVENT_CACHE_MISS);
	p->plan = (struct plan_head){};
	p->route.valid_until_ns = 0;
	__builtin_memset(&t->state, 0, sizeof(t->state));
	enum destination verdict = preclassify(p);
	BARRIER();
	if (verdict == TO_KERNEL && p->plan.in_port >= PORT_UNKNOWN_NEIGHBOR && is_too_big(&p->info))
		p->plan.flags |= PLAN_TOO_BIG;
	t->state.done = verdict != TO_TABLES;
	if (verdict == TO_ROUTES || verdict == TO_KERNEL)
		emit_forward(p, OP_NORMAL, 0, verdict == TO_KERNEL ? OUTPUT_LOCAL : 0);

	t->key = p->info.key;
	*(__be32 *)t->key.in_port = bpf_htonl(p->plan.in_port ?: OFPP_LOCAL);
	t->action_slots = 0;
	t->state.num_tags = p->info.num_tags;
	t->tags[0] = p->info.tags[1];
	*outer_tag(t) = p->info.tags[0];
}

INLINE int translate(struct hook h)
{
	struct packet *p = lookup_u32(&scratch, 0);

	if (!p)
		return pass(h);
	if (!p->xlate.state.calls)
		begin_translation(p);
#pragma nounroll
	for (int i = 0; i < TRANSLATE_STEPS && !p->xlate.state.done && p->xlate.state.depth; i++)
		translate_op(p);
	if (!p->xlate.state.done && !p->xlate.state.depth) /* last, so that the verifier walks little after the search */
		enter_table(p);

	if (!p->xlate.state.done) {
		p->xlate.state.calls++;
		if (p->xlate.state.calls < TRANSLATE_CALLS)
			return next_stage(h, STAGE_TRANSLATE);
		to_slow_path(p);
	}
	if (p->plan.flags & PLAN_SLOW)
		p->plan.length = 0;
	if (!p->run.common) /* or else install() does, if it makes no megaflow */
		cache_insert(p);
	return apply_plan(h, p);
}
