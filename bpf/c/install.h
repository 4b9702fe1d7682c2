/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Turns a common packet's plan into a megaflow, and forwards the packet by it. That works for plans that
 * only count, set MAC addresses, lower the TTL and have one output or none. The others are left to execute().
 */
#pragma once

#include "cache.h"
#include "megaflow.h"

/* The counters, two words of each MAC address, the TTL and the output. */
#define MAX_FOLDED_OPS (MEGAFLOW_COUNTERS + 4 + 1 + 1)

/* Returns false if a megaflow cannot express the op. */
INLINE bool fold_op(struct packet *p, const struct op *op)
{
	struct megaflow_actions *a = &p->actions;

	if (op->code == OP_COUNT) {
		__u64 n = a->num_counters++;

		BARRIER_VAR(n);
		if (n >= MEGAFLOW_COUNTERS)
			return false;
		a->counters[n] = op->value;
		return true;
	}
	if (p->op.code) /* a second output, or a change for it */
		return false;
	if (op->code == OP_OUTPUT || op->code == OP_NORMAL) {
		p->op = *op;
		return true;
	}
	if (op->code != OP_PATCH || op->flags & UNDO_RESTORE)
		return false;
	if (op->flags & PATCH_DECREMENT) {
		a->flags |= MEGAFLOW_DECREMENT;
		return true;
	}
	__u64 word = op->offset / 4;
	BARRIER_VAR(word);
	if (op->layer != LAYER_ETHERNET || word >= 3)
		return false;
	a->macs[word] = (a->macs[word] & ~op->mask) | (op->value & op->mask);
	return true;
}

/* Folds the plan into p->actions, except for its output, which it leaves in p->op. */
INLINE bool fold_plan(struct packet *p)
{
	struct megaflow_actions *a = &p->actions;

	if (p->plan.flags & (PLAN_SLOW | PLAN_PROBE | PLAN_TOO_BIG) || p->plan.ttl_decrements > 1 || p->plan.length > MAX_FOLDED_OPS)
		return false;
	*a = (struct megaflow_actions){
		.valid_until_ns = ~0ULL,
		.generation = p->generation,
		.route_generation = p->routing.generation,
		.in_port = p->plan.in_port ?: NUM_PORTS,
		.size = ANY_SIZE,
	};
	copy_u16s(a->macs, p->info.key.eth_dst, 2 * ETH_ALEN);
	p->op.code = OP_RETURN;
	UNROLLED for (int i = 0; i < MAX_FOLDED_OPS; i++) {
		if (i >= p->plan.length)
			break;
		if (!fold_op(p, &p->ops[i]))
			return false;
		BARRIER();
	}
	return true;
}

INLINE bool fold_output(struct hook h, struct packet *p)
{
	struct megaflow_actions *a = &p->actions;
	struct port *port = lookup_u32(&ports, p->op.value);

	if (!port || (h.is_xdp && p->plan.flags & PLAN_NEEDS_SKB))
		return false;
	a->ifindex = port->ifindex;
	a->out_port = p->op.value;
	if (!(p->plan.flags & PLAN_MESH))
		return true;
	if (p->plan.flags & PLAN_KERNEL)
		return false;
	copy_u16s(a->macs, port->peer_mac, 2 * ETH_ALEN);
	a->flags |= MEGAFLOW_DECREMENT;
	a->size = port->mtu < ANY_SIZE ? port->mtu : ANY_SIZE;
	return largest_packet(h, p) <= a->size;
}

INLINE bool fold_normal(struct hook h, struct packet *p)
{
	struct megaflow_actions *a = &p->actions;

	if (p->plan.length != a->num_counters + 1) /* the kernel is to get a changed packet */
		return false;
	a->flags |= MEGAFLOW_PASS;
	if (!(p->plan.flags & PLAN_MESH) || p->plan.flags & PLAN_KERNEL || p->op.flags & OUTPUT_LOCAL)
		return true;
	const struct route *route = current_route(h, p);
	a->valid_until_ns = route->valid_until_ns;
	a->size = route->size < ANY_SIZE ? route->size : ANY_SIZE;
	if (!route->port)
		return true;
	copy_u16s(a->macs, route->macs, 2 * ETH_ALEN);
	a->flags |= MEGAFLOW_DECREMENT;
	a->ifindex = route->ifindex;
	a->out_port = route->port;
	return !h.is_xdp || route->flags & PORT_XDP;
}

INLINE bool make_actions(struct hook h, struct packet *p)
{
	struct megaflow_actions *a = &p->actions;

	if ((p->plan.flags & PLAN_CHECKED && p->run.check_overdue) || !fold_plan(p))
		return false;
	BARRIER();
	if ((p->op.code == OP_OUTPUT && !fold_output(h, p)) || (p->op.code == OP_NORMAL && !fold_normal(h, p)))
		return false;
	BARRIER();
	if (p->plan.flags & PLAN_CHECKED)
		a->flags |= MEGAFLOW_CHECKED;
	if (p->plan.flags & PLAN_MESH)
		a->flags |= is_talker(&p->info) ? MEGAFLOW_MESH | MEGAFLOW_TALKER : MEGAFLOW_MESH;
	if (a->ifindex == p->info.ifindex)
		a->flags |= MEGAFLOW_SAME_INTERFACE;
	return true;
}

/* Returns the key's own slot if it has one, or else an outdated one, or else each of its two in turn. */
INLINE struct megaflow *slot_to_replace(struct packet *p, const struct settings *s, __u32 hash, __u64 now)
{
	struct megaflow *first = megaflow_slot(s, hash, false);
	struct megaflow *second = megaflow_slot(s, hash, true);

	if (!first || !second || first->hash == hash)
		return first;
	if (second->hash == hash)
		return second;
	if (!is_current(&first->actions, s, &p->routing, now))
		return first;
	return !is_current(&second->actions, s, &p->routing, now) || p->evictions++ & 1 ? second : first;
}

INLINE int install_family(struct hook h, struct packet *p, bool v4)
{
	struct settings *s = lookup_u32(&settings, 0);
	struct common_packet c = {.v4 = v4};
	__u64 now = bpf_ktime_get_coarse_ns();

	if (!s || !read_common_packet(h, &c))
		return next_stage(h, STAGE_EXECUTE);
	read_key(h, &c, p->info.ifindex, s, &p->routing);
	__u32 hash = hash_key(&c);
	struct megaflow *m = slot_to_replace(p, s, hash, now);
	if (m) {
		m->hash = hash;
		m->actions = p->actions;
		COPY_AS(__u32, &m->key, &c.key, 0, 8);
		if (!v4)
			COPY_AS(__u32, &m->key, &c.key, 8, 16);
	}
	return apply_megaflow(h, &c, &p->actions, now);
}

INLINE int install(struct hook h)
{
	struct packet *p = lookup_u32(&scratch, 0);

	if (!p)
		return pass(h);
	if (!make_actions(h, p)) {
		BARRIER();
		if (!p->run.cached)
			cache_insert(p);
		return next_stage(h, STAGE_EXECUTE);
	}
	BARRIER();
	return HAS(p->info.layers, LAYER_IPV4) ? install_family(h, p, true) : install_family(h, p, false);
}
