package flowtable

import (
	"net/netip"
	"slices"
)

// Bypass lists the addresses whose traffic skips the flow tables on mesh
// interfaces, so that no flow can cut a router off.
type Bypass = Guard

// Guard is the earlier name of Bypass.
type Guard struct {
	Local       []netip.Addr     // the router's own addresses
	Controllers []netip.AddrPort // TCP endpoints
}

const (
	portOLSR = 698
	portEcho = 3785 // RFC 9747
)

// SetBypass replaces the addresses whose traffic skips the flow tables.
func (p *Pipeline) SetBypass(b Bypass) {
	if !slices.Equal(b.Local, p.bypass.Local) || !slices.Equal(b.Controllers, p.bypass.Controllers) {
		p.bypass = b
		p.pending.bypass = true
	}
}

// SetGuard is the earlier name of SetBypass.
func (p *Pipeline) SetGuard(g Guard) { p.SetBypass(g) }

func (h *headers) address(at int) netip.Addr {
	if h.has(LayerIPv4) {
		return netip.AddrFrom4([4]byte(h.key[at:]))
	}
	return netip.AddrFrom16([16]byte(h.key[at:]))
}

// reason returns why a mesh packet bypasses the tables, or "" if it does not.
func (b *Bypass) reason(h *headers) string {
	switch t := h.etherType(); {
	case h.tags > 0:
		return "tagged frames belong to VLAN interfaces"
	case t == etherLLDP || t == etherBDDP:
		return ""
	case t != etherIPv4 && t != etherIPv6 && t != etherMPLS:
		return "only IP, MPLS and LLDP meet the tables"
	case h.key[keyEthDst]&1 != 0:
		return "it is a broadcast or multicast frame"
	case !h.isIP():
		return ""
	}
	src := netip.AddrPortFrom(h.address(keySrc), be.Uint16(h.key[keyL4Src:]))
	dst := netip.AddrPortFrom(h.address(keyDst), be.Uint16(h.key[keyL4Dst:]))
	switch {
	case slices.Contains(b.Local, dst.Addr()):
		return "it is addressed to this router"
	case linkScoped(dst.Addr()):
		return "it stays on the link"
	case h.has(LayerUDP) && (dst.Port() == portOLSR || dst.Port() == portEcho):
		return "it is OLSR or a link probe"
	case h.has(LayerICMPv6) && src.Port() >= 133 && src.Port() <= 137:
		return "it is neighbour discovery"
	case h.has(LayerTCP) && (slices.Contains(b.Controllers, src) || slices.Contains(b.Controllers, dst)):
		return "it belongs to a controller connection"
	}
	return ""
}

// linkScoped leaves out 169.254.0.0/16, which some meshes route.
func linkScoped(a netip.Addr) bool {
	b := a.AsSlice()
	if a.Is4() {
		return be.Uint32(b) == 0xffffffff || be.Uint32(b)>>8 == 0xe00000
	}
	return be.Uint16(b)&0xffc0 == 0xfe80 || be.Uint16(b)&0xff0f == 0xff02
}

func (h *headers) multicast() bool {
	return h.has(LayerIPv4) && h.key[keyDst]>>4 == 0xe || h.has(LayerIPv6) && h.key[keyDst] == 0xff
}
