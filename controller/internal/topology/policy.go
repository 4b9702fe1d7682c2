package topology

import (
	"net/netip"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/internal/announce"
	of "meshflow/openflow"
)

// This file applies the mesh's policy as the routers do, so that no flow leads where their routes would not.

// SetPolicy judges all announcements anew.
func (m *Mesh) SetPolicy(p announce.Policy) {
	m.policy = p
	for _, g := range m.Graphs {
		for _, n := range g.Nodes {
			m.refresh(n)
		}
	}
}

// allowedNetworks returns those of a node's announcements that the policy allows, and notes the others.
func (m *Mesh) allowedNetworks(n *Node, announced []netip.Prefix) (allowed []netip.Prefix) {
	if slices.ContainsFunc(announced, announce.IsInternet) {
		m.noteGateway(n.Addr)
	}
	var refused []api.Refusal
	for _, prefix := range announced {
		if reason := m.policy.Refuses(prefix, n.Addr); reason == "" {
			allowed = append(allowed, prefix)
		} else {
			refused = append(refused, api.Refusal{Router: n.Addr, Prefix: prefix, Reason: reason})
		}
	}
	if at := slices.IndexFunc(refused, func(r api.Refusal) bool { return !slices.Contains(n.Refused, r) }); at >= 0 {
		m.config.Emit(api.Event{Kind: "announcement-refused", Router: n.Addr, Destination: refused[at].Prefix, Reason: refused[at].Reason})
	}
	n.Refused = refused
	return allowed
}

func (m *Mesh) noteGateway(a netip.Addr) {
	if m.config.NoteGateway != nil && m.config.NoteGateway(a) {
		m.config.Emit(api.Event{Kind: "gateway-new", Router: a})
	}
}

// IsFailing reports whether any router avoids a gateway because pings through it get no answer.
func (m *Mesh) IsFailing(gateway netip.Addr) bool {
	for n := range m.Programmable() {
		if slices.Contains(n.Router.Gateways.Failing, gateway) {
			return true
		}
	}
	return false
}

func (m *Mesh) setGateways(r *Router, report *of.MeshGateways) {
	if len(report.Failing) > of.MaxGateways || len(report.Refused) > of.MaxGateways {
		m.config.Refuse("a router's report on gateways is over the limits", "router", r.Description.Addresses)
		return
	}
	for _, gateway := range report.Failing {
		if r.Attached && !m.IsFailing(gateway) {
			m.config.Emit(api.Event{Kind: "gateway-failing", Router: gateway})
		}
	}
	before := r.Gateways
	r.Gateways = *report
	for _, gateway := range before.Failing {
		if !m.IsFailing(gateway) {
			m.config.Emit(api.Event{Kind: "gateway-working", Router: gateway})
		}
	}
	for _, gateway := range report.Refused {
		m.noteGateway(gateway)
	}
}

// Refusals lists the announcements that the policy does not allow, of the given nodes and those that they report.
func Refusals(nodes []*Node) (all []api.Refusal) {
	for _, n := range nodes {
		all = append(all, n.Refused...)
	}
	for _, n := range nodes {
		if n.Router == nil {
			continue
		}
		for _, gateway := range n.Router.Gateways.Refused {
			if !slices.ContainsFunc(all, func(r api.Refusal) bool { return r.Router == gateway && r.Reason == announce.NoGateway }) {
				all = append(all, api.Refusal{Router: gateway, Prefix: netip.PrefixFrom(gateway, 0).Masked(), Reason: announce.NoGateway})
			}
		}
	}
	return all
}
