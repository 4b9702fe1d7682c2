/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Finds the flow that wins in one table: a tuple-space search. */
#pragma once

#include "parse.h"

enum search {
	SEARCH_DONE,  /* the translation's best rule is the winner, or has no program */
	SEARCH_AGAIN, /* an entry changed under us */
	SEARCH_SLOW,
};

/*
 * Returns the rule that holds for the packet's generation, or NULL if the entry is not whole.
 * This and rank() avoid branches, which older verifiers follow anew in each round of the search.
 */
INLINE struct rule *unseal(struct packet *p, const struct versions *live, __u32 key_digest)
{
	struct versions *copy = &p->t.entry;
	__u64 age;

	copy_words(copy, live, 0, WORDS(*copy));
	FORGET_MEMORY(); /* from here on, read the copy alone */
	if (copy->seal != digest(key_digest, copy, 0, WORDS(*copy) - 1))
		return NULL;
	age = p->generation - copy->since;
	OPAQUE(age);
	return &copy->rules[age >> 63];
}

INLINE __u32 rank(const struct rule *rule)
{
	return rule->priority + rule->present;
}

INLINE bool is_neighbor_discovery(struct packet *p)
{
	return HAS(p->arrival.layers, LAYER_ICMPV6) &&
	       (p->t.key.l4_src == bpf_htons(135) || p->t.key.l4_src == bpf_htons(136));
}

INLINE enum search classify(struct packet *p)
{
	struct translation *t = &p->t;
	__u32 *list_id = element(&tables, t->at.table);
	struct mask_list *list;

	t->best = (struct rule){};
	if (!list_id || !*list_id || !(list = element(&mask_lists, *list_id)))
		return SEARCH_DONE;
	if (p->arrival.layers & UNPARSED || (list->matches_nd && is_neighbor_discovery(p)))
		return SEARCH_SLOW;

	t->probe.table = t->at.table;
#pragma nounroll
	for (int i = 0; i < MAX_MASKS && i < list->length; i++) {
		struct versions *entry;
		struct flow_key *mask;
		struct rule *rule;

		if (rank(&t->best) > list->entries[i].max_priority)
			break;
		t->probe.mask = list->entries[i].index;
		if (!(mask = element(&masks, t->probe.table * MAX_MASKS + t->probe.mask)))
			break;
		if (t->at.dscp_unknown & mask->ip_tos)
			return SEARCH_SLOW;
		UNROLLED for (int w = 0; w < WORDS(t->key); w++)
			((__u64 *)&t->probe.match)[w] = ((__u64 *)&t->key)[w] & ((__u64 *)mask)[w];
		if (!(entry = bpf_map_lookup_elem(&flows, &t->probe)))
			continue;
		if (!(rule = unseal(p, entry, digest(0, &t->probe, 0, WORDS(t->probe)))))
			return SEARCH_AGAIN;
		if (rank(rule) > rank(&t->best))
			t->best = *rule;
	}
	return SEARCH_DONE;
}
