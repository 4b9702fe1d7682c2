//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* The medium of a lab mesh: copies each frame to the stations in range of its sender. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define MAX_PEERS 128

struct station {
	__u32 num_peers;
	struct peer {
		__u32 ifindex;
		__u32 broadcast_loss; /* in 2^32ths */
		__u32 unicast_loss;
		__u32 mtu; /* larger packets are lost; 0 for no limit */
		__u8 mac[6];
		__u16 cut;
	} peers[MAX_PEERS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32); /* the ifindex of the station's port */
	__type(value, struct station);
	__uint(max_entries, 1); /* set by the loader */
} stations SEC(".maps");

SEC("tc") int forward(struct __sk_buff *skb)
{
	__u32 ifindex = skb->ifindex;
	struct station *sender = bpf_map_lookup_elem(&stations, &ifindex);
	/* A super-packet counts as its segments, with the headers of IPv4 and TCP. */
	__u32 size = skb->gso_size ? skb->gso_size + 52 : skb->len - ETH_HLEN;
	__u16 to[3];

	if (!sender || bpf_skb_load_bytes(skb, 0, to, sizeof(to)))
		return TC_ACT_SHOT;
	for (int i = 0; i < MAX_PEERS && i < sender->num_peers; i++) {
		struct peer *peer = &sender->peers[i];
		__u16 *mac = (__u16 *)peer->mac;

		if (peer->cut || (peer->mtu && size > peer->mtu))
			continue;
		if (*(__u8 *)to & 1) {
			if (bpf_get_prandom_u32() >= peer->broadcast_loss)
				bpf_clone_redirect(skb, peer->ifindex, 0);
		} else if (!((to[0] ^ mac[0]) | (to[1] ^ mac[1]) | (to[2] ^ mac[2]))) {
			return bpf_get_prandom_u32() >= peer->unicast_loss ? bpf_redirect(peer->ifindex, 0) : TC_ACT_SHOT;
		}
	}
	return TC_ACT_SHOT;
}
