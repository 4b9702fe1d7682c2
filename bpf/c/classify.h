/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Finds the highest-priority matching flow in one table, by tuple space search. */
#pragma once

#include "parse.h"

enum search {
	SEARCH_DONE,  /* the translation's best rule is the match, or has no program on a miss */
	SEARCH_AGAIN, /* an entry was overwritten while it was read */
	SEARCH_SLOW,
};

/*
 * Returns the rule for the packet's generation, or NULL if the entry's checksum is wrong.
 * This and rank() avoid branches, which older verifiers follow anew in each round of the search.
 */
INLINE struct rule *read_rule(struct packet *p, const struct versions *live, __u32 key_digest)
{
	struct versions *copy = &p->xlate.entry;

	copy_u64s(copy, live, 0, WORDS(*copy));
	BARRIER(); /* from here on, read the copy alone */
	if (copy->checksum != digest(key_digest, copy, 0, WORDS(*copy) - 1))
		return NULL;
	__u64 age = p->generation - copy->since;
	BARRIER_VAR(age);
	return &copy->rules[age >> 63];
}

INLINE __u32 rank(const struct rule *rule)
{
	return rule->priority + rule->present;
}

INLINE bool is_neighbor_discovery(struct packet *p)
{
	return HAS(p->info.layers, LAYER_ICMPV6) &&
	       (p->xlate.key.l4_src == bpf_htons(135) || p->xlate.key.l4_src == bpf_htons(136));
}

INLINE enum search classify(struct packet *p)
{
	struct translation *t = &p->xlate;
	__u32 *list_id = lookup_u32(&tables, t->state.table);

	t->best = (struct rule){};
	if (!list_id || !*list_id)
		return SEARCH_DONE;
	struct mask_list *list = lookup_u32(&mask_lists, *list_id);
	if (!list)
		return SEARCH_DONE;
	if (p->info.layers & UNPARSED || (list->matches_nd && is_neighbor_discovery(p)))
		return SEARCH_SLOW;

	t->lookup.table = t->state.table;
#pragma nounroll
	for (int i = 0; i < MAX_MASKS && i < list->length; i++) {
		if (rank(&t->best) > list->entries[i].max_priority)
			break;
		t->lookup.mask = list->entries[i].index;
		struct flow_key *mask = lookup_u32(&masks, t->lookup.table * MAX_MASKS + t->lookup.mask);
		if (!mask)
			break;
		if (t->state.dscp_unknown & mask->ip_tos)
			return SEARCH_SLOW;
		UNROLLED for (int w = 0; w < WORDS(t->key); w++)
			((__u64 *)&t->lookup.match)[w] = ((__u64 *)&t->key)[w] & ((__u64 *)mask)[w];
		struct versions *entry = bpf_map_lookup_elem(&flows, &t->lookup);
		if (!entry)
			continue;
		struct rule *rule = read_rule(p, entry, digest(0, &t->lookup, 0, WORDS(t->lookup)));
		if (!rule)
			return SEARCH_AGAIN;
		if (rank(rule) > rank(&t->best))
			t->best = *rule;
	}
	return SEARCH_DONE;
}
