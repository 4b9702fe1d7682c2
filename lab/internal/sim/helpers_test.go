package sim

import (
	"fmt"
	"net/netip"
	"time"
)

// Readdress restarts a router with other addresses, which another node may have too.
func (s *Sim) Readdress(node int, main, onRadio netip.Addr) {
	s.identities[node] = identity{main, onRadio}
	s.Start(node)
}

// Restart saves a router's state, stops it for a pause, and starts a new router from that state.
func (s *Sim) Restart(node int, pause time.Duration) error {
	state := s.Routers[node].Save(s.now)
	s.Routers[node] = nil
	s.Run(pause)
	s.Start(node)
	defer s.schedule(node)
	return s.Routers[node].Resume(state, pause, s.now)
}

// Now returns the simulated time.
func (s *Sim) Now() time.Time { return s.now }

// Stop has a router leave cleanly.
func (s *Sim) Stop(node int) {
	s.broadcast(node, s.Routers[node].Leave(s.now), receiversIn(s.Graph))
	s.Routers[node] = nil
}

// Walk follows the routes from one node to another, and counts the hops.
func (s *Sim) Walk(from, to int) (hops int, err error) {
	for at := from; at != to; hops++ {
		route, ok := s.Route(at, to)
		if !ok {
			return hops, fmt.Errorf("%s has no route to %s", s.Graph.Names[at], s.Graph.Names[to])
		}
		if hops > len(s.Routers) {
			return hops, fmt.Errorf("the path from %s to %s loops", s.Graph.Names[from], s.Graph.Names[to])
		}
		at = s.nextNode(at, route.Gateway)
	}
	return hops, nil
}

// nextNode returns the node in range that has the address of a next hop.
func (s *Sim) nextNode(from int, gateway netip.Addr) int {
	if len(s.identities) == 0 {
		return nodeOf(gateway)
	}
	for _, l := range s.Graph.Links {
		if l.A == from && s.identity(l.B).radio == gateway {
			return l.B
		}
		if l.B == from && s.identity(l.A).radio == gateway {
			return l.A
		}
	}
	return from
}

// Converged fails unless all nodes that usable links join have loop-free routes to each other.
func (s *Sim) Converged() error {
	for from := range s.Routers {
		for to, hops := range s.Graph.Hops(from) {
			if hops > 0 {
				if _, err := s.Walk(from, to); err != nil {
					return err
				}
			}
		}
	}
	return s.Errors
}
