/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Ports and flow labels differ with each connection. The caches leave them out of their keys unless something reads them. */
#pragma once

#include "preclassify.h"

/* Reports whether the datapath itself treats a packet differently for its ports. */
INLINE bool has_special_port(const struct settings *s, __u8 protocol, __be32 ports)
{
	__be16 first = bpf_htons(1) == 1 ? ports >> 16 : ports;
	__be16 second = bpf_htons(1) == 1 ? ports : ports >> 16;

	if (protocol == IPPROTO_TCP)
		return first == s->controller_port || second == s->controller_port;
	return second == bpf_htons(UDP_OLSR) || second == bpf_htons(UDP_ECHO) || second == bpf_htons(TUNNEL_PORT);
}

/* ports has the source and destination port of TCP or UDP, as they lie in the packet. */
INLINE __be32 used_ports(const struct settings *s, const struct routing *r, __u8 protocol, __be32 ports)
{
	if (r->by_connection || has_special_port(s, protocol, ports))
		return ports;
	return ports & *(__be32 *)&s->used.l4_src;
}

INLINE __be32 used_label(const struct settings *s, const struct routing *r, __be32 label)
{
	return r->by_connection ? label : label & s->used.label;
}

INLINE void clear_unused_fields(struct packet_info *info, const struct settings *s, const struct routing *r)
{
	__be32 *ports = (__be32 *)&info->key.l4_src;

	if (!(info->layers & (1 << LAYER_TCP | 1 << LAYER_UDP)))
		return;
	*ports = used_ports(s, r, info->key.ip_proto, *ports);
	info->key.label = used_label(s, r, info->key.label);
}
