// Package ofsyntax reads and writes flows and groups in the syntax of ovs-ofctl.
package ofsyntax

import of "meshflow/openflow"

// fieldNames has ovs-ofctl's name for each field where that differs from the specification's.
var fieldNames = map[of.Field]string{
	of.FieldEthDst: "dl_dst", of.FieldEthSrc: "dl_src", of.FieldEthType: "dl_type",
	of.FieldIPProto: "nw_proto", of.FieldIPv4Src: "nw_src", of.FieldIPv4Dst: "nw_dst", of.FieldIPECN: "nw_ecn",
	of.FieldICMPv4Type: "icmp_type", of.FieldICMPv4Code: "icmp_code", of.FieldIPv6Label: "ipv6_label",
	of.FieldNDTarget: "nd_target", of.FieldNDSLL: "nd_sll", of.FieldNDTLL: "nd_tll", of.FieldTunnelID: "tun_id",
}

// fieldAliases are further names that are understood.
var fieldAliases = map[string]of.Field{
	"ip_src": of.FieldIPv4Src, "ip_dst": of.FieldIPv4Dst, "dl_vlan_pcp": of.FieldVLANPCP,
}

// protocols are the words that stand for an Ethernet type, or that and an IP protocol. The more specific come first.
var protocols = []struct {
	name             string
	etherType, proto uint64
}{
	{"icmp", 0x0800, 1}, {"tcp", 0x0800, 6}, {"udp", 0x0800, 17}, {"sctp", 0x0800, 132},
	{"icmp6", 0x86dd, 58}, {"tcp6", 0x86dd, 6}, {"udp6", 0x86dd, 17}, {"sctp6", 0x86dd, 132},
	{"ip", 0x0800, 0}, {"ipv6", 0x86dd, 0}, {"arp", 0x0806, 0}, {"mpls", 0x8847, 0}, {"mplsm", 0x8848, 0},
}

var portNames = map[uint32]string{
	of.PortInPort: "IN_PORT", of.PortTable: "TABLE", of.PortNormal: "NORMAL", of.PortFlood: "FLOOD",
	of.PortAll: "ALL", of.PortController: "CONTROLLER", of.PortLocal: "LOCAL", of.PortAny: "ANY",
}

var actionNames = map[of.ActionType]string{
	of.ActionOutput: "output", of.ActionGroup: "group", of.ActionSetQueue: "set_queue", of.ActionSetField: "set_field",
	of.ActionPushVLAN: "push_vlan", of.ActionPopVLAN: "pop_vlan", of.ActionPushMPLS: "push_mpls", of.ActionPopMPLS: "pop_mpls",
	of.ActionSetTTL: "mod_nw_ttl", of.ActionDecTTL: "dec_ttl", of.ActionSetMPLSTTL: "set_mpls_ttl", of.ActionDecMPLSTTL: "dec_mpls_ttl",
	of.ActionCopyTTLIn: "copy_ttl_in", of.ActionCopyTTLOut: "copy_ttl_out",
}

var flagNames = []string{"send_flow_rem", "check_overlap", "reset_counts", "no_packet_counts", "no_byte_counts"}

var groupTypeNames = []string{"all", "select", "indirect", "ff"}

type notation int

const (
	decimal notation = iota
	hexadecimal
	macAddress
	ipAddress
)

func notationOf(f of.Field) notation {
	switch f {
	case of.FieldIPv4Src, of.FieldIPv4Dst, of.FieldARPSPA, of.FieldARPTPA, of.FieldIPv6Src, of.FieldIPv6Dst, of.FieldNDTarget:
		return ipAddress
	case of.FieldMetadata, of.FieldTunnelID, of.FieldEthType, of.FieldIPv6Label:
		return hexadecimal
	}
	if f.Size() == 6 {
		return macAddress
	}
	return decimal
}

// keyOf returns the key that has a name.
func keyOf[K comparable](names map[K]string, name string) (key K, ok bool) {
	for key, candidate := range names {
		if candidate == name {
			return key, true
		}
	}
	return key, false
}
