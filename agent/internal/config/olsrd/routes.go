package olsrd

import (
	"cmp"
	"math"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// tables translates olsrd's routing tables and policy rules. As for the metric, olsrd's defaults are set too.
func (t *translator) tables() {
	const smartDefaultTable, mainPriority, step = 223, 32766, 10
	smart := t.general.get("SmartGateway", "no")
	tunnels := t.boolean(smart)
	// number reads an option whose "auto" depends on SmartGateway.
	number := func(name string, plain, withTunnels int) (statement, int) {
		switch s := t.general.get(name, "auto"); {
		case s.is("none") && strings.HasSuffix(name, "Priority"):
			return s, 0
		case !s.is("auto") && !s.is("0"):
			return s, t.integer(s, 1, math.MaxInt32)
		case tunnels && withTunnels != plain:
			return smart, withTunnels
		default:
			return s, plain
		}
	}
	s, table := number("RtTable", unix.RT_TABLE_MAIN, unix.RT_TABLE_MAIN)
	t.set(s, "route-table", table)
	s, defaultTable := number("RtTableDefault", unix.RT_TABLE_MAIN, smartDefaultTable)
	if defaultTable == table {
		defaultTable = 0
	}
	t.set(s, "route-default-table", defaultTable)

	s, priority := number("RtTablePriority", 0, 0)
	t.set(s, "route-priority", priority)
	last := cmp.Or(priority, mainPriority)
	for _, rule := range [][2]string{ // option, flag
		{"RtTableDefaultOlsrPriority", "route-transit-priority"},
		{"RtTableTunnelPriority", ""},
		{"RtTableDefaultPriority", "route-default-priority"},
	} {
		s, priority = number(rule[0], 0, last+step)
		last = cmp.Or(priority, last+step)
		if rule[1] != "" {
			t.set(s, rule[1], priority)
		} else if priority > 0 && s.name == rule[0] {
			t.ignore(s, noTunnels)
		}
	}
	if tunnels {
		t.warn(smart, "only chooses tables and rules: %s, and this router ends no other router's tunnel", noTunnels)
	}
	t.routeAttributes()
}

func (t *translator) routeAttributes() {
	s := t.general.get("RtProto", "0")
	switch protocol := t.integer(s, 0, 255); {
	case protocol == 0:
	case protocol <= unix.RTPROT_STATIC || protocol == unix.RTPROT_RA || protocol == unix.RTPROT_DHCP:
		t.ignore(s, "meshflow would take the system's routes with that number for its own and remove them, so it keeps --route-protocol")
	default:
		t.set(s, "route-protocol", protocol)
	}
	if s := t.general["FIBMetricDefault"]; s.is("0") {
		t.ignore(s, "meshflow's routes have a metric of at least 1")
	} else if s.stated() {
		t.set(s, "route-metric", s.value())
	}
	if s := t.general.get("SrcIpRoutes", "no"); t.boolean(s) && !t.ipv6 {
		t.set(s, "route-main-source", true)
		if main := t.general.get("MainIp", "0.0.0.0"); !main.is("0.0.0.0") {
			t.warn(s, "does not add MainIp to lo: unless an interface has that address, nothing answers at it and routes name no source")
		}
	}
}

func (t *translator) networks(blocks []statement) {
	for _, block := range blocks {
		for _, s := range block.body {
			switch prefix, ok := t.network(s, block.name == "Hna6"); {
			case !ok:
			case prefix.Addr().Is6() != t.ipv6:
				t.ignore(s, "as in olsrd, a file announces only networks of its IpVersion")
			default:
				t.set(s, "announce", prefix)
			}
		}
	}
}

// networkWords splits a network into its address and its mask or length.
func networkWords(s statement) []string {
	return strings.Fields(strings.ReplaceAll(s.value(), "/", " "))
}

func (t *translator) network(s statement, ipv6 bool) (prefix netip.Prefix, ok bool) {
	if words := networkWords(s); len(words) == 2 {
		if mask, err := netip.ParseAddr(words[1]); err == nil && mask.Is6() == ipv6 {
			if ones, size := net.IPMask(mask.AsSlice()).Size(); size > 0 {
				words[1] = strconv.Itoa(ones)
			}
		}
		prefix, _ = netip.ParsePrefix(words[0] + "/" + words[1])
	}
	switch {
	case !prefix.IsValid() || prefix.Addr().Is6() != ipv6:
		t.fail(s, "%.90q is not an %s address with a netmask or a prefix length", s.value(), familyName(ipv6))
	case !ipv6 && prefix != prefix.Masked(): // olsrd refuses it too, but only in IPv4
		t.fail(s, "%s is not the address of its network, %s", prefix.Addr(), prefix.Masked())
	default:
		return prefix.Masked(), true
	}
	return netip.Prefix{}, false
}
