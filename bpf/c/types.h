/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The records that the daemon and the datapath share. None has implicit padding. */
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/pkt_cls.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* Everything is inlined: the 32-bit JITs have no BPF-to-BPF calls. */
#define INLINE static __always_inline

#define UNROLLED _Pragma("unroll")

/* Hides what the compiler knows of x, so that it keeps a bounds check that the verifier needs. */
#define BARRIER_VAR(x) asm volatile("" : "+r"(x))

/* Makes the compiler reload values from memory, so that an old verifier sees equal states and prunes its search. */
#define BARRIER() asm volatile("" ::: "memory")

enum limit {
	NUM_TABLES = 16,
	MAX_MASKS = 64,
	MAX_METERS = 256,
	MAX_BANDS = 4,
	NUM_PORTS = 2048,
	PORT_UNKNOWN_NEIGHBOR = 1000, /* any sender on a mesh interface that has no neighbour port */
	PROGRAM_OPS = 10,             /* in one record; JUMP chains records */
	MAX_FRAME = 65536,
	LEASE_SHIFT = 28, /* a lease counts quarter seconds since boot, so that a 32-bit CPU reads it in one piece */
	TUNNEL_PORT = 6080,
	FIRST_HASHED_PORT = 0xc000, /* of a tunnel's source ports; the controller assigns lower ones */
	MAX_GATEWAY_RULES = 128,
	GATEWAY_SLOTS = 16,
	ARRIVAL_SLOTS = 1024, /* an interface uses slot ifindex % ARRIVAL_SLOTS */
};

/* The same as flowtable.Layer. */
enum layer {
	LAYER_ETHERNET,
	LAYER_VLAN,
	LAYER_IPV4,
	LAYER_IPV6,
	LAYER_ARP,
	LAYER_TCP,
	LAYER_UDP,
	LAYER_ICMPV4,
	LAYER_ICMPV6,
	LAYER_SCTP,
	LAYER_MPLS,
};

/* The first flowtable.FastKeySize bytes of a flowtable.Key. */
struct flow_key {
	__u8 metadata[8];
	__u8 tunnel_id[8];
	__u8 in_port[4];
	__u8 eth_dst[6];
	__u8 eth_src[6];
	__be16 vlan_tci;
	__be16 eth_type;
	__u8 ip_tos;
	__u8 ip_proto;
	__be16 ipv6_exthdr;
	__be16 l4_src; /* also the ICMP type and the ARP operation */
	__be16 l4_dst; /* also the ICMP code */
	__be32 label;  /* the IPv6 flow label or the outer MPLS entry */
	__u8 ip_src[16];
	__u8 ip_dst[16];
} __attribute__((aligned(8)));

#define WORDS(x) (sizeof(x) / 8)

enum op_code {
	/* Ops that control translation, and never appear in a plan. */
	OP_RETURN,
	OP_SLOW,     /* leave the packet to the daemon */
	OP_JUMP,     /* value: program */
	OP_BUCKET,   /* value: program, whose changes to the packet are undone afterwards */
	OP_SELECT,   /* JUMP if 16 bits of the connection's hash are below mask */
	OP_GROUP,    /* value: group id */
	OP_GOTO,     /* value: table */
	OP_KEY,      /* value under mask, into the word of the key at offset */
	OP_WRITE,    /* value: program, into the action set's slot at offset */
	OP_CLEAR,    /* empty the action set */
	OP_FINISH,   /* run the action set */
	OP_SET_VLAN, /* value under mask, into the outer tag */
	OP_FALLBACK, /* NORMAL, for a unicast packet on the mesh */

	/* Ops that also appear in plans. */
	OP_COUNT,      /* value: counter */
	OP_METER,      /* value: meter */
	OP_ANNOTATE,   /* value and mask: a word of the key that a packet-in reports */
	OP_CONTROLLER, /* value: the counter of the flow that causes it */
	OP_OUTPUT,     /* value: port */
	OP_NORMAL,

	/* Ops that change the packet. */
	OP_PATCH,     /* value under mask, into four bytes of a layer at offset */
	OP_PUSH_VLAN, /* value: the tag; in a program, bits outside mask come from the outer tag */
	OP_POP_VLAN,
	OP_QUEUE, /* value: priority */
};

enum op_flag {
	/* OP_PATCH */
	PATCH_PSEUDO_HEADER = 1 << 0,
	PATCH_TTL = 1 << 1,
	PATCH_DECREMENT = 1 << 2, /* lower the TTL instead of writing value */
	/* OP_PATCH and OP_QUEUE, within a bucket */
	UNDO_SAVE = 1 << 3,    /* save the old word */
	UNDO_RESTORE = 1 << 4, /* write back the word saved last */
	/* OP_OUTPUT and OP_NORMAL */
	OUTPUT_IN_PORT = 1 << 0,
	OUTPUT_FLOOD = 1 << 1,    /* skip an unusable port silently */
	OUTPUT_LOCAL = 1 << 2,    /* the kernel, not the fast path, routes it */
	OUTPUT_TTL_DONE = 1 << 3, /* a flow has already set or decremented the TTL */
	/* OP_SELECT */
	SELECT_UPPER = 1 << 0,
	/* OP_COUNT and rules */
	COUNT_LAST_USED = 1 << 0, /* record the time, for an idle timeout */
};

struct op {
	__u8 code;
	__u8 layer; /* the op applies only to packets that have it */
	__u8 offset;
	__u8 flags;
	__u32 value;
	__u32 mask;
};

/* The compiled instructions of a flow or group. A record is never changed. Id 0 means no program. */
struct program {
	struct op ops[PROGRAM_OPS];
};

struct rule {
	__u32 program;
	__u32 counter;
	__u16 priority;
	__u8 present;
	__u8 flags;
};

/*
 * A flow or group as of two generations, so that raising the generation makes
 * any number of changes live at once. The kernel reuses a replaced hash element
 * while readers still hold it; the checksum over key and value detects that.
 */
struct versions {
	__u64 since;
	struct rule rules[2]; /* from that generation on, and before it */
	__u64 checksum;
};

struct flow_id {
	struct flow_key match;
	__u32 table;
	__u32 mask;
};

/* The masks (subtables) of a table, highest priority first. Never changed, only replaced. */
struct mask_list {
	__u16 length;
	__u16 matches_nd; /* neighbour discovery needs the daemon's longer key */
	struct mask_entry {
		__u16 index;
		__u16 max_priority;
	} entries[MAX_MASKS];
};

/* Which routed packets may skip the kernel, from mesh interface to mesh interface. */
enum transit {
	TRANSIT_ALL,
	TRANSIT_NEIGHBORS, /* those from neighbour port to neighbour port */
	TRANSIT_CHECKED,   /* those to which the kernel would do nothing else */
};

struct settings {
	__u64 generation;
	__u64 seed;
	__u32 lease_end;   /* from then on the kernel gets every packet */
	__u32 talkers_end; /* until then talkers are counted */
	__u32 decap;       /* the router is a gateway, and decapsulates tunnel packets */
	__u32 check_end;   /* of TRANSIT_CHECKED: from then on the firewall may have changed */
	__u32 transit;
	__u16 may_mark; /* no rule of the firewall reads marks */
	__u16 tracked;  /* the firewall tracks connections */
	__be16 controller_port;
	__u16 zero;
	__u32 megaflow_slots; /* for each CPU; a power of two */
	struct flow_key used; /* the bits of the IP and transport headers that some plan may depend on */
};

/* What the daemon knows of the kernel's routes, rules and neighbours. */
struct routing {
	__u32 generation;    /* rises with each change, and is 0 if no one watches them */
	__u32 by_connection; /* a route may depend on ports or the flow label */
} __attribute__((aligned(8)));

/* The next daemon reuses the maps of counters if their sizes match. Rename a map when a field changes its meaning. */
struct traffic {
	__u64 packets;
	__u64 bytes;
};

struct counter {
	struct traffic traffic;
	__u64 last_used_ns;
};

struct port_counter {
	struct traffic rx;
	struct traffic tx;
};

enum port_flag {
	PORT_CAN_SEND = 1 << 0,
	PORT_NO_RECV = 1 << 1,
	PORT_XDP = 1 << 2,     /* XDP can transmit here */
	PORT_GENERIC = 1 << 3, /* interfaces only: generic XDP, which sees re-injected packets too */
	PORT_L3 = 1 << 4,      /* it has no Ethernet headers */
	PORT_KERNEL = 1 << 5,  /* transit by this interface goes through the kernel */
};

struct port {
	__u32 ifindex;
	__u32 mtu;
	__u8 peer_mac[6];
	__u8 own_mac[6];
	__u16 flags;
	__u16 zone; /* of its interface */
};

struct interface {
	__u16 port; /* PORT_UNKNOWN_NEIGHBOR for a mesh interface */
	__u16 zone; /* the same for interfaces that the firewall does not tell apart, or 0 if that does not matter */
	__u8 mac[6];
	__u16 flags;
};

/* The packets from the wire that have reached an interface's programs. */
struct arrivals {
	__u32 in_xdp;
	__u32 in_tc;
};

struct neighbor_id {
	__u32 ifindex;
	__u8 mac[6];
	__u16 zero;
};

/* An address of this router (port 0), or a controller's endpoint. Packets for either bypass the tables. */
struct bypass_key {
	__u8 address[16];
	__be16 eth_type;
	__be16 port;
	__u32 zero;
} __attribute__((aligned(8)));

/* The key of the top talkers' byte counters. */
struct talker {
	__u8 src[16];
	__u8 dst[16];
	__be16 eth_type;
	__u8 enters; /* the packets enter the mesh at this router */
	__u8 own;    /* this router generated them */
	__u32 zero;
} __attribute__((aligned(8)));

/* An IPv4 address fills the first four bytes. All zero means wherever the routes lead. */
struct address {
	__u8 bytes[16];
} __attribute__((aligned(8)));

/* As Exits in Go. Each pair is for IPv4 and IPv6. */
struct gateway_config {
	struct address routed[2];  /* the gateway that the routes are sure to lead to */
	struct address unruled[2]; /* the gateway of a new connection that matches no rule */
	struct address usual[2];   /* the gateway that the routes choose, while there is no rule */
	__u32 moves;               /* some rule also applies to connections in transit */
	__u32 zero;
	__u32 version;        /* of the rules; its lowest bit says which half of their map is live */
	__u32 learning_until; /* until then an unknown connection other than TCP may predate tracking */
};

struct gateway_rule {
	struct address prefixes[2]; /* source and destination */
	struct address masks[2];
	struct address slots[GATEWAY_SLOTS]; /* gateways, which new connections take round robin */
	__be16 eth_type;
	__be16 port; /* the tunnel's source port, by which flows can steer it */
	__u16 moves; /* the rule also applies to open connections, and to those in transit */
	__u16 next_slot;
};

/* The tunnel to a reachable gateway. */
struct gateway {
	struct address source;
	__u32 ifindex;
	__u32 mtu; /* within the tunnel */
};

/* A destination prefix that needs no gateway. */
struct prefix_id {
	__u32 bits;
	__be16 eth_type;
	__u16 zero;
	__u8 address[16];
};

/* The next daemon reuses the map of connections. Rename it when a field changes its meaning. */
struct connection_id {
	__u8 src[16];
	__u8 dst[16];
	__be16 eth_type;
	__be16 src_port;
	__be16 dst_port;
	__u16 proto;
} __attribute__((aligned(8)));

enum connection_state {
	CONNECTION_OPEN,
	CONNECTION_OPENING,
	CONNECTION_CLOSING,
};

struct connection {
	struct address gateway;
	__u32 version; /* of the rules that were last applied to it */
	__u32 last_used;
	__be16 port;
	__u16 state;
	__u32 began_untunneled;
};

/* A meter band is a leaky bucket. Its unit is what a rate of 1 drains in a nanosecond. */
struct band {
	__u64 rate;
	__u64 capacity;
	__u64 drain_ns; /* the idle time after which even a full bucket is empty */
	__u64 level;
	struct traffic exceeded;
	__u32 drops;
	__u32 remark_levels;
};

struct meter {
	struct bpf_spin_lock lock;
	__u16 counts_packets;
	__u16 remarks;
	__u64 last_ns;
	struct traffic in;
	struct band bands[MAX_BANDS]; /* unused ones have no rate */
};

enum origin {
	FROM_WIRE,
	FROM_XDP_ROUTE, /* XDP has applied the table, but cannot reach the next hop's interface */
	FROM_KERNEL,    /* forwarded into the mesh */
	FROM_ROUTER,    /* generated by the router itself */
};

/* Why a packet goes to the daemon. */
enum punt_kind {
	PUNT_CONTROLLER, /* a packet-in */
	PUNT_SLOW,       /* for the slow path */
	PUNT_ENCAP,      /* a packet that BPF cannot encapsulate; the cause is the tunnel's source port */
	PUNT_TOO_BIG,    /* a copy of an ICMP "too big" for this router, which may be about a tunnel */
	PUNT_ICMP_ERROR, /* a copy of an ICMP error from this router, about a connection whose gateway it does not know */
	NUM_PUNT_KINDS,
};

/* What precedes a frame in the ring buffer. */
struct punt {
	__u8 metadata[8];
	__u8 tunnel_id[8];
	struct address gateway; /* for PUNT_ENCAP */
	__u32 ifindex;
	__u32 in_port;
	__u32 cause;
	__u32 outer_tag; /* if the kernel keeps it beside the frame */
	__u16 segment_size;
	__be16 l3_type; /* the protocol of a packet that has no Ethernet header */
	__u16 kind;
	__u16 origin;
} __attribute__((aligned(8)));

/* Marks on the frames that the daemon sends, and on those that a flow steers through the kernel. */
enum mark {
	MARK_TRANSMIT = 0x6d660001,
	MARK_RECEIVE = 0x6d660002,        /* redirect to ingress, so that the kernel receives it */
	MARK_SELECT_GATEWAY = 0x6d660003, /* it has passed the tables on its way into the mesh, and may still need a gateway */
	MARK_STEER = 0x6d670000,          /* plus the output port */
	MARK_RECEIVE_FOR = 0x6d680000,    /* as MARK_RECEIVE, plus the output port */
};

enum event {
	EVENT_CACHE_MISS,
	EVENT_SLOW,
	EVENT_PUNT_REFUSED,
	NUM_EVENTS,
};

/* The stages of a hook, which tail calls join. */
enum stage {
	STAGE_TRANSLATE,
	STAGE_INSTALL,
	STAGE_EXECUTE,
	STAGE_GATEWAY, /* tc only, and absent until a controller chooses gateways */
	NUM_STAGES,
};
