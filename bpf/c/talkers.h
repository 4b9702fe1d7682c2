/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Counts bytes by source and destination, while the daemon keeps asking. */
#pragma once

#include "admit.h"

/* A tunnel's packets count as what they carry, at its two ends. */
INLINE void count_talker(struct packet *p)
{
	const struct arrival *a = &p->arrival;
	struct talker talker = {.eth_type = a->key.eth_type, .enters = a->origin >= FROM_KERNEL, .own = a->origin == FROM_ROUTER};
	__u64 first = p->run.bytes, *bytes;

	if (!(a->layers & IP_LAYERS) || a->key.eth_dst[0] & 1 || is_probe(a) || is_tunnel(a))
		return;
	copy_words(talker.src, a->key.ip_src, 0, 4); /* and the destination */
	if ((bytes = bpf_map_lookup_elem(&talkers, &talker)))
		*bytes += first;
	else if (is_mesh(a->ifindex))
		bpf_map_update_elem(&talkers, &talker, &first, BPF_NOEXIST);
}
