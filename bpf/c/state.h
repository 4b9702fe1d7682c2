/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The maps, and the per-CPU state that the stages share about the current packet. */
#pragma once

#include "types.h"

/*
 * A packet has 33 tail calls. Translation may spend TRANSLATE_CALLS of them and
 * then falls back to the slow path, so that any plan can be finished.
 */
#define TRANSLATE_CALLS 20
#define TRANSLATE_STEPS 12 /* in each call */
#define EXECUTE_STEPS(h) ((h).is_xdp ? 12 : 8) /* a step costs the verifier much more in tc */
#define PLAN_OPS 96
#define CACHED_OPS 14
#define CACHE_SLOTS 1024
#define MAX_DEPTH 8 /* programs in progress; this and the next two are powers of two */
#define MAX_UNDO 32
#define MAX_TAGS 4

#define HAS(layers, layer) ((layers) & (1 << (layer)))
#define IP_LAYERS (1 << LAYER_IPV4 | 1 << LAYER_IPV6)
#define UNPARSED (1 << 15) /* a bit among the layers: only the daemon can parse all headers */

/* All that a packet's plan depends on, and so the key of the cache. */
struct packet_info {
	struct flow_key key; /* without metadata, tunnel id and in_port */
	__u32 ifindex;
	__u32 tags[2]; /* type and TCI in host order, outermost first */
	__u16 layers;
	__u8 num_tags;
	__u8 origin;
};

enum plan_flag {
	PLAN_MESH = 1 << 0,      /* the packet is on a mesh interface, not a switch port */
	PLAN_FORWARDS = 1 << 1,  /* the plan has an output */
	PLAN_SLOW = 1 << 2,      /* the daemon processes the packet */
	PLAN_NEEDS_SKB = 1 << 3, /* the plan makes copies, or does something else that XDP cannot */
	PLAN_GENERIC = 1 << 4,   /* the interface runs generic XDP */
	PLAN_PROBE = 1 << 5,     /* a link probe, which no port counts */
	PLAN_STEERS = 1 << 6,    /* the plan names a port or a queue */
	PLAN_PATCHES = 1 << 7,   /* the plan changes an IP or transport header */
	PLAN_TOO_BIG = 1 << 8,   /* the daemon gets a copy, as PUNT_TOO_BIG */
	/* For transit on the mesh: */
	PLAN_KERNEL = 1 << 9,     /* the packet goes through the kernel */
	PLAN_CHECKED = 1 << 10,   /* as TRANSIT_CHECKED */
	PLAN_NEIGHBORS = 1 << 11, /* as TRANSIT_NEIGHBORS */
	PLAN_MAY_MARK = 1 << 12,  /* as settings.may_mark */
	PLAN_TRACKED = 1 << 13,   /* as settings.tracked */
};

/* A plan is the flat list of ops that the tables yield for one kind of packet, like Open vSwitch's datapath actions. */
struct plan_head {
	__u16 in_port; /* 0 if no port receives it */
	__u16 flags;
	__u16 length;
	__u16 ttl_decrements;
} __attribute__((aligned(8)));

/* The cached result of a FIB lookup. */
struct route {
	__u64 valid_until_ns;
	__u16 macs[ETH_ALEN];
	__u32 ifindex;
	__u16 port;  /* 0 if the kernel has to forward */
	__u16 flags; /* of the interface */
	__u32 size;  /* the result holds for IP packets up to this size */
	__u32 generation;
	__u32 zero;
};

#define ANY_SIZE 0xffff

struct cache_entry {
	__u64 generation;
	struct packet_info info;
	struct plan_head head;
	struct route route;
	struct op ops[CACHED_OPS];
};

/* The words of a common packet's headers, masked. IPv4 uses only the first eight. */
struct megaflow_key {
	__u32 input;       /* the interface and the hook */
	__u32 misc;        /* the frame's first two bytes, the protocol and the type of service */
	__u32 ethernet[3]; /* the rest of the Ethernet header */
	__be32 ports;
	__be32 addresses[8]; /* a word of the source and one of the destination, in turn */
	__be32 label;
	__u32 zero;
};

enum megaflow_flag {
	MEGAFLOW_PASS = 1 << 0,      /* without an output interface: to the kernel, not dropped */
	MEGAFLOW_DECREMENT = 1 << 1, /* lower the TTL */
	MEGAFLOW_SAME_INTERFACE = 1 << 2,
	MEGAFLOW_MESH = 1 << 3,    /* as PLAN_MESH */
	MEGAFLOW_CHECKED = 1 << 4, /* as PLAN_CHECKED */
	MEGAFLOW_TALKER = 1 << 5,
};

#define MEGAFLOW_COUNTERS 4

/* A simple plan, with its output resolved to a next hop. */
struct megaflow_actions {
	__u64 valid_until_ns;
	__u32 generation;
	__u32 route_generation;
	__u32 macs[3]; /* destination and source */
	__u32 ifindex; /* 0 without an output */
	__u16 in_port; /* NUM_PORTS if no port receives it */
	__u16 out_port;
	__u16 size; /* the largest IP packet that they hold for */
	__u8 flags;
	__u8 num_counters;
	__u32 counters[MEGAFLOW_COUNTERS];
};

/* An IPv4 packet reads the first 96 of its 128 bytes. */
struct megaflow {
	__u32 hash;
	__u32 zero;
	struct megaflow_actions actions;
	struct megaflow_key key;
};

struct translation {
	struct flow_key key; /* as the actions so far have left it */
	struct flow_id lookup;
	struct program program;
	__u64 program_id;
	__u64 action_slots;
	__u32 action_set[64];
	struct frame {
		__u32 program;
		__u16 pc;
		__u8 undo_mark;
		__u8 is_bucket;
	} stack[MAX_DEPTH];
	struct op undo[MAX_UNDO];
	__u32 tags[MAX_TAGS];  /* innermost first */
	struct versions entry; /* a copy, which the daemon cannot overwrite */
	struct rule best;
	__u32 popped_tag;
	__u32 cause; /* the counter of the last flow that matched */
	__u32 zone;  /* the firewall zone that the kernel has forwarded the packet to, or 0 */
	struct {
		__u8 calls, table, depth, buckets, num_undo, num_tags;
		__u8 emitted; /* ops written; the plan's length omits trailing changes, which have no effect */
		__u8 ttl_done, ttl_set, retagging, dscp_unknown, changed_after_output, done;
	} state __attribute__((aligned(8)));
};

/* The next hop of an output, and the rewrite that it needs. */
struct hop {
	__u16 macs[ETH_ALEN]; /* destination and source, on the mesh */
	__u32 ifindex;        /* 0 for the kernel */
	__u32 port;
	__u32 hint_port; /* the output port, after the kernel has forwarded the packet */
	int ttl_change;
};

struct packet {
	struct packet_info info;
	struct plan_head plan;
	struct op ops[PLAN_OPS] __attribute__((aligned(8)));

	struct {
		__u32 segments; /* packets on the wire, for a GSO super-packet */
		__u32 bytes;
		__u32 extra_bytes; /* the headers that segmentation will repeat */
		__u16 l3, l4;
		__u16 l4_checksum;  /* its offset within the transport header, or 0 */
		__u16 segment_size; /* the largest IP packet on the wire, or 0 without GSO */
		__u8 ttl;
		__u8 kernel_only; /* only the kernel may forward it */
		__u8 via_kernel;  /* it goes through the kernel, and flows still apply */
		__u8 check_overdue;
		__u8 no_ethernet;
		__u8 cached; /* the plan is in cache_slot */
		__u8 common; /* the plan may become a megaflow */
		__u8 pc, num_saved, started, changed, forwarded, sent_to_kernel;
		struct op pending; /* a deferred output: the last one needs no copy */
	} run __attribute__((aligned(8)));

	__u64 generation;
	struct routing routing;
	__u32 digest, cache_slot, evictions;
	__u32 copying; /* a copy is passing other hooks, which must leave this record alone */
	__u32 saved[MAX_UNDO];
	__u32 annotations[2][2]; /* metadata and tunnel id */
	__u64 next_punt_ns[NUM_PUNT_KINDS];
	struct address gateway; /* for PUNT_ENCAP */
	struct route route;     /* for a packet without a cache entry to keep it in */
	/* On the stack, these would keep the verifier of Linux 6.1 from pruning, and it would reach its limit. */
	struct op op;
	struct megaflow_actions actions;
	struct hop copy_hop;
	__u16 copy_source[3];
	struct translation xlate;
	__u32 digests[CACHE_SLOTS]; /* of the plan cache's entries */
};

struct bounce_buffer {
	struct punt punt;
	__u8 frame[MAX_FRAME];
};

#define MAP(name, kind, key_type, value_type, entries, options) \
	struct {                                                \
		__uint(type, BPF_MAP_TYPE_##kind);              \
		__type(key, key_type);                          \
		__type(value, value_type);                      \
		__uint(max_entries, entries);                   \
		__uint(map_flags, options);                     \
	} name SEC(".maps")

#define SET_BY_LOADER 1

MAP(settings, ARRAY, __u32, struct settings, 1, 0);
MAP(routing, ARRAY, __u32, struct routing, 1, 0);
MAP(tables, ARRAY, __u32, __u32, NUM_TABLES, 0); /* the id of each table's mask list */
MAP(mask_lists, HASH, __u32, struct mask_list, 128, BPF_F_NO_PREALLOC);
MAP(masks, ARRAY, __u32, struct flow_key, NUM_TABLES * MAX_MASKS, 0);
MAP(flows, HASH, struct flow_id, struct versions, SET_BY_LOADER, BPF_F_NO_PREALLOC);
MAP(groups, HASH, __u32, struct versions, 4096, BPF_F_NO_PREALLOC);
MAP(programs, HASH, __u32, struct program, SET_BY_LOADER, BPF_F_NO_PREALLOC);
MAP(meters, ARRAY, __u32, struct meter, MAX_METERS, 0);
MAP(counters, PERCPU_ARRAY, __u32, struct counter, SET_BY_LOADER, 0);
MAP(interfaces, HASH, __u32, struct interface, 2048, BPF_F_NO_PREALLOC);
MAP(neighbors, HASH, struct neighbor_id, __u32, 2 * NUM_PORTS, BPF_F_NO_PREALLOC);
MAP(ports, ARRAY, __u32, struct port, NUM_PORTS, 0);
MAP(port_counters, PERCPU_ARRAY, __u32, struct port_counter, NUM_PORTS, 0);
MAP(bypass, HASH, struct bypass_key, __u8, 4096, BPF_F_NO_PREALLOC);
MAP(tunnel_sources, LPM_TRIE, struct prefix_id, __u8, 1 << 16, BPF_F_NO_PREALLOC); /* a trie, since an empty one takes no memory */
MAP(arrivals, PERCPU_ARRAY, __u32, struct arrivals, ARRIVAL_SLOTS, 0);
MAP(events, PERCPU_ARRAY, __u32, __u64, NUM_EVENTS, 0);
MAP(talkers, HASH, struct talker, __u64, 2048, BPF_F_NO_PREALLOC);

/* These are created only when STAGE_GATEWAY is needed. */
MAP(gateway_config, ARRAY, __u32, struct gateway_config, 1, 0);
MAP(gateway_rules, HASH, __u32, struct gateway_rule, 2 * MAX_GATEWAY_RULES, BPF_F_NO_PREALLOC);
MAP(gateways, HASH, struct address, struct gateway, 512, BPF_F_NO_PREALLOC);
MAP(mesh_prefixes, LPM_TRIE, struct prefix_id, __u8, 1 << 18, BPF_F_NO_PREALLOC);
MAP(connections, HASH, struct connection_id, struct connection, 32768, BPF_F_NO_PREALLOC);

/*
 * Each CPU has a range of its own. A per-CPU array would cost a second cache miss, for the pointer to
 * the element. The flag aligns the elements to cache lines.
 */
MAP(megaflows, ARRAY, __u32, struct megaflow, SET_BY_LOADER, BPF_F_MMAPABLE);
MAP(cache, PERCPU_ARRAY, __u32, struct cache_entry, CACHE_SLOTS, 0);
MAP(scratch, PERCPU_ARRAY, __u32, struct packet, 1, 0);
/* Too large for a per-CPU map, so there is one element for each CPU. */
MAP(bounce, ARRAY, __u32, struct bounce_buffer, SET_BY_LOADER, 0);
MAP(xdp_stages, PROG_ARRAY, __u32, __u32, NUM_STAGES, 0);
MAP(tc_stages, PROG_ARRAY, __u32, __u32, NUM_STAGES, 0);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 256 * 1024);
} punts SEC(".maps");

INLINE void *lookup_u32(void *map, __u32 key)
{
	return bpf_map_lookup_elem(map, &key);
}

INLINE void count_event(enum event event)
{
	__u64 *n = lookup_u32(&events, event);

	if (n)
		++*n;
}

/* These are macros because the compiler would not unroll their loops in functions. */

/* The same as flowtable.Digest, over the words from first to end. */
#define GOLDEN_RATIO_32 0x9e3779b9U
#define GOLDEN_RATIO_64 0x9e3779b97f4a7c15ULL
#define digest(seed, record, first, end)                                                       \
	({                                                                                     \
		__u64 sum_ = seed;                                                             \
		UNROLLED for (int i_ = first; i_ < end; i_++) {                                \
			__u64 w_ = ((const __u64 *)(record))[i_] + GOLDEN_RATIO_64 * (i_ + 1); \
			sum_ += (w_ >> 32) * (w_ & 0xffffffff);                                \
		}                                                                              \
		(__u32)((sum_ ^ sum_ >> 32) * GOLDEN_RATIO_64 >> 32);                          \
	})

#define COPY_AS(type, to, from, first, end)                              \
	do {                                                             \
		UNROLLED for (int i_ = first; i_ < end; i_++)            \
			((type *)(to))[i_] = ((const type *)(from))[i_]; \
	} while (0)

/* Packets align their fields to two bytes only. */
#define copy_u16s(to, from, bytes) COPY_AS(__u16, to, from, 0, (bytes) / 2)
#define copy_u64s(to, from, first, end) COPY_AS(__u64, to, from, first, end)

/* Copies at least length ops, and at most CACHED_OPS. Most plans are short. */
INLINE void copy_plan(struct op *to, const struct op *from, __u32 length)
{
#define OP_WORDS(ops) ((ops) * sizeof(struct op) / 8)
	copy_u64s(to, from, 0, OP_WORDS(2));
	if (length > 2)
		copy_u64s(to, from, OP_WORDS(2), OP_WORDS(6));
	if (length > 6)
		copy_u64s(to, from, OP_WORDS(6), OP_WORDS(10));
	if (length > 10)
		copy_u64s(to, from, OP_WORDS(10), OP_WORDS(CACHED_OPS));
}

INLINE bool same_mac(const void *a, const void *b)
{
	const __u16 *x = a, *y = b;

	return !((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]));
}

INLINE __u32 neighbor_port(__u32 ifindex, const void *mac)
{
	struct neighbor_id id = {.ifindex = ifindex};

	copy_u16s(id.mac, mac, ETH_ALEN);
	__u32 *port = bpf_map_lookup_elem(&neighbors, &id);
	return port ? *port : PORT_UNKNOWN_NEIGHBOR;
}

INLINE bool is_mesh(__u32 ifindex)
{
	struct interface *in = lookup_u32(&interfaces, ifindex);

	return in && in->port == PORT_UNKNOWN_NEIGHBOR;
}
