// Package random makes seeded flows, groups and packets for differential tests.
// All use the same few field values, so that packets match flows.
package random

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// A Source generates input for one kind of switch.
type Source struct {
	*rand.Rand
	Ports  []uint32 // that flows may name
	Tables int
	Groups int // flows name the groups 1 to Groups
	// Portable keeps to what Open vSwitch has too, and to what OpenFlow defines:
	// no ties in priority, no hashing, no malformed packets.
	Portable bool

	priority int
	mayPush  bool
}

func pick[T any](s *Source, choices ...T) T { return choices[s.IntN(len(choices))] }

func (s *Source) oneIn(n int) bool { return s.IntN(n) == 0 }

var (
	macs    = []string{"02:00:00:00:00:01", "02:00:00:00:00:02", "02:00:00:00:01:03"}
	ipv4s   = []string{"10.1.0.1", "10.1.0.2", "10.1.1.3", "10.2.0.4", "239.1.1.1"}
	ipv6s   = []string{"2001:db8::1", "2001:db8::2", "2001:db8:1::3", "fd00::4"}
	l4Ports = []string{"53", "80", "443", "6653", "698"}
	small   = []string{"0", "1", "3"}
	vlans   = []string{"4097", "4098", "4196"}
	dscps   = []string{"0", "10", "46"}
)

type field struct {
	name   string
	values []string
	masks  []string
}

var (
	ethernet      = []field{{"eth_src", macs, []string{"ff:ff:ff:ff:ff:00"}}, {"eth_dst", macs, []string{"00:00:00:00:01:01"}}}
	anyIP         = []field{{"ip_dscp", dscps, nil}, {"ip_ecn", small, nil}}
	ipv4          = append([]field{{"ip_src", ipv4s, []string{"16", "24"}}, {"ip_dst", ipv4s, []string{"8", "24", "255.0.0.1"}}}, anyIP...)
	ipv6Addresses = []field{{"ipv6_src", ipv6s, []string{"48"}}, {"ipv6_dst", ipv6s, []string{"32", "64"}}}
	ipv6          = append(with(ipv6Addresses, small, "ipv6_label"), anyIP...)
)

func with(base []field, values []string, names ...string) []field {
	all := slices.Clone(base)
	for _, name := range names {
		all = append(all, field{name, values, nil})
	}
	return all
}

var protocols = []struct {
	name   string
	fields []field
}{
	{"", nil}, {"", nil}, {"ip", ipv4}, {"ip", ipv4}, {"ipv6", ipv6}, {"ipv6", ipv6},
	{"tcp", with(ipv4, l4Ports, "tcp_src", "tcp_dst")}, {"udp", with(ipv4, l4Ports, "udp_src", "udp_dst")},
	{"tcp6", with(ipv6, l4Ports, "tcp_src", "tcp_dst")}, {"udp6", with(ipv6, l4Ports, "udp_src", "udp_dst")},
	{"sctp", with(ipv4, l4Ports, "sctp_dst")},
	{"icmp", with(ipv4, small, "icmp_type", "icmp_code")}, {"icmp6", with(ipv6, small, "icmpv6_type", "icmpv6_code")},
	{"arp", with(with(with(nil, macs, "arp_sha", "arp_tha"), ipv4s, "arp_spa", "arp_tpa"), []string{"1", "2"}, "arp_op")},
}

// Flow returns a flow in ovs-ofctl's syntax.
func (s *Source) Flow() string {
	table := max(0, s.IntN(s.Tables+1)-1)
	proto := pick(s, protocols...)
	s.priority++
	if !s.Portable {
		s.priority = s.IntN(6)
	}
	match := []string{fmt.Sprintf("table=%d,priority=%d", table, s.priority*7919%65521), proto.name}
	fields := slices.Concat(ethernet, proto.fields)
	for _, f := range fields {
		if s.oneIn(9) {
			match = append(match, f.name+"="+pick(s, f.values...))
			if f.masks != nil && s.oneIn(2) {
				match[len(match)-1] += "/" + pick(s, f.masks...)
			}
		}
	}
	tagged := s.oneIn(6)
	for _, extra := range []struct {
		when bool
		text string
	}{
		{tagged, "vlan_vid=" + pick(s, append(vlans, "0x1000/0x1000")...)},
		{s.oneIn(6), fmt.Sprint("in_port=", pick(s, s.Ports...))},
		{table > 0 && s.oneIn(4), "metadata=" + pick(s, "1", "0", "2/2")},
		{table > 0 && s.oneIn(12), "tun_id=" + pick(s, small...)},
		{proto.name == "ipv6" && !s.Portable && s.oneIn(4), "ipv6_exthdr=" + pick(s, "0", "16/16", "64/64", "8/8")},
	} {
		if extra.when {
			match = append(match, extra.text)
		}
	}
	return strings.Join(match, ",") + ",actions=" + s.instructions(table, fields, tagged)
}

func (s *Source) instructions(table int, fields []field, tagged bool) string {
	s.mayPush = table == 0 // Open vSwitch loses a third tag
	var list []string
	for range s.IntN(4) {
		list = append(list, s.headerActions(fields, &tagged)...)
		if s.oneIn(8) {
			list = append(list, s.output(s.Groups))
		}
	}
	hasGoto := table < s.Tables-1 && !s.oneIn(3)
	if !hasGoto && !s.oneIn(5) {
		list = append(list, s.output(s.Groups))
	}
	if s.oneIn(8) {
		list = append(list, "clear_actions")
	}
	if s.oneIn(5) {
		list = append(list, "write_actions("+s.bucketActions(s.Groups)+")")
	}
	if hasGoto && s.oneIn(2) {
		list = append(list, "write_metadata:"+pick(s, "1/1", "2/3", "0/2"))
	}
	if hasGoto {
		list = append(list, fmt.Sprint("goto_table:", table+1+s.IntN(s.Tables-1-table)/2))
	}
	if len(list) == 0 {
		return "drop"
	}
	return strings.Join(list, ",")
}

func (s *Source) headerActions(fields []field, tagged *bool) []string {
	isIP := len(fields) > len(ethernet) && !strings.HasPrefix(fields[len(ethernet)].name, "arp")
	switch n := s.IntN(24); {
	case n < 2 && (s.mayPush || !s.Portable):
		*tagged, s.mayPush = true, false
		tag := "push_vlan:" + pick(s, "0x8100", "0x88a8")
		push := []string{tag, "set_field:" + pick(s, vlans...) + "->vlan_vid", "set_field:2->vlan_pcp"}
		if s.Portable { // Open vSwitch does not copy the outer tag into a new one
			return push
		}
		return push[:1+s.IntN(3)]
	case n < 8 && *tagged:
		*tagged = s.oneIn(2)
		if *tagged {
			return []string{pick(s, "set_field:"+pick(s, vlans...)+"->vlan_vid", "set_field:5->vlan_pcp")}
		}
		return []string{"pop_vlan"}
	case n < 10 && isIP:
		return []string{pick(s, "dec_ttl", "dec_ttl", "mod_nw_ttl:9")}
	case n == 10:
		return []string{"set_field:" + pick(s, small...) + "->tun_id"}
	case n == 11 && !s.Portable:
		return []string{pick(s, "pop_vlan", "dec_ttl", "set_queue:1", "mod_nw_ttl:1", "pop_vlan", "dec_mpls_ttl")}
	}
	f := pick(s, fields...)
	return []string{"set_field:" + pick(s, f.values...) + "->" + f.name}
}

func (s *Source) output(groups int) string {
	switch n := s.IntN(12); {
	case n < 2 && groups > 0:
		return fmt.Sprint("group:", 1+s.IntN(groups))
	case n < 5 && !s.Portable:
		return pick(s, "NORMAL", "NORMAL", "CONTROLLER", "CONTROLLER", "LOCAL", "FLOOD", "IN_PORT")
	case n < 3:
		return pick(s, "IN_PORT", "FLOOD")
	}
	return fmt.Sprint("output:", pick(s, s.Ports...))
}

func (s *Source) bucketActions(groups int) string {
	var list []string
	for range s.IntN(3) {
		if s.Portable {
			list = append(list, "set_field:"+pick(s, macs...)+"->"+pick(s, "eth_src", "eth_dst"))
		} else {
			list = append(list, s.headerActions(ethernet, new(false))...)
		}
	}
	return strings.Join(append(list, s.output(groups)), ",")
}

// Group returns a group in ovs-ofctl's syntax. It leads only to groups with lower ids.
func (s *Source) Group(id int) string {
	kind := pick(s, "all", "all", "indirect", "ff", "select")
	if kind == "select" && s.Portable {
		kind = "ff"
	}
	text := fmt.Sprintf("group_id=%d,type=%s", id, kind)
	buckets := 1 + s.IntN(3)
	if kind == "indirect" {
		buckets = 1
	}
	for range buckets {
		text += ",bucket="
		switch kind {
		case "select":
			text += fmt.Sprintf("weight:%d,", 1+s.IntN(3))
		case "ff":
			text += fmt.Sprintf("watch_port:%d,", pick(s, s.Ports...))
		}
		text += "actions="
		if !s.Portable && s.oneIn(3) {
			text += pick(s, "set_field:10.9.9.9->ip_dst,", "set_field:99->udp_src,", "set_field:fd00::9->ipv6_src,", "dec_ttl,")
		}
		text += s.bucketActions(id - 1)
	}
	return text
}
