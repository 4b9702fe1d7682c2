/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Walks the tables and groups for a packet that is not in the cache, and writes
 * down what they come to as a plan. It touches neither the packet nor a counter,
 * so at any point it can give up and leave the whole job to the daemon.
 */
#pragma once

#include "admit.h"
#include "classify.h"

#define OFPP_LOCAL 0xfffffffe
#define SLOT_GROUP 62
#define SLOT_OUTPUT 63

INLINE void give_up(struct packet *p)
{
	p->plan.flags |= PLAN_SLOW;
	p->t.at.done = true;
}

INLINE void append(struct packet *p, const struct op *op)
{
	__u64 n = p->t.at.emitted;

	OPAQUE(n);
	if (n >= PLAN_OPS)
		return give_up(p);
	p->ops[n] = *op;
	p->t.at.emitted = n + 1;
}

/* Appends an op that has an effect beyond the packet, which makes the changes before it matter. */
INLINE void emit(struct packet *p, struct op op)
{
	append(p, &op);
	p->plan.length = p->t.at.emitted;
	p->plan.flags |= p->t.at.changed_after_output * PLAN_NEEDS_SKB;
}

INLINE void emit_forward(struct packet *p, __u8 code, __u32 port, __u8 flags)
{
	if (p->plan.flags & PLAN_FORWARDS)
		p->plan.flags |= PLAN_NEEDS_SKB;
	p->plan.flags |= PLAN_FORWARDS;
	emit(p, (struct op){.code = code, .value = port, .flags = flags | (p->t.at.lowered ? OUTPUT_LOWERED : 0)});
}

INLINE __u32 *outer_tag(struct translation *t)
{
	return &t->tags[(t->at.num_tags - 1) & (MAX_TAGS - 1)];
}

/* Appends a change to the packet and follows it in the key. Returns its inverse in op. */
INLINE void emit_change(struct packet *p, struct op *op)
{
	struct translation *t = &p->t;

	t->at.changed_after_output |= !!(p->plan.flags & PLAN_FORWARDS);
	append(p, op);
	if (op->code == OP_PUSH_VLAN) {
		if (t->at.num_tags++ == MAX_TAGS)
			give_up(p);
		*outer_tag(t) = op->value;
		op->code = OP_POP_VLAN;
	} else if (op->code == OP_POP_VLAN) {
		*op = (struct op){.code = OP_PUSH_VLAN, .value = *outer_tag(t)};
		t->at.num_tags--;
	} else {
		p->plan.flags |= op->code == OP_QUEUE ? PLAN_STEERS : op->layer != LAYER_ETHERNET ? PLAN_PATCHES : 0;
		if (op->flags & PATCH_TTL)
			t->at.lowered += op->flags & UNDO_RESTORE ? -1 : 1;
		op->flags = (op->flags & ~(UNDO_KEEP | PATCH_DECREMENT)) | UNDO_RESTORE;
		return;
	}
	t->key.vlan_tci = t->at.num_tags ? bpf_htons(*outer_tag(t) | VLAN_PRESENT) : 0;
}

/* Turns a program's op into a change to this packet, if it comes to one. */
INLINE bool resolve_change(struct packet *p, struct op *op, struct frame *frame)
{
	struct translation *t = &p->t;

	switch (op->code) {
	case OP_SET_VLAN: /* a pop now, and this op once more for the push */
		if (t->at.retagging) {
			*op = (struct op){.code = OP_PUSH_VLAN, .value = (t->popped_tag & ~op->mask) | op->value};
			t->at.retagging = false;
			return true;
		}
		t->popped_tag = *outer_tag(t);
		t->at.retagging = t->at.num_tags > 0;
		frame->pc -= t->at.retagging;
		/* fall through */
	case OP_POP_VLAN:
		*op = (struct op){.code = OP_POP_VLAN};
		return t->at.num_tags;
	case OP_PUSH_VLAN:
		if (t->at.num_tags)
			op->value |= *outer_tag(t) & ~op->mask;
		return true;
	case OP_QUEUE:
		p->plan.flags |= PLAN_NEEDS_SKB;
		break;
	default:
		if (op->flags & PATCH_DECREMENT) {
			p->plan.ttl_spent++;
			if (t->at.ttl_set && !(p->plan.flags & PLAN_MESH))
				give_up(p); /* it might expire halfway */
		} else {
			t->at.ttl_set |= op->flags & PATCH_TTL;
		}
	}
	if (t->at.buckets)
		op->flags |= UNDO_KEEP;
	return true;
}

/* Turns a program's output into OP_OUTPUT, OP_NORMAL, OP_FALLBACK or nothing (OP_RETURN). */
INLINE void resolve_output(struct packet *p, struct op *op)
{
	bool from_mesh = p->plan.flags & PLAN_MESH, flood = op->flags & OUTPUT_FLOOD;
	bool back = op->flags & OUTPUT_IN_PORT;
	struct port *port;

	op->flags = 0;
	if (back && !(op->value = p->plan.in_port)) {
		op->code = OP_NORMAL;
		return;
	}
	port = element(&ports, op->value);
	if (!port || !(port->flags & PORT_SENDS) || (!back && op->value == p->plan.in_port))
		op->code = flood ? OP_RETURN : OP_FALLBACK;
	else if ((op->value > PORT_STRANGER) != from_mesh) /* the mesh's edge belongs to the firewall */
		op->code = flood ? OP_RETURN : OP_NORMAL;
	else if (p->t.zone && p->t.zone != port->zone)
		op->code = flood ? OP_RETURN : OP_NORMAL;
	else
		p->plan.flags |= PLAN_STEERS | (port->flags & PORT_XDP ? 0 : PLAN_NEEDS_SKB) | (port->flags & PORT_KERNEL ? PLAN_KERNEL : 0);
}

INLINE void translate_output(struct packet *p, struct op *op)
{
	if (op->code == OP_OUTPUT)
		resolve_output(p, op);
	if (op->code == OP_FALLBACK && p->plan.flags & PLAN_MESH && !multicast(&p->arrival))
		op->code = OP_NORMAL;
	if (op->code == OP_OUTPUT || op->code == OP_NORMAL)
		emit_forward(p, op->code, op->value, op->flags);
}

INLINE void call(struct packet *p, __u32 program, bool is_bucket)
{
	struct translation *t = &p->t;

	if (t->at.depth == MAX_DEPTH)
		return give_up(p);
	t->stack[t->at.depth++ & (MAX_DEPTH - 1)] = (struct frame){program, 0, t->at.num_undo, is_bucket};
	t->at.buckets += is_bucket;
}

INLINE void call_group(struct packet *p, __u32 id, struct frame *frame)
{
	struct versions *entry = element(&groups, id);
	struct rule *rule;

	if (!entry)
		return give_up(p);
	if ((rule = unseal(p, entry, id)))
		call(p, rule->program, true); /* so that it can jump into its one bucket */
	else
		frame->pc--;
}

INLINE void run_action_set(struct packet *p, struct frame *frame)
{
	struct translation *t = &p->t;
	__u64 below;

	t->action_slots &= ~((t->action_slots >> SLOT_GROUP & 1) << SLOT_OUTPUT);
	if (!t->action_slots) {
		t->at.done = true;
		return;
	}
	/* The number of bits below the lowest one is its slot. */
	below = (t->action_slots & -t->action_slots) - 1;
	t->action_slots &= t->action_slots - 1;
	frame->pc--;
	call(p, t->action_set[__builtin_popcountll(below) & 63], false);
}

/* The same as flowtable's Key.hash. The probe is free for use between lookups. */
INLINE __u32 connection_hash(struct packet *p)
{
	struct settings *s = element(&settings, 0);
	struct flow_key *key = &p->t.probe.match;

	*key = p->arrival.key;
	if (p->plan.flags & PLAN_MESH)
		copy_halves(key->eth_dst, (__u16[ETH_ALEN]){}, 2 * ETH_ALEN);
	key->vlan_tci = key->ipv6_exthdr = key->label = key->ip_tos = 0;
	return digest(s ? s->seed : 0, key, 0, WORDS(*key));
}

INLINE void translate_meter(struct packet *p, const struct op *op)
{
	struct meter *meter = element(&meters, op->value);

	if (meter && meter->remarks) {
		p->plan.flags |= PLAN_PATCHES;
		p->t.at.dscp_unknown = 0xfc;
		p->t.at.changed_after_output |= !!(p->plan.flags & PLAN_FORWARDS);
	}
	emit(p, *op);
}

INLINE void translate_controller(struct packet *p)
{
	UNROLLED for (int i = 0; i < 2; i++) { /* metadata and tunnel id */
		__u32 *halves = (__u32 *)&p->t.key + 2 * i;

		append(p, &(struct op){.code = OP_ANNOTATE, .offset = i, .value = halves[0], .mask = halves[1]});
	}
	emit(p, (struct op){.code = OP_CONTROLLER, .value = p->t.cause});
}

/* Follows an op that is no change to the packet. */
INLINE void steer(struct packet *p, struct op *op, struct frame *frame)
{
	struct translation *t = &p->t;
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
		return call(p, op->value, true);
	case OP_GROUP:
		return call_group(p, op->value, frame);
	case OP_GOTO:
		t->at.table = op->value;
		t->at.depth = 0;
		break;
	case OP_KEY:
		word = op->offset / 4;
		OPAQUE(word);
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
		give_up(p);
	}
}

/* Programs never change and their ids are never reused, so the last one fetched stays good. */
INLINE bool fetch(struct translation *t, __u32 id)
{
	struct program *program;

	if (id == t->program_id)
		return id;
	if (!(program = element(&programs, id)))
		return false;
	copy_words(&t->program, program, 0, WORDS(*program));
	t->program_id = id;
	return true;
}

/* Takes one op of the innermost program. */
INLINE void step(struct packet *p)
{
	struct translation *t = &p->t;
	struct frame *frame = &t->stack[(t->at.depth - 1) & (MAX_DEPTH - 1)];
	__u64 pc = frame->pc;
	bool undoing;
	struct op op;

	OPAQUE(pc);
	if (!fetch(t, frame->program) || pc >= PROGRAM_OPS)
		return give_up(p);
	op = t->program.ops[pc];
	undoing = op.code == OP_RETURN;
	if (undoing) {
		if (!frame->is_bucket || t->at.num_undo == frame->undo_mark) {
			t->at.buckets -= frame->is_bucket;
			t->at.depth--;
			return;
		}
		op = t->undo[--t->at.num_undo & (MAX_UNDO - 1)];
	} else {
		frame->pc++;
		if (!HAS(p->arrival.layers, op.layer & 15))
			return;
		if (op.code < OP_PATCH && op.code != OP_SET_VLAN)
			return steer(p, &op, frame);
		if (!resolve_change(p, &op, frame))
			return;
	}
	emit_change(p, &op);
	if (undoing || !t->at.buckets)
		return;
	if (t->at.num_undo == MAX_UNDO)
		return give_up(p);
	t->undo[t->at.num_undo++ & (MAX_UNDO - 1)] = op;
}

INLINE void enter_table(struct packet *p)
{
	struct translation *t = &p->t;
	enum search result = classify(p);

	if (result == SEARCH_AGAIN)
		return;
	if (result == SEARCH_SLOW)
		return give_up(p);
	if (!t->best.program) {
		emit(p, (struct op){.code = OP_COUNT, .value = t->at.table});
		if (p->plan.flags & PLAN_MESH)
			emit_forward(p, OP_NORMAL, 0, 0);
		t->at.done = true;
		return;
	}
	t->cause = t->best.counter;
	emit(p, (struct op){.code = OP_COUNT, .value = t->cause, .flags = t->best.flags});
	call(p, t->best.program, false);
}

INLINE void begin_translation(struct packet *p)
{
	struct translation *t = &p->t;
	enum admission verdict;

	count_event(EVENT_CACHE_MISS);
	p->plan = (struct plan_head){};
	__builtin_memset(&t->at, 0, sizeof(t->at));
	verdict = admit(p);
	FORGET_MEMORY();
	if (verdict == TO_KERNEL && p->plan.in_port >= PORT_STRANGER && is_too_big(&p->arrival))
		p->plan.flags |= PLAN_TOO_BIG;
	t->at.done = verdict != TO_TABLES;
	if (verdict == TO_ROUTES || verdict == TO_KERNEL)
		emit_forward(p, OP_NORMAL, 0, verdict == TO_KERNEL ? OUTPUT_LOCAL : 0);

	t->key = p->arrival.key;
	*(__be32 *)t->key.in_port = bpf_htonl(p->plan.in_port ?: OFPP_LOCAL);
	t->action_slots = 0;
	t->at.num_tags = p->arrival.num_tags;
	t->tags[0] = p->arrival.tags[1];
	*outer_tag(t) = p->arrival.tags[0];
}

INLINE void remember_plan(struct packet *p)
{
	struct cache_entry *entry = element(&cache, p->cache_slot);

	if (!entry || p->plan.length > CACHED_OPS)
		return;
	entry->generation = p->generation;
	entry->digest = p->digest;
	entry->arrival = p->arrival;
	entry->head = p->plan;
	entry->route.valid_until_ns = 0;
	p->run.cached = true;
	copy_plan(entry->ops, p->ops, p->plan.length);
}

INLINE int translate(struct hook h)
{
	struct packet *p = element(&scratch, 0);

	if (!p)
		return pass(h);
	if (!p->t.at.calls)
		begin_translation(p);
#pragma nounroll
	for (int i = 0; i < TRANSLATE_STEPS && !p->t.at.done && p->t.at.depth; i++)
		step(p);
	if (!p->t.at.done && !p->t.at.depth) /* last, so that the verifier walks little after the search */
		enter_table(p);

	if (!p->t.at.done) {
		if (++p->t.at.calls < TRANSLATE_CALLS)
			return next_stage(h, STAGE_TRANSLATE);
		give_up(p);
	}
	if (p->plan.flags & PLAN_SLOW)
		p->plan.length = 0;
	remember_plan(p);
	return next_stage(h, STAGE_EXECUTE);
}
