//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* The benchmark's sink, which checks and counts packets, and bare redirects. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define DISCARD_PORT 9
#define TUNNEL_PORT 6080

struct counts {
	__u64 routed;    /* arrived as a router should leave them */
	__u64 untouched; /* arrived as they were sent */
	__u64 wrong;
	__u64 stale; /* followed a rule older than the one in force when they were sent */
	__u64 tunneled; /* those of the above that came in a gateway tunnel */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct counts);
	__uint(max_entries, 1);
} counters SEC(".maps");

/* What the sink reads of a packet. */
struct summary {
	bool valid, stale;
	__u8 ttl;
};

static __always_inline bool read_ipv4(struct iphdr *ip, void *end, struct summary *s)
{
	struct udphdr *udp = (void *)(ip + 1); /* TCP has its ports in the same place */
	__be32 *min_source = (void *)(udp + 1);
	__u32 sum = 0;

	if ((void *)(min_source + 1) > end || udp->dest != bpf_htons(DISCARD_PORT))
		return false;
	for (int i = 0; i < sizeof(*ip) / 2; i++)
		sum += ((__u16 *)ip)[i];
	s->valid = sum % 0xffff == 0;
	s->stale = ip->protocol == IPPROTO_UDP && bpf_ntohl(ip->saddr) < bpf_ntohl(*min_source);
	s->ttl = ip->ttl;
	return true;
}

static __always_inline bool read_tunnel(struct iphdr *outer, void *end, struct summary *s)
{
	struct udphdr *udp = (void *)(outer + 1);

	return (void *)(udp + 1) <= end && udp->dest == bpf_htons(TUNNEL_PORT) && read_ipv4((void *)(udp + 1), end, s);
}

static __always_inline bool read_ipv6(struct ipv6hdr *ip, void *end, struct summary *s)
{
	struct udphdr *udp = (void *)(ip + 1);

	if ((void *)(udp + 1) > end || ip->nexthdr != IPPROTO_UDP || udp->dest != bpf_htons(DISCARD_PORT))
		return false;
	s->valid = true;
	s->ttl = ip->hop_limit;
	return true;
}

/* The last byte of a MAC address numbers the interfaces along the path, from 1. */
SEC("xdp") int sink(struct xdp_md *ctx)
{
	struct ethhdr *eth = (void *)(long)ctx->data;
	void *ip = eth + 1, *end = (void *)(long)ctx->data_end;
	struct summary s = {};
	__u32 zero = 0;
	struct counts *counts = bpf_map_lookup_elem(&counters, &zero);

	if (!counts || ip > end)
		return XDP_DROP;
	bool is_ipv4 = eth->h_proto == bpf_htons(ETH_P_IP);
	bool is_ipv6 = eth->h_proto == bpf_htons(ETH_P_IPV6);
	if (is_ipv4 && read_tunnel(ip, end, &s))
		counts->tunneled++;
	else if (!(is_ipv4 && read_ipv4(ip, end, &s)) && !(is_ipv6 && read_ipv6(ip, end, &s)))
		return XDP_DROP;

	if (!s.valid)
		counts->wrong++;
	else if (s.stale)
		counts->stale++;
	else if (s.ttl == 63 && eth->h_source[5] == 3 && eth->h_dest[5] == 4)
		counts->routed++;
	else if (s.ttl == 64 && eth->h_source[5] == 1 && eth->h_dest[5] == 2)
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

SEC("tc") int redirect_skb(struct __sk_buff *skb)
{
	return bpf_redirect(next_ifindex, 0);
}
