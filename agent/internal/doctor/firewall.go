package doctor

import (
	"fmt"
	"slices"
	"strings"

	"meshflow/agent/internal/firewall"
	"meshflow/agent/internal/protocol"
	"meshflow/internal/ippacket"
)

// maxCheckedEndpoints bounds the work on a hub, whose tunnels mostly share their rules.
const maxCheckedEndpoints = 32

// checkFirewall walks the ruleset with packets like those of the routing protocols and of transit.
func (e *examination) checkFirewall() {
	reader := firewall.Reader{Addresses: true}
	defer reader.Close()
	ruleset, err := reader.Current()
	if err != nil {
		e.report("firewall", "The firewall cannot be checked: "+err.Error(),
			"Make sure by hand that it lets routing packets and transit pass.")
		return
	}
	endpoints := e.Routing.Open[:min(len(e.Routing.Open), maxCheckedEndpoints)]
	for _, at := range endpoints {
		e.checkProtocol(ruleset, at)
		for _, out := range endpoints {
			if at.Local.Is4() == out.Local.Is4() && e.Config.Transit != "fast" {
				e.checkTransit(ruleset, at, out)
			}
		}
	}
}

func named(e protocol.Endpoint) firewall.Interface {
	return firewall.Interface{Index: e.Index, Name: e.Interface}
}

// findDrop names the first rule that is sure to drop a packet, or with suspected the first that may.
func findDrop(ruleset *firewall.Ruleset, p firewall.Packet, suspected bool) string {
	for _, effect := range ruleset.Effects(p) {
		if effect.Action == firewall.Drop && (suspected || effect.IsCertain()) {
			return effect.String()
		}
	}
	return ""
}

func (e *examination) checkProtocol(ruleset *firewall.Ruleset, at protocol.Endpoint) {
	port, check := at.Destination.Port(), "firewall-"+strings.ToLower(at.Protocol)
	header := ippacket.Header{Source: at.Local, Destination: at.Destination.Addr(), TTL: 64}
	outgoing := firewall.Packet{Path: firewall.Outgoing, IPv6: at.Local.Is6(), Out: named(at), Data: header.WrapUDP(port, port, nil)}
	if rule := findDrop(ruleset, outgoing, false); rule != "" {
		e.report(check, fmt.Sprintf("The firewall keeps %s from leaving by %s: %s.", at.Protocol, at.Interface, rule),
			fmt.Sprintf("Accept UDP port %d in the output chain.", port))
	}
	isHeardHere := func(l protocol.Link) bool { return l.Interface == at.Interface && l.Local == at.Local && !l.Lost }
	heard := slices.IndexFunc(e.Routing.Links, isHeardHere)
	header.Source = at.Local.Next()
	if heard >= 0 {
		header.Source = e.Routing.Links[heard].Remote
	}
	incoming := firewall.Packet{Path: firewall.Incoming, IPv6: at.Local.Is6(), In: named(at), Data: header.WrapUDP(port, port, nil)}
	if rule := findDrop(ruleset, incoming, heard < 0); rule != "" {
		e.report(check, fmt.Sprintf("The firewall keeps %s from coming in on %s: %s.", at.Protocol, at.Interface, rule),
			fmt.Sprintf("Accept `iifname %s udp dport %d` in the input chain, ahead of that rule.", at.Interface, port))
	}
}

func (e *examination) checkTransit(ruleset *firewall.Ruleset, in, out protocol.Endpoint) {
	const anyPort = 40000
	header := ippacket.Header{Source: in.Local.Next(), Destination: out.Local.Next().Next(), TTL: 64}
	packet := firewall.Packet{IPv6: in.Local.Is6(), In: named(in), Out: named(out), Data: header.WrapUDP(anyPort, anyPort, nil)}
	if rule := findDrop(ruleset, packet, false); rule != "" {
		e.report("firewall-transit", fmt.Sprintf("The firewall drops transit from %s to %s: %s.", in.Interface, out.Interface, rule),
			fmt.Sprintf("Accept `iifname %s oifname %s` in the forward chain. ", in.Interface, out.Interface)+
				"On OpenWrt, give the mesh one zone with `option forward 'ACCEPT'`.")
	}
}
