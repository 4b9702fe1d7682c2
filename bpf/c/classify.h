/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Finds the flow that wins in one table: a tuple-space search. */
#pragma once

#include "parse.h"

enum search {
	SEARCH_DONE,  /* the translation's best rule is the winner, or has no program */
	SEARCH_AGAIN, /* an entry changed under us */
	SEARCH_SLOW,
};

/* Copies out the rule that holds for the packet's generation, unless the entry is not whole. */
INLINE bool unseal(struct rule *rule, const struct versions *live, __u32 key_digest, __u64 generation)
{
	struct versions copy;

	copy_words(&copy, live, 0, WORDS(copy));
	asm volatile("" ::"r"(&copy) : "memory"); /* from here on, read the copy alone */
	*rule = copy.after;
	if (generation < copy.since)
		*rule = copy.before;
	return copy.seal == digest(key_digest, &copy, 0, WORDS(copy) - 1);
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
		struct rule rule;

		if (t->best.program && t->best.priority >= list->entries[i].max_priority)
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
		if (!unseal(&rule, entry, digest(0, &t->probe, 0, WORDS(t->probe)), p->generation))
			return SEARCH_AGAIN;
		if (rule.program && (!t->best.program || rule.priority > t->best.priority))
			t->best = rule;
	}
	return SEARCH_DONE;
}
