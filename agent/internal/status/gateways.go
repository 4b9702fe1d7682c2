package status

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"meshflow/olsr"
	"meshflow/olsr/wire"
)

const maxSmartGateways = 512

// A SmartGateway is what olsrd's SmartGateway says of an uplink, in the netmask of a default route.
type SmartGateway struct {
	originator       netip.Addr
	network          netip.Prefix // that carried the announcement
	flags            gatewayFlags
	uplink, downlink uint32       // kbit/s
	prefix           netip.Prefix // its IPv6 network, if it names one
	until            time.Time
}

type gatewayFlags uint8

const (
	hasSpeeds gatewayFlags = 1 << iota
	offersIPv4
	usesNAT
	offersIPv6
	hasPrefix
)

func (g SmartGateway) has(flag gatewayFlags) bool { return g.flags&flag != 0 }

// SmartGateways holds the announcements of both families, by originator.
type SmartGateways map[netip.Addr]SmartGateway

// ipv4ThroughIPv6 is how a gateway offers IPv4 to an IPv6 mesh.
var ipv4ThroughIPv6 = netip.MustParsePrefix("::ffff:0:0/96")

// Hear records the SmartGateway announcements of an HNA message, and ignores other messages.
func (all SmartGateways) Hear(m *wire.Message, now time.Time) {
	if m.Type != wire.TypeHNA {
		return
	}
	networks, _ := m.HNA() // OLSR has counted the malformed
	size := m.Originator.BitLen() / 8
	for i, network := range networks {
		if !olsr.IsDefault(network) && network != ipv4ThroughIPv6 {
			continue
		}
		mask := m.Body[(2*i+1)*size:][:size]
		g, smart := decodeSmartGateway(mask[(network.Bits()+7)/8:])
		g.originator, g.network, g.until = m.Originator, network, now.Add(m.Validity.Duration())
		old, known := all[g.originator]
		switch {
		case !smart && old.network != network: // ::/0 may come beside a smart 2000::/3
		case !smart || g.uplink == 0 || g.downlink == 0:
			delete(all, g.originator)
		case known && old.prefix.IsValid() && network == ipv4ThroughIPv6: // it has no room for the prefix
		case known || all.hasRoom(now):
			all[g.originator] = g
		}
	}
}

func (all SmartGateways) hasRoom(now time.Time) bool {
	maps.DeleteFunc(all, func(_ netip.Addr, g SmartGateway) bool { return !g.until.After(now) })
	return len(all) < maxSmartGateways
}

// decodeSmartGateway reads the bytes of a netmask that follow its ones.
func decodeSmartGateway(b []byte) (g SmartGateway, ok bool) {
	const flagsAt, uplinkAt, downlinkAt, lengthAt, prefixAt, prefixSize = 1, 2, 3, 4, 5, 8
	if len(b) <= downlinkAt || b[0] != 0 || b[flagsAt] == 0 {
		return g, false
	}
	g.flags = gatewayFlags(b[flagsAt])
	if g.has(hasSpeeds) {
		g.uplink, g.downlink = speed(b[uplinkAt]), speed(b[downlinkAt])
	}
	if g.has(hasPrefix) && len(b) >= prefixAt+prefixSize {
		var address [16]byte
		copy(address[:prefixSize], b[prefixAt:])
		g.prefix = netip.PrefixFrom(netip.AddrFrom16(address), int(b[lengthAt])).Masked()
	}
	return g, true
}

// speed decodes five bits of mantissa and three of a decimal exponent.
func speed(b byte) uint32 {
	kbps := uint32(b>>3) + 1
	for range b & 7 {
		kbps *= 10
	}
	return either(b == 0, 0, kbps)
}

// In returns the gateways that still announce their route in a snapshot, by address.
func (all SmartGateways) In(s *olsr.Snapshot, now time.Time) (list []SmartGateway) {
	for _, g := range all {
		a := s.Router(g.originator)
		isItsRoute := func(n olsr.Timed[netip.Prefix]) bool { return n.Value == g.network }
		if a != nil && g.until.After(now) && slices.ContainsFunc(a.Networks, isItsRoute) {
			list = append(list, g)
		}
	}
	slices.SortFunc(list, func(a, b SmartGateway) int { return a.originator.Compare(b.originator) })
	return list
}

func (r *Report) selectable(g SmartGateway, family gatewayFlags) bool {
	return g.has(family) && r.Main.Is4() == (family == offersIPv4)
}

// selected reports whether this router's default route leads to the gateway.
func (r *Report) selected(g SmartGateway, family gatewayFlags) bool {
	return r.selectable(g, family) && r.Gateway() == g.originator
}
