package rekey

import (
	"iter"
	"net/netip"
	"slices"

	"meshflow/controller/internal/api"
	"meshflow/controller/internal/session"
	"meshflow/controller/internal/topology"
)

// A Plan says who can be given a mesh key, and who would be stranded.
type Plan struct {
	routers []router
	leftOut []api.LeftOut
}

type router struct {
	name    string
	address netip.Addr
	conn    session.Conn
}

// NewPlan must be called on the goroutine that owns the sessions. The nodes are the routers that are in the mesh now.
func NewPlan(sessions iter.Seq[*session.Session], certificates []api.Certificate, nodes []*topology.Node) (p Plan) {
	known := map[netip.Addr]bool{} // accounted for
	keeps := map[netip.Addr]bool{} // it gets the key
	connected := map[string]bool{} // by name
	var local []netip.Addr         // the controller's own router
	var candidates []*session.Session
	for s := range sessions {
		d := s.Router.Description
		if len(d.Addresses) == 0 { // it is still connecting
			continue
		}
		connected[s.CertificateName()] = true
		canTake := s.Certificate() != nil && d.Provisions
		for _, a := range d.Addresses {
			known[a], keeps[a] = true, keeps[a] || canTake
		}
		if s.IsLoopback() {
			local = d.Addresses
		}
		if canTake {
			candidates = append(candidates, s)
		} else {
			p.leaveOut(s.CertificateName(), d.Addresses[0], "it is connected without TLS, or its meshflow is too old to take keys")
		}
	}
	for _, c := range certificates {
		if !c.Revoked && !connected[c.Name] && len(c.Addresses) > 0 {
			p.leaveOut(c.Name, c.Addresses[0], "it is not connected")
		}
		for _, a := range c.Addresses {
			known[a] = true
		}
	}
	for _, n := range nodes {
		if !known[n.Addr] {
			p.leaveOut("", n.Addr, "it is in the mesh, and has never connected with a certificate")
		}
	}

	before := reach(nodes, local, func(netip.Addr) bool { return true })
	after := reach(nodes, local, func(a netip.Addr) bool { return keeps[a] })
	for _, s := range candidates {
		addresses := s.Router.Description.Addresses
		p.routers = append(p.routers, router{s.CertificateName(), addresses[0], s.Conn})
		if slices.ContainsFunc(addresses, func(a netip.Addr) bool { return before[a] && !after[a] }) {
			p.leaveOut(s.CertificateName(), addresses[0],
				"it gets the key, but all its paths to the controller lead through routers that do not")
		}
	}
	return p
}

func (p *Plan) leaveOut(name string, address netip.Addr, reason string) {
	p.leftOut = append(p.leftOut, api.LeftOut{Name: name, Address: address, Reason: reason})
}

// reach returns the routers that links join to some, by way of those that relay.
func reach(nodes []*topology.Node, from []netip.Addr, relays func(netip.Addr) bool) map[netip.Addr]bool {
	reached := map[netip.Addr]bool{}
	queue := slices.DeleteFunc(slices.Clone(nodes), func(n *topology.Node) bool { return !slices.Contains(from, n.Addr) })
	for ; len(queue) > 0; queue = queue[1:] {
		reached[queue[0].Addr] = true
		for next := range queue[0].Links {
			if !reached[next.Addr] && relays(next.Addr) {
				reached[next.Addr] = true
				queue = append(queue, next)
			}
		}
	}
	return reached
}
