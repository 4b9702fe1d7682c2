package multicast

import (
	"net/netip"
	"slices"

	"meshflow/agent/internal/firewall"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/multicast/edge"
)

// The daemon forwards multicast itself: many kernels cannot, and none can drop the duplicates of a path change.
// So it also applies the firewall itself, to the packet as the kernel would have seen it.

func (f *Forwarder) readFirewall() {
	if len(f.config.Multicast) > 0 {
		f.ruleset, f.rulesetError = f.firewall.Current()
	}
}

// Judge applies source NAT, and ignores rules that only log or modify. It refuses a packet on which any other rule might act.
func (f *Forwarder) Judge(packet []byte, in, out string) (v edge.Verdict) {
	if f.rulesetError != nil {
		return edge.Verdict{Refusal: f.rulesetError.Error()}
	}
	ipv6 := packet[0]>>4 == 6
	effects := f.ruleset.Effects(firewall.Packet{
		IPv6: ipv6, Data: packet,
		In:  firewall.Interface{Name: in, Index: f.routes.Interfaces.ByName[in].Index},
		Out: firewall.Interface{Name: out, Index: f.routes.Interfaces.ByName[out].Index},
	})
	for _, effect := range effects {
		if effect.Masquerade {
			effect.Source = masqueradeAddress(f.routes.Interfaces.ByName[out], ipv6)
		}
		switch {
		case effect.Action == firewall.Log || effect.Action == firewall.Modify:
		case effect.Action != firewall.SourceNAT || !effect.Source.IsValid() || effect.Source.Is6() != ipv6:
			return edge.Verdict{Refusal: effect.String()}
		case !v.Source.IsValid():
			v.Source = effect.Source
		}
	}
	return v
}

func masqueradeAddress(out kernel.Interface, ipv6 bool) netip.Addr {
	for _, a := range out.Addresses {
		if a.Stable && a.Is6() == ipv6 {
			return a.Addr
		}
	}
	return netip.Addr{}
}

// RouterInterface implements edge.Firewall.
func (f *Forwarder) RouterInterface(router netip.Addr) string {
	route, _ := f.routes.HostRoute(router) // ToRouter reports a missing one
	return route.Interface
}

// TreeInterfaces implements edge.Firewall.
func (f *Forwarder) TreeInterfaces(tree netip.Addr) []string {
	indexes := f.trees.ifindexes(tree)
	unused := func(name string) bool { return !slices.Contains(indexes, f.routes.Interfaces.ByName[name].Index) }
	return slices.DeleteFunc(slices.Clone(f.routes.Interfaces.Mesh), unused)
}
