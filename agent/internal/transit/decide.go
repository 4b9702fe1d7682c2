// Package transit establishes between which mesh interfaces the kernel would do nothing to a packet but route it.
// Only there may the datapath forward in the kernel's place.
package transit

import (
	"fmt"
	"net/netip"
	"slices"

	"meshflow/agent/internal/firewall"
)

// maxWork bounds the pairs of interfaces times the rules, which a small router walks in about a second.
const maxWork = 500_000

// Causes says, by interface index, why transit must pass the kernel. An interface without a cause is fast.
type Causes map[int]string

// add keeps the first cause of each interface.
func (c Causes) add(cause string, interfaces ...firewall.Interface) {
	for _, i := range interfaces {
		if c[i.Index] == "" {
			c[i.Index] = cause
		}
	}
}

// judgeFirewall adds the causes that a ruleset gives. local lists the router's addresses.
// Transit is fast only between two fast interfaces, so both directions of a connection take the same way.
func (c Causes) judgeFirewall(ruleset *firewall.Ruleset, mesh []firewall.Interface, local []netip.Addr) {
	if len(mesh)*len(mesh)*ruleset.Rules() > maxWork {
		c.add(fmt.Sprintf("%d mesh interfaces and %d rules are too many to check", len(mesh), ruleset.Rules()), mesh...)
		return
	}
	// Each interface answers for itself first, so that a rule for one does not take the others with it.
	for _, i := range mesh {
		c.judgePair(ruleset, i, i, mesh)
		c.judgeReplies(ruleset, i, local)
	}
	if ruleset.Rules() == 0 {
		return
	}
	for _, in := range mesh {
		for _, out := range mesh {
			c.judgePair(ruleset, in, out, mesh)
		}
	}
}

func (c Causes) judgePair(ruleset *firewall.Ruleset, in, out firewall.Interface, mesh []firewall.Interface) {
	for _, effect := range effects(ruleset, in, out) {
		switch {
		case effect.Stateful: // the other direction of the connection may pass any two interfaces, and must be tracked too
			c.add(effect.String()+", with connection tracking", mesh...)
		case c[in.Index] == "" && c[out.Index] == "":
			c.add(effect.String(), in, out)
		}
	}
}

// judgeReplies looks for NAT of what enters the mesh from elsewhere. If the new
// source is no address of this router's, the replies look like transit.
func (c Causes) judgeReplies(ruleset *firewall.Ruleset, out firewall.Interface, local []netip.Addr) {
	for _, effect := range effects(ruleset, firewall.Interface{}, out) {
		if effect.Action == firewall.SourceNAT && !effect.Masquerade && !slices.Contains(local, effect.Source) {
			c.add(effect.String(), out)
		}
	}
}

func effects(ruleset *firewall.Ruleset, in, out firewall.Interface) []firewall.Effect {
	ipv4 := ruleset.Effects(firewall.Packet{In: in, Out: out})
	ipv6 := ruleset.Effects(firewall.Packet{In: in, Out: out, IPv6: true})
	all := slices.Concat(ipv4, ipv6)
	// A rule that logs mostly stands before the one that drops, which is the one to name.
	logs := func(e firewall.Effect) bool { return e.Action == firewall.Log }
	others := slices.DeleteFunc(slices.Clone(all), logs)
	return append(others, slices.DeleteFunc(all, func(e firewall.Effect) bool { return !logs(e) })...)
}
