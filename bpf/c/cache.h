/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The plan cache holds the plans that are no megaflows. It is two-way set associative, so that two busy
 * connections seldom evict each other. The digests are kept apart, so that a miss touches no entry.
 */
#pragma once

#include "state.h"

/* Metadata and tunnel id are zero on arrival, so the cache skips their words. */
#define FIRST_CACHED_WORD 2

INLINE bool cache_lookup(struct packet *p)
{
	p->digest = digest(p->generation, &p->info, FIRST_CACHED_WORD, WORDS(p->info));
	__u64 slot = p->digest % CACHE_SLOTS;
	if (p->digests[slot] != p->digest)
		slot ^= 1;
	BARRIER_VAR(slot);
	p->cache_slot = slot;
	struct cache_entry *entry = p->digests[slot % CACHE_SLOTS] == p->digest ? lookup_u32(&cache, slot) : NULL;
	if (!entry)
		return false;

	__u64 difference = entry->generation ^ p->generation;
	UNROLLED for (int i = FIRST_CACHED_WORD; i < WORDS(p->info); i++)
		difference |= ((__u64 *)&p->info)[i] ^ ((__u64 *)&entry->info)[i];
	if (difference)
		return false;
	p->run.cached = true;
	p->plan = entry->head;
	copy_plan(p->ops, entry->ops, p->plan.length);
	return true;
}

/* Replaces the two candidates in turn. */
INLINE void cache_insert(struct packet *p)
{
	__u64 slot = p->cache_slot ^ (p->evictions++ & 1);
	struct cache_entry *entry = lookup_u32(&cache, slot);

	BARRIER_VAR(slot);
	if (!entry || slot >= CACHE_SLOTS || p->plan.length > CACHED_OPS)
		return;
	p->cache_slot = slot;
	p->digests[slot] = p->digest;
	entry->generation = p->generation;
	entry->info = p->info;
	entry->head = p->plan;
	entry->route = p->route;
	p->run.cached = true;
	copy_plan(entry->ops, p->ops, p->plan.length);
}
