package daemon

import (
	"net/netip"
	"slices"

	"meshflow/agent/internal/firewall"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/multicast"
)

// The daemon forwards multicast itself: many kernels cannot, and none can drop the duplicates of a change of way.
// So it also applies the firewall itself, to the packet as the kernel would have seen it.

func (k *caster) readFirewall() {
	if len(k.config.Multicast) > 0 {
		k.ruleset, k.rulesetError = k.firewall.Current()
	}
}

// Judge refuses a packet that some rule might drop, or might do something to that is not done here.
func (k *caster) Judge(packet []byte, in, out string) (v multicast.Verdict) {
	if k.rulesetError != nil {
		return multicast.Verdict{Refusal: k.rulesetError.Error()}
	}
	ipv6 := packet[0]>>4 == 6
	effects := k.ruleset.Effects(firewall.Packet{
		IPv6: ipv6, Data: packet,
		In:  firewall.Interface{Name: in, Index: k.interfaces[in].Index},
		Out: firewall.Interface{Name: out, Index: k.interfaces[out].Index},
	})
	for _, effect := range effects {
		if effect.Masquerade {
			effect.Source = masqueradeAddress(k.interfaces[out], ipv6)
		}
		switch {
		case effect.Action == firewall.Log || effect.Action == firewall.Modify:
		case effect.Action != firewall.SourceNAT || !effect.Source.IsValid() || effect.Source.Is6() != ipv6:
			return multicast.Verdict{Refusal: effect.String()}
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

func (k *caster) RouterInterface(router netip.Addr) string {
	route, _ := k.family(router).routeTo(router) // ToRouter reports a missing one
	return route.Interface
}

func (k *caster) TreeInterfaces(tree netip.Addr) []string {
	indexes := k.trees.ifindexes(tree)
	unused := func(name string) bool { return !slices.Contains(indexes, k.interfaces[name].Index) }
	return slices.DeleteFunc(slices.Clone(k.config.Mesh), unused)
}
