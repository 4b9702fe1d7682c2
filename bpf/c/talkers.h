/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Top talkers: counts bytes by source and destination, while the daemon keeps reading them. */
#pragma once

#include "preclassify.h"

/* Tunnel packets are skipped: their inner packets are counted at the tunnel's two ends. */
INLINE bool is_talker(const struct packet_info *info)
{
	return info->layers & IP_LAYERS && !(info->key.eth_dst[0] & 1) && !is_probe(info) && !is_tunnel(info);
}

/* Only mesh interfaces add talkers. ifindex is 0 for one that is known to be such. */
INLINE void add_to_talker(const struct talker *talker, __u64 length, __u32 ifindex)
{
	__u64 *bytes = bpf_map_lookup_elem(&talkers, talker);

	if (bytes)
		*bytes += length;
	else if (!ifindex || is_mesh(ifindex))
		bpf_map_update_elem(&talkers, talker, &length, BPF_NOEXIST);
}

INLINE void count_talker(struct packet *p)
{
	const struct packet_info *info = &p->info;
	struct talker talker = {.eth_type = info->key.eth_type, .enters = info->origin >= FROM_KERNEL, .own = info->origin == FROM_ROUTER};

	if (!is_talker(info))
		return;
	copy_u64s(talker.src, info->key.ip_src, 0, 4); /* and the destination */
	add_to_talker(&talker, p->run.bytes, info->ifindex);
}
