//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* The benchmark's sink, which checks and counts packets, and a bare XDP redirect. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define DISCARD_PORT 9

struct counts {
	__u64 routed;    /* arrived as a router should leave them */
	__u64 untouched; /* arrived as they were sent */
	__u64 wrong;
	__u64 stale; /* followed a rule older than the one in force when they were sent */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct counts);
	__uint(max_entries, 1);
} counters SEC(".maps");

struct frame {
	struct ethhdr eth;
	struct iphdr ip;
	struct udphdr udp;
	__be32 min_source;
} __attribute__((packed));

/* The last byte of a MAC address numbers the interfaces along the path, from 1. */
SEC("xdp") int sink(struct xdp_md *ctx)
{
	struct frame *f = (void *)(long)ctx->data;
	__u32 zero = 0, sum = 0;
	struct counts *counts = bpf_map_lookup_elem(&counters, &zero);

	if (!counts || (void *)(f + 1) > (void *)(long)ctx->data_end)
		return XDP_DROP;
	if (f->eth.h_proto != bpf_htons(ETH_P_IP) || f->udp.dest != bpf_htons(DISCARD_PORT))
		return XDP_DROP;
	for (int i = 0; i < sizeof(f->ip) / 2; i++)
		sum += ((__u16 *)(void *)f)[ETH_HLEN / 2 + i];

	if (sum % 0xffff)
		counts->wrong++;
	else if (bpf_ntohl(f->ip.saddr) < bpf_ntohl(f->min_source))
		counts->stale++;
	else if (f->ip.ttl == 63 && f->eth.h_source[5] == 3 && f->eth.h_dest[5] == 4)
		counts->routed++;
	else if (f->ip.ttl == 64 && f->eth.h_source[5] == 1 && f->eth.h_dest[5] == 2)
		counts->untouched++;
	else
		counts->wrong++;
	return XDP_DROP;
}

volatile const __u32 next_ifindex;

SEC("xdp") int redirect(struct xdp_md *ctx)
{
	return bpf_redirect(next_ifindex, 0);
}
